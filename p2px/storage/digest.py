"""A digest of a function, by which a later job can notice that the script has been edited."""

from contextlib import suppress
from functools import partial
from hashlib import sha256
from numbers import Real
from types import CodeType
from typing import Any

_DEPTH = 3  # of functions that call others, and of lists in lists
_DIGITS = 6  # a number may be computed from a fold, which ranks round differently


def digest(option: Any) -> str:
    """Of its instructions, and of the numbers and strings that it refers to by name."""
    function = getattr(option, "model", option)
    return sha256(repr(_described(function, _DEPTH, None)).encode()).hexdigest()[:16]


def _described(value: Any, depth: int, module: str | None) -> Any:
    if isinstance(value, Real):
        return f"{float(value):.{_DIGITS}g}"
    if isinstance(value, str | bytes) or value is None:
        return value
    if isinstance(value, CodeType):
        constants = [_described(each, depth, module) for each in value.co_consts]
        return value.co_code, value.co_names, constants
    if not depth:
        return None
    if isinstance(value, partial):
        value = (value.func, value.args, tuple(value.keywords.items()))
    if isinstance(value, tuple):
        return [_described(each, depth - 1, module) for each in value]
    code = getattr(value, "__code__", None)
    if not isinstance(code, CodeType) or module not in (None, value.__module__):
        return None
    cells = []
    for cell in value.__closure__ or ():
        with suppress(ValueError):  # it may not be bound yet
            cells.append(cell.cell_contents)
    named = [value.__globals__.get(name) for name in code.co_names]
    parts = (code, *(value.__defaults__ or ()), *cells, *named)
    return [_described(each, depth - 1, value.__module__) for each in parts]
