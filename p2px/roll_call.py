"""Finding out whether a call is made by every rank, or under `if rank == 0:`.

MPI cannot tell a rank that is late from one that will never come, so the answer rests on a wait.
Rank 1 stands for all but rank 0, and it speaks first: a call on rank 0 alone thus leaves no
message behind, which some MPIs would take for a fatal error at the end of the job.
"""

import atexit
import os
import sys
import time
import traceback
from collections import Counter
from collections.abc import Hashable, Iterator
from itertools import count
from math import inf
from typing import Any
from zlib import crc32

from p2px.errors import ProblemError

ANY_CALL = "any call"
"""The name given by a rank that has failed, and wants to meet the others wherever they are."""

STARTED = time.time()
"""A time before this rank had its first result, and so before any rank could draw one."""

_SETTING = "P2PX_WAIT_SECONDS"
_FOR_COLLECTIVE = 30.0  # seconds
_FOR_OPTIONAL = (3.0, 10.0)  # on rank 0, and on the others, since rank 0 is often the last to come
_TAG = 28722

_visits: Counter[int] = Counter()
"""The calls from each place in the script since the ranks last met."""
_misses: Counter[int] = Counter()
_knocks = count()
_sending: list[Any] = []


def all_call(comm: Any) -> bool:
    """Whether every rank is making this call. If not, each that does has to do without the others.

    A rank that is very late counts as absent, so this is only for work that may be done twice.
    """
    if comm is None or comm.size == 1:
        return True
    stack = [(frame.f_code.co_name, line) for frame, line in traceback.walk_stack(None)]
    place = crc32(repr(stack).encode())
    _visits[place] += 1
    # The waits shrink, so that any number of calls on rank 0 alone cost 5 s in all.
    seconds = _FOR_OPTIONAL[min(comm.rank, 1)] / (1 + _misses[comm.size]) ** 2
    met = meet(comm, (place, _visits[place]), seconds)
    _misses[comm.size] = 0 if met else _misses[comm.size] + 1
    return met


def require_all(comm: Any, function: str, subject: str = "") -> None:
    """Wait for every rank to call `function` on this subject. Rank 0 raises if they do not."""
    if comm is None or comm.size == 1:
        return
    seconds, name = _patience(), (function, subject)
    rule = f"{function} is collective, since each rank holds a part of the field."
    if meet(comm, name, seconds if comm.rank < 2 else inf):
        return
    if comm.rank == 0:
        error = ProblemError(
            f"{rule} Rank 0 has waited {seconds:g} s for the others. Call it on every rank, "
            "outside `if rank == 0:`; only rank 0 draws and writes. A run that p2px.load has read "
            "without its problem can be drawn by one rank. If the others are just late, set "
            f"the environment variable {_SETTING} to a longer time."
        )
        atexit.register(_abort_if_uncaught, error)
        raise error
    # Rank 0 may have long work of its own to finish, so this is no error.
    print(f"p2px: {rule} Rank 1 is still waiting for rank 0 to call it.", file=sys.stderr)
    meet(comm, name)


def meet(comm: Any, name: Hashable, seconds: float = inf) -> bool:
    """Whether the ranks come to the call of this name in time. All that come get one answer."""
    if comm.size == 1:
        return True
    if comm.rank == 0:
        met = _listen(comm, name, time.monotonic() + seconds)
    elif comm.rank == 1:
        met = _knock(comm, name, time.monotonic() + seconds)
        for rank in range(2, comm.size):
            comm.send(met, rank, _TAG)
    else:
        while not (met := comm.recv(source=1, tag=_TAG)) and seconds == inf:
            pass  # rank 1 has given up an earlier meeting
    if met:
        _visits.clear()
    return met


def _listen(comm: Any, name: Hashable, deadline: float) -> bool:
    """Rank 0's part. Each knock is followed by rank 1's decision, with or without an answer."""
    for number in _messages(comm, 1, deadline):
        if not comm.iprobe(1, _TAG):
            _send(comm, (number, name), 1)
        if comm.recv(source=1, tag=_TAG):
            return True
        if time.monotonic() > deadline + 0.1:  # rank 1 is at another call, and keeps knocking
            break
    return False


def _knock(comm: Any, name: Hashable, deadline: float) -> bool:
    """Rank 1's part."""
    while True:
        number = next(_knocks)
        _send(comm, number, 0)
        answers = (theirs for asked, theirs in _messages(comm, 0, deadline) if asked == number)
        theirs = next(answers, None)
        met = theirs is not None and (theirs == name or ANY_CALL in (theirs, name))
        _send(comm, met, 0)
        if met or time.monotonic() > deadline:
            return met
        time.sleep(0.01)


def _messages(comm: Any, source: int, deadline: float) -> Iterator[Any]:
    while True:
        if comm.iprobe(source, _TAG) or comm.iprobe(source, _TAG):  # the first may only fetch it
            yield comm.recv(source=source, tag=_TAG)
        elif time.monotonic() > deadline:
            return
        else:
            time.sleep(2e-4)


def _send(comm: Any, message: object, rank: int) -> None:
    """Without blocking, since the receiver may never come. A request has to outlive its message."""
    _sending[:] = [request for request in _sending if not request.Test()]
    _sending.append(comm.isend(message, rank, _TAG))


def _patience() -> float:
    text = os.environ.get(_SETTING) or _FOR_COLLECTIVE
    try:
        if float(text) > 0:
            return float(text)
    except ValueError:
        pass
    raise ProblemError(f"{_SETTING} must be a positive number of seconds, not {text!r}.")


def _abort_if_uncaught(error: Exception) -> None:
    """The other ranks may be in a later collective call, and MPI's own exit would wait for them."""
    from mpi4py import MPI

    if getattr(sys, "last_value", None) is error and not MPI.Is_finalized():
        sys.stdout.flush()
        time.sleep(0.5)  # lets the launcher pass the message on
        MPI.COMM_WORLD.Abort(1)
