"""examples/cylinder.py, with the default options of `follow`."""

import pytest


@pytest.mark.slow
@pytest.mark.gmsh
@pytest.mark.parallel
def test_the_wake_loses_stability_at_a_hopf_point(example):
    steady = example("cylinder").main()
    (hopf,) = steady.special
    assert (hopf.kind, hopf.multiplicity) == ("hopf", 1)
    assert hopf["Re"] == pytest.approx(46.28, abs=0.1)
    assert hopf.frequency == pytest.approx(0.755, abs=2e-3)
    assert list(steady["unstable"]) == list(2 * (steady["Re"] > hopf["Re"]))
