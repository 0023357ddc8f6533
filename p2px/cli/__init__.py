"""The `p2px` command. It needs no DOLFINx, PETSc or MPI."""

import os
import sys
import warnings
from collections.abc import Sequence

from p2px.cli.arguments import parser
from p2px.errors import Error

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 for success, 1 for a failure and 2 for a wrong call."""
    options = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # users' names, on an ASCII terminal
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            status: int = options.run(options) or 0
        sys.stdout.flush()
    except BrokenPipeError:  # as in `p2px info RUN | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (Error, OSError) as error:
        _say(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    return status


def _say(message: str) -> None:
    print(f"p2px: {message}", file=sys.stderr)
