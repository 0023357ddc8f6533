"""The equations G(u, parameters) = 0, as the user wrote them."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import ufl

from p2px.errors import ProblemError, unknown_name
from p2px.problem import boundary
from p2px.problem.calculus import contains
from p2px.problem.conditions import Phase
from p2px.problem.nodes import locate_nodes
from p2px.problem.periodic import relation_of
from p2px.problem.space import ReducedSpace
from p2px.problem.validation import as_mapping, check_arguments


class Problem:
    """A steady problem G(u, parameters) = 0, with the dynamics M u_t = -G.

    Each argument is also an attribute, which cannot be set: `replace` makes another problem.

    Args:
        G: A UFL form that is linear in the test function, or `ufl.derivative` of an energy.
        u: The unknown, a `fem.Function` on a scalar, vector or mixed space.
        bcs: `p2px.Dirichlet` conditions and DOLFINx `DirichletBC`s. Where they overlap, the
            later one holds.
        parameters: Scalar `fem.Constant`s by name. Their values now are the defaults.
        constraints: By name of the parameter that each frees: a scalar form that must vanish,
            or a `p2px.Phase`.
        periodic: The axes whose opposite sides are identified, such as "x" or "xy", or a
            finalized `dolfinx_mpc.MultiPointConstraint`.
        mass: The bilinear form M, by default the L² product. It may be singular, and may
            contain parameters.
        outputs: By name: a scalar form, or a function `u -> float`, recorded at every point.
            "l2", "max" and "min" are always there.
        petsc_options: As in DOLFINx. The default is MUMPS.
    """

    def __init__(
        self,
        G: ufl.Form,
        u: Any,
        bcs: Iterable[Any] = (),
        *,
        parameters: Mapping[str, Any],
        constraints: Mapping[str, ufl.Form | Phase] | None = None,
        periodic: Any = None,
        mass: ufl.Form | None = None,
        outputs: Mapping[str, ufl.Form | Callable[[Any], float]] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.G = G
        self.u = u
        self.bcs = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (bcs,)
        self.parameters = MappingProxyType(as_mapping(parameters, "parameters"))
        self.constraints = MappingProxyType(as_mapping(constraints, "constraints"))
        self.periodic = periodic
        self.mass = mass
        self.outputs = MappingProxyType(as_mapping(outputs, "outputs"))
        self.petsc_options = MappingProxyType(as_mapping(petsc_options, "petsc_options"))
        check_arguments(self)
        self._defaults = {name: float(constant.value) for name, constant in self.parameters.items()}

        V = u.function_space
        _check_ghost_cells(V.mesh, [G, mass, *self.constraints.values(), *self.outputs.values()])
        nodes = locate_nodes(V)
        self._conditions = [
            condition
            for index, bc in enumerate(self.bcs)
            for condition in boundary.resolve(
                bc, u, self.parameters, nodes, periodic, f"bcs[{index}]"
            )
        ]
        self._check_use_of_parameters()
        relation = None if periodic is None else relation_of(V, nodes, periodic)
        self._space = ReducedSpace(V, nodes, [bc.dofs for bc in self._conditions], relation)

    def replace(self, **changes: Any) -> "Problem":
        """A new problem with other arguments. Parameters that it keeps keep their defaults."""
        for name in sorted(changes.keys() - _ARGUMENTS):
            raise unknown_name(name, _ARGUMENTS, "argument of Problem")
        other = Problem(**({name: getattr(self, name) for name in _ARGUMENTS} | changes))
        for name, constant in self.parameters.items():
            if other.parameters.get(name) is constant:
                other._defaults[name] = self._defaults[name]
        return other

    def __setattr__(self, name: str, value: Any) -> None:
        # Compiled forms and earlier points would go on with the old value.
        if name in _ARGUMENTS and hasattr(self, name):
            raise AttributeError(f"A Problem does not change. Use problem.replace({name}=...).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"<Problem with {self._space.unknowns} unknowns and parameters {self._defaults}>"

    def _acts_on_equations(self, name: str) -> bool:
        """Whether a parameter is in G, a Dirichlet value or a constraint."""
        forms = [self.G, *(c for c in self.constraints.values() if not isinstance(c, Phase))]
        return any(contains(form, self.parameters[name]) for form in forms) or any(
            name in condition.parameters for condition in self._conditions
        )

    def _check_use_of_parameters(self) -> None:
        others = [
            form for form in (self.mass, *self.outputs.values()) if isinstance(form, ufl.Form)
        ]
        for name, constant in self.parameters.items():
            if self._acts_on_equations(name):
                continue
            if name in self.constraints:
                raise ProblemError(
                    f"The constraint on {name!r} does not determine it, since {name!r} is in no "
                    "equation. Add its term to G: a multiplier, or for a Phase a speed."
                )
            if not any(contains(form, constant) for form in others):
                raise ProblemError(
                    f"The parameter {name!r} does not appear in the problem. Write the forms "
                    "with that very Constant, not with its value or a copy."
                )


_ARGUMENTS = tuple(inspect.signature(Problem).parameters)


def _check_ghost_cells(mesh: Any, forms: Iterable[Any]) -> None:
    needed = mesh.comm.size > 1 and any(
        isinstance(form, ufl.Form) and form.integrals_by_type("interior_facet") for form in forms
    )
    if needed and not mesh.comm.allreduce(mesh.topology.index_map(mesh.topology.dim).num_ghosts):
        raise ProblemError(
            "The problem has dS terms, and on several ranks they need ghost cells. Create the mesh "
            "with ghost_mode=GhostMode.shared_facet."
        )
