"""The growth rates of a solution that are nearest a number."""

from math import hypot

import numpy as np

from p2px.errors import ConvergenceError
from p2px.linalg.companion import Companion, transform_at
from p2px.linalg.eigen.balancing import balanced, balancing_factors
from p2px.linalg.eigen.shift_invert import Request, ShiftOnEigenvalueError, nearest_with_all_copies
from p2px.linalg.eigen.slow import SHIFT, orientation, slow_modes
from p2px.linalg.layout import Array
from p2px.linalg.shifted import shifted
from p2px.problem.equations import Equations
from p2px.results.point import Point
from p2px.results.spectrum import Spectrum
from p2px.stability.observation import CRITICAL

_ERROR = 1e-11  # of each growth rate, or of the typical one: what rounding just allows
_OTHER_OFFSET = 2.3  # times one that lies on an eigenvalue
_BALANCING_SHIFT = 1.7  # of the typical rate: away from a critical mode, and on no round rate


@np.errstate(all="ignore")
def nearest_modes(point: Point, count: int, near: complex = 0j) -> Spectrum:
    """So many growth rates with their modes."""
    notes = point._state.notes
    with Equations.at(point, use_mass=True) as equations:
        y = equations.state_of(point)
        equations.anchor(y)
        pencil = equations.linearise(y)
        rate = (notes.use_mass and notes.scaling.rate) or slow_modes(pencil)[0]
        searched, space = pencil, equations.space
        if space.component_count > 1 and not pencil.jacobian.is_symmetric:
            operator = shifted(pencil, _BALANCING_SHIFT * rate)
            factors = balancing_factors(operator, space.components, space.component_count)
            if factors is not None:
                searched = balanced(operator, factors[space.components]).pencil
        if pencil.is_second_order:
            rate = float(np.sqrt(rate))
            searched = Companion.of(searched, rate)

        def error(values: Array) -> Array:
            allowed: Array = _ERROR * np.maximum(np.abs(values), rate)
            return allowed

        # `near` may well be an eigenvalue, so the shift is beside it. Two more values than were
        # asked for make up for that.
        request = Request(lambda _: count + 2, error, rate, accuracy=_ERROR / 10)
        offset = SHIFT * rate
        try:
            modes = nearest_with_all_copies(transform_at(searched, near + offset, "main"), request)
        except ShiftOnEigenvalueError as failure:
            offset = max(_OTHER_OFFSET * offset, failure.better)
            modes = nearest_with_all_copies(transform_at(searched, near + offset, "main"), request)
        chosen = np.argsort(np.abs(modes.values - near), kind="stable")[:count]
        chosen = chosen[np.lexsort((-modes.values[chosen].imag, -modes.values[chosen].real))]
        values, vectors = modes.values[chosen], modes.vectors[chosen]
        errors = searched.backward_errors(values, vectors) if len(values) else np.empty(0)
        if not (errors <= CRITICAL.backward_error).all():
            raise ConvergenceError(
                f"The value {values[errors.argmax()]:.3g} has a backward error of "
                f"{errors.max():.1e}, and so is no growth rate. Ask for fewer, or move near=."
            )
        vectors = searched.displacements(vectors) if isinstance(searched, Companion) else vectors
        vectors = vectors * orientation(pencil, vectors)[:, None]
        arrays = []
        for vector in vectors:
            parts = [equations.full_direction(y, part) for part in (vector.real, vector.imag)]
            arrays.append((parts[0] + 1j * parts[1]) / hypot(*map(equations.l2_norm, parts)))
        return Spectrum(values, equations.space, arrays)
