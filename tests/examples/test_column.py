"""examples/column.py."""

import pytest


@pytest.mark.slow
@pytest.mark.parallel
def test_buckling_the_elastica_and_flutter(example):
    column = example("column")
    straight, buckled, beck = column.main()
    (buckling,), (flutter,) = straight.special, beck.special
    assert (buckling.kind, buckling["P"]) == ("branch", pytest.approx(column.EULER, rel=1e-3))
    assert sorted(half[-1]["deflection"] for half in buckled) == pytest.approx(
        [-0.593, 0.593], abs=2e-3
    )
    assert {point.unstable for half in buckled for point in half} == {0}
    assert (flutter.kind, flutter.multiplicity) == ("hopf", 1)
    assert flutter["P"] / column.LOAD_UNIT == pytest.approx(20.05, abs=0.03)
    assert list(beck["unstable"]) == list(2 * (beck["P"] > flutter["P"]))
