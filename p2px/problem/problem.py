"""The equations G(u, parameters) = 0, as the user wrote them."""

import copy
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import ufl

from p2px.errors import ProblemError, unknown_name
from p2px.problem import boundary
from p2px.problem.block_forms import written_blocks
from p2px.problem.blocks import BlockSpace, as_list, largest_mesh
from p2px.problem.calculus import contains
from p2px.problem.conditions import Phase
from p2px.problem.forcing import TIME, check_time
from p2px.problem.free_constants import gauges_of
from p2px.problem.nodes import locate_nodes
from p2px.problem.periodic import Periodicity
from p2px.problem.space import ReducedSpace
from p2px.problem.submeshes import meshes_in
from p2px.problem.validation import (
    as_mapping,
    check_arguments,
    check_unknown,
    dynamic_forms,
    left_side,
)


class Problem:
    """A steady problem G(u, parameters) = 0, with the dynamics M u_t = -G.

    With `inertia`, the dynamics are inertia u_tt + damping u_t = -G. A pressure that the
    equations determine only up to a constant is given the mean zero.

    Each argument is also an attribute, which cannot be set: `replace` makes another problem.

    Args:
        G: A UFL form that is linear in the test function, or `ufl.derivative` of an energy.
            `G == 0` means the same. If `u` is a list: a list with a form for each block, or the
            whole form on a `ufl.MixedFunctionSpace`.
        u: The unknown, a `fem.Function` on a scalar, vector or mixed space, or a list of them.
        bcs: `p2px.Dirichlet` conditions and DOLFINx `DirichletBC`s. Where they overlap, the
            later one holds.
        parameters: Scalar `fem.Constant`s by name. Their values now are the defaults.
        constraints: By name of the parameter that each frees: a scalar form that must vanish,
            or a `p2px.Phase`.
        periodic: The axes whose opposite sides are identified, such as "x" or "xy"; or a list of
            the translations that identify sides; or a finalized
            `dolfinx_mpc.MultiPointConstraint`, in a list with one for each block if `u` is a list.
        mass: The bilinear form M, by default the L² product. It may be singular, and may
            contain parameters. If `u` is a list, it may be a list of rows of blocks, or a list of
            the diagonal blocks, with None for those that are zero.
        outputs: By name: a scalar form, or a function `u -> float`, recorded at every point.
            "l2", "max" and "min" are always there.
        petsc_options: As in DOLFINx. The default is MUMPS.
        entity_maps: As in `fem.form`, for unknowns and coefficients on submeshes.
        inertia: The bilinear form that multiplies u_tt, written as `mass` is, which it replaces.
            Growth rates σ then solve (σ² inertia + σ damping + G_u) φ = 0.
        damping: With `inertia`: the bilinear form that multiplies u_t. By default there is none.
        time: A scalar `fem.Constant` that the forms and Dirichlet values may contain. `integrate`
            advances it from 0. A problem whose equations contain it has no steady states.
        period: With `time`: the period of the forcing, as a number or as a UFL expression in the
            parameters.
    """

    def __init__(
        self,
        G: ufl.Form | Sequence[ufl.Form],
        u: Any,
        bcs: Iterable[Any] = (),
        *,
        parameters: Mapping[str, Any],
        constraints: Mapping[str, ufl.Form | Phase] | None = None,
        periodic: Any = None,
        mass: ufl.Form | Sequence[Any] | None = None,
        outputs: Mapping[str, ufl.Form | Callable[[Any], float]] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        entity_maps: Any = None,
        inertia: ufl.Form | Sequence[Any] | None = None,
        damping: ufl.Form | Sequence[Any] | None = None,
        time: Any = None,
        period: Any = None,
    ) -> None:
        self.G = left_side(G)
        self.u = _copied(u)
        self.bcs = tuple(bcs) if isinstance(bcs, Iterable) else () if bcs is None else (bcs,)
        self.parameters = MappingProxyType(as_mapping(parameters, "parameters"))
        self.constraints = MappingProxyType(as_mapping(constraints, "constraints"))
        self.periodic = _copied(periodic)
        self.mass = _copied(mass)
        self.outputs = MappingProxyType(as_mapping(outputs, "outputs"))
        self.petsc_options = MappingProxyType(as_mapping(petsc_options, "petsc_options"))
        self.entity_maps = _copied(entity_maps)
        self.inertia = _copied(inertia)
        self.damping = _copied(damping)
        self.time = time
        self.period = period
        self._dynamics = dynamic_forms(self)
        check_unknown(u)
        spaces = [block.function_space for block in as_list(u)]
        meshes = [space.mesh for space in spaces]
        if entity_maps is not None:
            meshes += [mesh for form in self._forms() for mesh in meshes_in(form)]
        V = BlockSpace(spaces if isinstance(u, list | tuple) else spaces[0], largest_mesh(meshes))
        check_arguments(self, V)
        check_time(time, period, self.parameters)
        self._constants = dict(self.parameters) | ({} if time is None else {TIME: time})
        self._defaults = {name: float(constant.value) for name, constant in self.parameters.items()}

        _check_ghost_cells(self._forms())
        nodes = locate_nodes(V)
        periodicity = None if periodic is None else Periodicity(periodic, V, nodes)
        setting = boundary.Setting(u, V, nodes, self._constants, periodicity)
        self._conditions = [
            condition
            for index, bc in enumerate(self.bcs)
            for condition in boundary.resolve(bc, setting, f"bcs[{index}]")
        ]
        self._check_use_of_parameters()
        relation = periodicity.relation() if periodicity else None
        self._lattice = periodicity.lattice if periodicity else None
        self._is_forced = time is not None and (
            self._acts_on_equations(TIME) or contains(list(self._dynamics.values()), time)
        )
        held = [bc.dofs for bc in self._conditions]
        self._space = ReducedSpace(V, nodes, held, relation)
        self._without_gauges: Problem | None = None
        if gauges := gauges_of(self):
            self._without_gauges = copy.copy(self)
            self._space = ReducedSpace(V, nodes, held, relation, gauges)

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

    def _forms(self) -> list[ufl.Form]:
        """Every form that the user has written."""
        named = (self._dynamics, self.constraints, self.outputs)
        given = [self.G, *(form for forms in named for form in forms.values())]
        blocks = [form for each in given for _, form in written_blocks(each, 2)]
        return [form for form in blocks if isinstance(form, ufl.Form)]

    def _acts_on_equations(self, name: str) -> bool:
        """Whether a parameter is in G, a Dirichlet value or a constraint."""
        forms = [self.G, *(c for c in self.constraints.values() if not isinstance(c, Phase))]
        return any(contains(form, self._constants[name]) for form in forms) or any(
            name in condition.parameters for condition in self._conditions
        )

    def _check_use_of_parameters(self) -> None:
        for name, constant in self._constants.items():
            if self._acts_on_equations(name):
                continue
            if name in self.constraints:
                raise ProblemError(
                    f"The constraint on {name!r} does not determine it, since {name!r} is in no "
                    "equation. Add its term to G: a multiplier, or for a Phase a speed."
                )
            if not contains([*self._forms(), self.period], constant):
                what = "The Constant in time=" if name == TIME else f"The parameter {name!r}"
                raise ProblemError(
                    f"{what} does not appear in the problem. Write the forms "
                    "with that very Constant, not with its value or a copy."
                )


_ARGUMENTS = tuple(inspect.signature(Problem).parameters)


def _copied(argument: Any) -> Any:
    """So that the problem stays as it is if the user changes a list."""
    return [_copied(entry) for entry in argument] if isinstance(argument, list) else argument


def _check_ghost_cells(forms: Iterable[ufl.Form]) -> None:
    for form in forms:
        for integral in form.integrals_by_type("interior_facet"):
            mesh = integral.ufl_domain().ufl_cargo()
            ghosts = mesh.topology.index_map(mesh.topology.dim).num_ghosts
            if mesh.comm.size > 1 and not mesh.comm.allreduce(ghosts):
                raise ProblemError(
                    "The problem has dS terms, and on several ranks they need ghost cells. Create "
                    "the mesh with ghost_mode=GhostMode.shared_facet."
                )
