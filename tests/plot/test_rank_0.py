"""Calls under `if rank == 0:`, and calls on all ranks of which some are late."""

import pytest

pytestmark = pytest.mark.slow

START = """
import time
from pathlib import Path
from mpi4py import MPI
import numpy as np
from by_hand import line_space, ramp
import p2px
from p2px import plot, roll_call

comm = MPI.COMM_WORLD
space = line_space(8)
rates = {"eigenvalues": np.array([-1 + 0j])}
branch = p2px.Branch(tuple(ramp(space, lam, **rates) for lam in (1, 2, 3)), "lam", "bound")
"""


@pytest.mark.parametrize("ranks", [2, 3])
def test_what_needs_no_field_works_on_rank_0_alone(ranks, mpirun, tmp_path):
    script = """
if comm.rank == 0:
    for _ in range(200):
        branch.to_csv("alone.csv")
    plot.diagram(branch, y="max", file="alone.svg")
    with plot.figure("panels.svg", columns=2) as (left, right):
        plot.diagram(branch, y="max", ax=left)
        plot.spectrum(branch, ax=right)
branch.to_csv("all.csv")
assert Path("all.csv").read_text().splitlines()[3].startswith("2,regular,3.0,3.0,")
with plot.figure("mixed.svg", columns=2) as (left, right):
    plot.solution(branch[-1], ax=left)
    if comm.rank == 0:
        plot.diagram(branch, y="max", title="by rank 0", ax=right)
assert "by rank 0" in Path("mixed.svg").read_text()
assert comm.allgather(comm.rank) == list(range(comm.size))
"""
    assert mpirun(ranks, START + script, timeout=90).stderr == ""
    assert (tmp_path / "alone.csv").read_text() == (tmp_path / "all.csv").read_text()
    assert all("<!-- max -->" in (tmp_path / f).read_text() for f in ("alone.svg", "panels.svg"))


def test_a_late_rank_still_finds_the_file_or_the_error(mpirun):
    script = """
roll_call._FOR_OPTIONAL = (0.1, 0.1)
for late in (0, 1):
    time.sleep(0.5 * (comm.rank == late))
    branch.to_csv(f"{late}.csv")
    assert len(Path(f"{late}.csv").read_text().splitlines()) == 4
    try:
        branch.to_csv(f"{late}.csv/below.csv")
    except p2px.StorageError:
        print("refused")
    plot.solution(branch[0], file=f"{late}.svg")
    assert Path(f"{late}.svg").exists()
"""
    assert mpirun(2, START + script, timeout=90).stdout.count("refused") == 4


@pytest.mark.parametrize(
    ("call", "then"),
    [
        ("solution(branch[0], file='a.png')", "comm.barrier()"),
        ("solution(branch[0], file='a.png')", "plot.solution(branch[1], file='b.png')"),
        ("movie(branch, y='max', file='a.gif')", ""),
    ],
)
def test_what_needs_the_field_says_so_and_ends_the_job(call, then, mpirun, tmp_path):
    script = f"{START}\nif comm.rank == 0:\n    plot.{call}\n{then}\n"
    job = mpirun(2, script, timeout=60, check=False, env={"P2PX_WAIT_SECONDS": "1"})
    assert job.returncode != 0
    assert f"p2px.plot.{call.partition('(')[0]} is collective" in job.stderr
    assert "outside `if rank == 0:`" in job.stderr
    assert not list(tmp_path.glob("[ab].*"))


def test_a_late_rank_does_not_replace_the_picture_of_rank_0(mpirun, tmp_path):
    script = """
import matplotlib.pyplot as plt
roll_call._FOR_OPTIONAL = (0.1, 0.1)
if comm.rank == 1:
    comm.barrier()
title = f"by rank {comm.rank}"
plot.diagram(branch, y="max", title=title, file="one.svg")
with plot.figure("panels.svg") as [ax]:
    plot.spectrum(branch, title=title, ax=ax)
sheet, ax = plt.subplots()
plot.diagram(branch, y="max", title=title, ax=ax)
sheet.savefig("own.svg")
if comm.rank == 0:
    comm.barrier()
"""
    mpirun(2, START + script, timeout=90)
    for name in ("one.svg", "panels.svg", "own.svg"):
        assert "by rank 0" in (tmp_path / name).read_text()
