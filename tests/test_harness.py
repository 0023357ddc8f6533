"""The test harness itself: a fault on one rank must fail a run, and must not hang it."""

import sys
import time
from pathlib import Path

import launch
import pytest


@pytest.mark.parallel
def test_all_ranks_share_a_folder(shared_path):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    (shared_path / str(comm.rank)).touch()
    comm.Barrier()
    assert len(list(shared_path.iterdir())) == comm.size


def test_mpirun_starts_more_ranks_than_cores(mpirun):
    source = """
        import sys
        from mpi4py import MPI
        total = MPI.COMM_WORLD.reduce(int(sys.argv[1]))
        if total:
            print(total)
    """
    assert mpirun(3, source, 5).stdout.split() == ["15"]


@pytest.mark.slow
def test_a_job_that_runs_out_of_time_leaves_no_rank_behind(mpirun, tmp_path):
    source = "import os, time; open(f'{os.getpid()}.pid', 'w'); time.sleep(60)"
    with pytest.raises(pytest.fail.Exception, match="did not end within 5 s"):
        mpirun(2, source, timeout=5)
    ranks = [Path("/proc", file.stem) for file in tmp_path.glob("*.pid")]
    assert len(ranks) == 2
    time.sleep(1)  # a signal is not delivered at once
    assert not any((rank / "cwd").exists() for rank in ranks)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "message"), [("assert False", "FAILED on rank 1"), ("time.sleep(100)", "Timeout")]
)
def test_a_fault_on_one_rank_ends_the_parallel_pass(tmp_path, fault, message):
    source = f"""
        import time, pytest
        from mpi4py import MPI

        @pytest.mark.time_limit(3)
        def test_it():
            if MPI.COMM_WORLD.rank == 1:
                {fault}
            MPI.COMM_WORLD.Barrier()
    """
    launch.write_script(tmp_path / "test_it.py", source)
    command = launch.mpi_command(2, "-m", "pytest", "-p", "ranks")
    result = launch.run(command, cwd=tmp_path, check=False, timeout=60)
    assert result.returncode != 0
    assert message in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("need", "body", "options", "status", "message"),
    [
        ("mpc", "pass", ["--require=mpc"], 0, "2 passed"),
        ("mpc", "pytest.skip()", ["--require=mpc"], 1, "test_b was skipped"),
        ("browser", "assert False", [], 0, "Not run: tests marked 'browser'"),
        ("browser", "pass", ["--require=browser"], 4, "this machine lacks"),
    ],
)
def test_no_test_is_left_out_in_silence(tmp_path, need, body, options, status, message):
    (tmp_path / "dolfinx_mpc.py").touch()
    source = f"import pytest\ndef test_a(): pass\n@pytest.mark.{need}\ndef test_b(): {body}"
    (tmp_path / "test_it.py").write_text(source)
    command = [sys.executable, "-m", "pytest", "-p", "needs", *options]
    result = launch.run(command, cwd=tmp_path, check=False, env={"PATH": str(tmp_path)})
    assert result.returncode == status
    assert message in result.stdout + result.stderr
