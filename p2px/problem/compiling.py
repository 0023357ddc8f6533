"""Compiling forms, even after an earlier run was killed while it compiled them."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dolfinx import jit

from p2px.parallel import on_root

_PATIENCE = 30  # seconds to wait for another process that compiles the same form
_OPTIONS = {"cffi_extra_compile_args": ["-O3", "-g0"], "timeout": _PATIENCE}


def compiled(comm: Any, make: Callable[..., Any]) -> Any:
    """Call `make(jit_options=...)`, a form's or an expression's constructor. Collective."""
    try:
        return make(jit_options=_OPTIONS)
    except (TimeoutError, RuntimeError):
        if not on_root(comm, _remove_stale_locks):
            raise
    return make(jit_options=_OPTIONS)


def _remove_stale_locks() -> bool:
    """FFCx takes a C file without a ".cached" beside it for another process at work."""
    stale = [
        source
        for source in Path(jit.get_options()["cache_dir"]).glob("libffcx_*.c")
        if not source.with_suffix(".c.cached").exists()
        and time.time() - source.stat().st_mtime >= _PATIENCE - 2
    ]
    for source in stale:
        source.unlink(missing_ok=True)
    return bool(stale)
