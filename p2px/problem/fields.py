"""The fields that make up the unknown, such as a velocity and a pressure, and their names."""

from typing import Any

import numpy as np

from p2px.linalg.layout import Array
from p2px.problem.blocks import BlockSpace, innermost


def fields(V: BlockSpace) -> list[Any]:
    """The spaces of the blocks, with each mixed element taken apart."""
    return [space for _, space in _parts(V)]


def field_of(V: BlockSpace) -> Array:
    """For each component, the number of its field."""
    counts = [len(list(innermost(space))) for space in fields(V)]
    return np.repeat(np.arange(len(counts)), counts)


def field_name(V: BlockSpace, field: int) -> str:
    """As the user would write it: `u`, `u[1]` or `u.sub(1)`."""
    return _name(V, *_parts(V)[field])


def component_name(V: BlockSpace, component: int) -> str:
    """As the user would write it, such as `u.sub(0).sub(1)`."""
    leaves = [(block, leaf) for block, space in enumerate(V.spaces) for leaf in innermost(space)]
    return _name(V, *leaves[component])


def _parts(V: BlockSpace) -> list[tuple[int, Any]]:
    def apart(space: Any) -> list[Any]:
        if not space.ufl_element().is_mixed:
            return [space]
        return [part for index in range(space.num_sub_spaces) for part in apart(space.sub(index))]

    return [(block, part) for block, space in enumerate(V.spaces) for part in apart(space)]


def _name(V: BlockSpace, block: int, space: Any) -> str:
    return "u" + f"[{block}]" * V.is_list + "".join(f".sub({i})" for i in space.component())
