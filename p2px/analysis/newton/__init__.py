"""Newton's method at fixed parameters."""

from p2px.analysis.newton.correction import length
from p2px.analysis.newton.inverter import Inverter, require_determined
from p2px.analysis.newton.iteration import Newton

__all__ = ["Inverter", "Newton", "length", "require_determined"]
