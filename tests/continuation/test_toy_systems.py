"""The stepper on curves in the plane, with no finite elements."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

from p2px.continuation.control import StepOptions
from p2px.continuation.corrector import Corrector
from p2px.continuation.levels import Level
from p2px.continuation.roots import RootSearch, interpolated_zero
from p2px.continuation.stepper import Stepper
from p2px.continuation.system import Node, System, TestFunction
from p2px.linalg.layout import Layout
from p2px.statistics import Statistics


class Circle(System):
    """u² + λ² = 1. This is all that a new kind of curve has to give."""

    layout = Layout(MPI.COMM_SELF, 1, 1)

    def gradient(self, x):
        return 2 * x

    def residual(self, x):
        return np.array([x @ x - 1])

    def derivative(self, x, direction):
        return np.array([self.gradient(x) @ direction])

    def linearise(self, x, singular):
        self.jacobian = self.gradient(x)
        return 0.0

    def solve(self, right, row):
        return np.linalg.solve([self.jacobian, row], right.T).T


class MarkedCircle(Circle):
    """With a test function that vanishes at u = 0.6."""

    def test_functions(self, nodes):
        return [TestFunction("mark", lambda node: node.x[0] - 0.6)]


class ImperfectCircle(Circle):
    """With a test function that all but touches zero at the top: it is negative for |u| < 1e-4."""

    def test_functions(self, nodes):
        return [TestFunction("mark", lambda node: node.x[0] ** 2 - 1e-8)]


class NarrowS(Circle):
    """λ = u³ - u/100, whose folds lie at u = ±1/√300."""

    def gradient(self, x):
        return np.array([3 * x[0] ** 2 - 0.01, -1])

    def residual(self, x):
        return np.array([x[0] ** 3 - 0.01 * x[0] - x[1]])


def stepper(system, x=(1.0, 0.0), **options):
    corrector, x = Corrector(system, system.norm()), np.array(x)
    corrector.linearise(x)
    node = Node(x, corrector.tangent(x, system.layout.unit(-1)))
    return Stepper(corrector, StepOptions(**options), Statistics(), node)


def special(points):
    found = [point for point in points if point.bifurcation]
    return [p.bifurcation.kind for p in found], np.array([p.node.x for p in found])


def test_two_zeros_that_cancel_at_a_turn_are_no_events_of_their_own():
    kinds, places = special(list(stepper(ImperfectCircle())))
    assert kinds == ["fold", "fold"]
    assert places[:, 1] == pytest.approx([1, -1], abs=1e-8)


def test_a_circle_has_two_folds_and_closes():
    points = list(stepper(Circle()))
    assert [point.node.x @ point.node.x for point in points] == pytest.approx([1] * len(points))
    kinds, places = special(points)
    assert kinds == ["fold", "fold"]
    np.testing.assert_allclose(places, [[0, 1], [0, -1]], atol=1e-8)
    assert points[-1].ending == "closed"
    assert list(points[-1].node.x) == [1, 0]


def test_the_circle_is_followed_without_dolfinx():
    script = f"""
import runpy, sys
runpy.run_path({str(Path(__file__))!r})["test_a_circle_has_two_folds_and_closes"]()
assert not {{"dolfinx", "ufl", "basix"}} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_the_zeros_of_a_systems_own_test_function_are_located():
    kinds, places = special(stepper(MarkedCircle()))
    assert kinds == ["mark", "fold", "fold", "mark"]
    np.testing.assert_allclose(places[[0, 3]], [[0.6, 0.8], [0.6, -0.8]], atol=1e-9)


def test_targets_and_a_bound_are_met_exactly():
    points = list(stepper(Circle(), levels=[Level("lam", 0.6), Level("lam", -0.8, side=-1)]))
    targets = np.array([point.node.x for point in points if point.is_target])
    np.testing.assert_allclose(targets, [[0.8, 0.6], [-0.8, 0.6]], atol=1e-10)
    assert list(targets[:, 1]) == [0.6, 0.6]
    assert (points[-1].ending, points[-1].node.x[1]) == ("bound", -0.8)


@pytest.mark.parametrize("predictors", [1, 3])
def test_a_narrow_s_is_not_stepped_over(predictors):
    levels = [Level("lam", 1.0, side=1)]
    kinds, places = special(stepper(NarrowS(), (-1, -0.99), levels=levels, predictors=predictors))
    assert kinds == ["fold", "fold"]
    np.testing.assert_allclose(places[:, 0], np.array([-1, 1]) / 300**0.5, atol=1e-8)


def test_a_checkpoint_gives_the_same_steps_as_no_break():
    ends = [point for point in stepper(Circle(), max_steps=12) if point.checkpoint]
    before, last, system = ends[4], ends[5], Circle()
    corrector = Corrector(system, system.norm().rescaled(np.array(last.checkpoint.scales)))
    again = Stepper(
        corrector,
        StepOptions(max_steps=12),
        Statistics(),
        last.node,
        origin=Node(np.array([1.0, 0.0]), np.array([0.0, 1.0])),
        before=replace(before.node, tangent=corrector.norm.unit(before.node.tangent)),
        checkpoint=last.checkpoint,
    )
    places = [point.node.x for point in again if point.checkpoint]
    np.testing.assert_allclose(places, [point.node.x for point in ends[6:]], atol=1e-9)


def test_the_stepper_changes_nothing_that_it_is_given():
    run = stepper(Circle())
    norm, node = run.corrector.norm, run.node
    list(run)
    assert (list(norm.scales), list(node.x), list(node.tangent)) == ([1, 1], [1, 0], [0, 1])


def test_the_root_search_gains_on_bisection_and_stays_in_its_bracket():
    def function(s):
        return np.arctan(20 * (s - 0.3))  # a plain secant flies off its flat ends

    search, trials = RootSearch({0.0: function(0.0), 4.0: function(4.0)}, 2.0), []
    while abs(value := function(search.trial)) > 1e-13 and search.add(value):
        trials.append(search.trial)
    assert search.trial == pytest.approx(0.3, abs=1e-13)
    assert all(0 < trial < 4 for trial in trials)
    assert len(trials) < 20


def test_an_interpolated_zero_is_exact_for_a_cubic_and_needs_only_signs():
    cubic = {s: (s - 0.25) * (s * s + 1) for s in (-1.0, 0.0, 1.0, 3.0)}
    assert interpolated_zero(cubic, 0.0, 1.0) == pytest.approx(0.25, abs=1e-14)
    assert interpolated_zero({0.0: -np.inf, 1.0: np.inf}, 0.0, 1.0) == 0.5
