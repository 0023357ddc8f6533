"""Whole diagrams: every branch that is connected to a point, each once."""

from p2px.analysis.explore.explorer import carry_on, explore

__all__ = ["carry_on", "explore"]
