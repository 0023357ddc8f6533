"""A pytest plugin for running under mpirun: one report, ranks in step, and no hang."""

import faulthandler
import os
import sys
import time

import pytest

TIME_LIMIT = 300  # seconds for one test
# Small problems are slow on several ranks, so there the other files count as slow.
QUICK = ("test_cases", "test_across_ranks", "test_derivatives", "test_spaces", "test_harness")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    # xdist's controller runs no tests, and its workers must not inherit an initialised MPI.
    if config.pluginmanager.has_plugin("dsession"):
        return
    from mpi4py import MPI  # before any test imports DOLFINx

    if MPI.COMM_WORLD.size > 1:
        config.pluginmanager.register(InStep(MPI.COMM_WORLD, config))


class InStep:
    def __init__(self, comm, config):
        self.comm = comm.Dup()  # so that its barriers never match a collective call in a test
        self.stderr = os.fdopen(os.dup(sys.__stderr__.fileno()), "w")  # not captured
        if comm.rank > 0:
            config.get_terminal_writer()._file = os.fdopen(os.open(os.devnull, os.O_WRONLY), "w")

    @pytest.hookimpl(tryfirst=True)
    def pytest_collection_modifyitems(self, items):
        for item in items:
            if item.path.stem not in QUICK:
                item.add_marker(pytest.mark.slow)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        marker = item.get_closest_marker("time_limit")
        seconds = marker.args[0] if marker else TIME_LIMIT
        faulthandler.dump_traceback_later(seconds, exit=True, file=self.stderr)
        try:
            result = yield
            self.comm.Barrier()
        finally:
            faulthandler.cancel_dump_traceback_later()
        return result

    def pytest_runtest_logreport(self, report):
        # The other ranks may be waiting for this one in a collective call.
        if report.failed:
            text = f"{report.longreprtext}\n{report.capstdout}{report.capstderr}"
            print(f"\n{text}\nFAILED on rank {self.comm.rank}: {report.nodeid}", file=self.stderr)
            self.stderr.flush()
            time.sleep(0.5)  # lets the launcher pass the text on
            self.comm.Abort(1)

    def pytest_collectreport(self, report):
        self.pytest_runtest_logreport(report)
