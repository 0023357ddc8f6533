"""Keeping ranks in step when something happens on only one of them.

A `comm` of None stands for one process without MPI, as with a run that was loaded to be read.
"""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar

from p2px.errors import Error

T = TypeVar("T")


def together(comm: Any, action: Callable[[], T]) -> T:
    """Run `action` on every rank. If it raises on any rank, raise on all."""
    if comm is None:
        return action()
    try:
        result = action()
    except BaseException as error:
        comm.allreduce(1)
        comm.allgather(_portable(error, comm.rank))
        raise
    if comm.allreduce(0):
        raise next(error for error in comm.allgather(None) if error is not None)
    return result


def on_root(comm: Any, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and give its result or its exception to every rank."""
    if comm is None:
        return action()
    result: T = comm.bcast(together(comm, lambda: action() if comm.rank == 0 else None))
    return result


def _portable(error: BaseException, rank: int) -> BaseException:
    """The exception itself if it survives the trip to another rank, else a description of it."""
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        return Error(f"Rank {rank} raised {type(error).__name__}: {error}")
    return copy
