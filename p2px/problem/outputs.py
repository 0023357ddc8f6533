"""The numbers that are recorded at each point."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl

from p2px.errors import ProblemError
from p2px.parallel import together
from p2px.problem.blocks import as_list
from p2px.problem.forms import Forms


def measure(forms: Forms, name: str) -> float:
    """An output at the state that is set. Every rank gets the same number."""
    full = forms.space.full
    if name == "l2":
        return float(np.sqrt(full.sum(forms.local_scalar(("square",)))))
    if name == "min":
        return -full.largest(-float(_first(forms).min(initial=np.inf)))
    if name == "max":
        return full.largest(float(_first(forms).max(initial=-np.inf)))
    output = forms.problem.outputs[name]
    if isinstance(output, ufl.Form):
        return float(full.sum(forms.local_scalar(("output", name))))
    return _call(forms, name, output)


def _first(forms: Forms) -> Any:
    """The nodal values of the first component, or if it has none, its values at the vertices."""
    V, nodes = forms.space.V, forms.space.nodes
    mesh, size = V.spaces[0].mesh, V.offsets[1]
    if nodes.first_is_nodal:
        values = as_list(forms.u)[0].x.array[:size]
        return values if forms.space.component_count == 1 else values[nodes.components[:size] == 0]
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return forms.compiled(("first component",)).eval(mesh, cells)


def _call(forms: Forms, name: str, output: Callable[[Any], float]) -> float:
    def as_number() -> float:
        result = output(forms.problem.u)
        if np.ndim(result) or not np.issubdtype(np.asarray(result).dtype, np.number):
            raise ProblemError(f"The output {name!r} must return one number, not {result!r}.")
        return float(result)

    with _in_users_objects(forms):
        values = forms.space.comm.allgather(together(forms.space.comm, as_number))
    if not np.allclose(values, values[0], rtol=1e-9, atol=0, equal_nan=True):
        raise ProblemError(
            f"The output {name!r} differs between ranks: {values[:4]}. Reduce it over all ranks, "
            "with comm.allreduce, or write it as a form."
        )
    return float(values[0])


@contextmanager
def _in_users_objects(forms: Forms) -> Iterator[None]:
    """Lend the state to the user's own function and constants, which a callback may use."""
    problem = forms.problem
    blocks = as_list(problem.u)
    before = [block.x.array.copy() for block in blocks]
    values = {name: float(constant.value) for name, constant in problem._constants.items()}
    try:
        for block, state in zip(blocks, as_list(forms.u), strict=True):
            block.x.array[:] = state.x.array
        for name, constant in problem._constants.items():
            constant.value = forms.constants[name].value
        yield
    finally:
        for block, array in zip(blocks, before, strict=True):
            block.x.array[:] = array
        for name, constant in problem._constants.items():
            constant.value = values[name]
