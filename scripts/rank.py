"""Runs a script on one rank for `./run`, so that a failure there cannot leave the others waiting.

`python -m mpi4py` does not do that here: PETSc's collective exit handler runs before its abort.
"""

import os
import runpy
import sys
import time
import traceback
from pathlib import Path

from mpi4py import MPI

GRACE = 5  # seconds that a failed rank waits for the others to end too


def run(script):
    """The script's exit status, and what Python would have said about it."""
    try:
        runpy.run_path(script, run_name="__main__")
    except SystemExit as stop:
        if stop.code is None or isinstance(stop.code, int):
            return stop.code or 0, ""
        return 1, f"{stop.code}\n"
    except BaseException as error:
        frames = error.__traceback__
        while frames and frames.tb_frame.f_code.co_filename != script:
            frames = frames.tb_next
        status = 130 if isinstance(error, KeyboardInterrupt) else 1
        return status, "".join(traceback.format_exception(type(error), error, frames))
    return 0, ""


def main():
    comm = MPI.COMM_WORLD.Dup()
    del sys.argv[0]
    sys.path[0] = str(Path(sys.argv[0]).resolve().parent)
    status, message = run(sys.argv[0])
    sys.stdout.flush()
    if MPI.Is_finalized():
        sys.exit(message.rstrip() or status)

    all_ended, deadline = comm.Ibarrier(), time.monotonic() + GRACE
    while not all_ended.Test():
        if status and time.monotonic() > deadline:
            print(f"{message}Rank {comm.rank} failed alone. Ending all ranks.", file=sys.stderr)
            time.sleep(0.5)  # lets the launcher pass the text on
            comm.Abort(status)
            os._exit(status)
        time.sleep(0.005)
    outcomes = comm.allgather((status, message))
    if comm.rank == 0:
        sys.stderr.writelines(dict.fromkeys(message for _, message in outcomes))
    sys.exit(next((status for status, _ in outcomes if status), 0))


if __name__ == "__main__":
    main()
