"""Many solutions at fixed parameters, by dividing out those that are known."""

from p2px.analysis.deflation.search import find_solutions

__all__ = ["find_solutions"]
