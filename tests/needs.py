"""A pytest plugin for tests that need something a machine may lack.

They are deselected there, and the summary says what to install. `--require NEED` turns that into
an error, and also fails the run if any test is skipped or none with that marker passes.
"""

import functools
import shutil
import subprocess
import sys
from ctypes.util import find_library
from importlib.util import find_spec

import pytest


def has_gmsh():
    # Only loading it shows whether its system libraries are there.
    return not subprocess.run(
        [sys.executable, "-c", "import gmsh"], capture_output=True, check=False
    ).returncode


def has_renderer():
    return find_spec("pyvista") and any(map(find_library, ["EGL_mesa", "EGL_nvidia", "OSMesa"]))


def has_browser():
    return shutil.which("chromium") and shutil.which("chromedriver")


NEEDS = {
    "mpc": (lambda: find_spec("dolfinx_mpc"), "dolfinx_mpc, which the Docker image has"),
    "gmsh": (has_gmsh, "gmsh and its system libraries (see docs/install.md)"),
    "render": (has_renderer, "pyvista, and EGL or OSMesa (see docs/install.md)"),
    "browser": (has_browser, "chromium and chromedriver on PATH"),
}


@functools.cache
def lacking():
    return {name: remedy for name, (present, remedy) in NEEDS.items() if not present()}


def pytest_addoption(parser):
    parser.addoption(
        "--require",
        action="append",
        default=[],
        choices=list(NEEDS),
        help="fail unless tests with this marker run and no test is skipped",
    )


def pytest_configure(config):
    for name in config.getoption("require"):
        if name in lacking():
            raise pytest.UsageError(f"--require {name}: this machine lacks {lacking()[name]}")


def pytest_collection_modifyitems(config, items):
    left_out = [item for item in items if any(map(item.get_closest_marker, lacking()))]
    if left_out:
        config.hook.pytest_deselected(items=left_out)
        items[:] = [item for item in items if item not in left_out]


def unmet(config):
    """How the finished run falls short of `--require`."""
    required = config.getoption("require")
    if not required or hasattr(config, "workerinput"):
        return []
    stats = config.pluginmanager.get_plugin("terminalreporter").stats
    return [f"{report.nodeid} was skipped" for report in stats.get("skipped", [])] + [
        f"no test marked {name!r} passed"
        for name in required
        if not any(name in report.keywords for report in stats.get("passed", []))
    ]


def pytest_sessionfinish(session):
    if unmet(session.config):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter, config):
    for name, remedy in lacking().items():
        terminalreporter.line(f"Not run: tests marked {name!r}. They need {remedy}.", yellow=True)
    for fault in unmet(config):
        terminalreporter.line(f"FAILED --require: {fault}", red=True)
