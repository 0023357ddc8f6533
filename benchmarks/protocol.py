"""What every timed program shares: the jobs' definitions, the clock and the way of reporting.

A program is run as `python with_X.py JOB SIZE FILE [OPTIONS]`, with its options as JSON, and writes
its measurements to FILE. Forms are compiled and the start is converged before the clock starts.
"""

import json
import math
import resource
import sys
import time
from contextlib import contextmanager
from pathlib import Path

# Steps are ds² = dλ² + WEIGHT mean(|du|²) = STEP².
WEIGHT = 100
RESIDUAL = 1e-8
EIGENVALUES = 6

# -Δu = λ exp(u / (1 + μu)) on the unit square. The branch, at μ = 0, runs from λ = 0 round the fold
# until max u = GELFAND_END. The fold curve runs from μ = 0 to MU_END.
GELFAND_STEP, GELFAND_END = 1.1, 4.0
MU_END, MU_STEPS = 0.2, 10

# Schnakenberg's cold hexagons, from λ = START up and round their fold, until min u = END. Below
# λ = 3.06 lies a crossing that the mesh unfolds, and programs would leave it by different ways.
HEXAGONS_STEP, HEXAGONS_START, HEXAGONS_END = 0.25, 3.15, 3.0

# The same system in time, from the guess for its hexagons. Steps that each factorise all cost the
# same, so the plain script takes only the first few, and the answers are compared there.
DT, TIME_STEPS, COMPARED_STEPS = 0.05, 200, 10


def square_cells(size):
    """Cells along a side, for about `size` unknowns of degree 2."""
    return max(2, round((math.sqrt(size) - 1) / 2))


def land(value_at, end, lam, slope):
    """The λ at which `value_at(λ)` is `end`, by secants. Peers end here, off the clock."""
    miss = value_at(lam) - end
    for _ in range(20):
        if abs(miss) < 1e-9:
            return lam
        change = -miss / slope
        lam, last_miss = lam + change, miss
        miss = value_at(lam) - end
        slope = (miss - last_miss) / change
    raise RuntimeError("the end of the branch was not found")


@contextmanager
def clock():
    """Gives a dictionary that holds the block's wall and CPU seconds afterwards."""
    times, wall, cpu = {}, time.perf_counter(), time.process_time()
    yield times
    times.update(wall=time.perf_counter() - wall, cpu=time.process_time() - cpu)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(jobs, comm=None):
    name, size, file, options = [*sys.argv[1:], "{}"][:4]
    job = {job.__name__: job for job in jobs}[name]
    result = job(int(size), **json.loads(options))
    result["megabytes"] = comm.allreduce(peak_megabytes()) if comm else peak_megabytes()
    if comm is None or comm.rank == 0:
        Path(file).write_text(json.dumps(result))
