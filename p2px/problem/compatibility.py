"""The equation that a `Gauge` leaves out: that as much flows out of the domain as flows in."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from p2px.errors import ProblemError
from p2px.linalg.layout import Array
from p2px.linalg.matrix import each
from p2px.problem.blocks import owned_values
from p2px.problem.fields import component_name, field_of
from p2px.problem.forms import Forms
from p2px.problem.gauge import Gauge


@dataclass(frozen=True)
class _Imbalance:
    """The sum of a component's equations, relative to the terms that its data contribute."""

    negligible: float = 1e-4
    """Interpolating smooth data that are compatible leaves so much on an ordinary mesh."""
    incompatible: float = 2e-2
    """Even the corners of a moving lid on a coarse and uneven mesh leave less."""
    rounding: float = 1e-12
    """Of all terms, those of the free unknowns included."""


_IMBALANCE = _Imbalance()


class IncompatibleDataError(ProblemError):
    """The sources and boundary values leave the equations without a solution."""


class Compatibility:
    """Checks the data of one run. It warns at most once."""

    def __init__(self, forms: Forms) -> None:
        self._forms = forms
        self._checked: dict[str, float] | None = None
        self._has_warned = False

    def check(self, values: dict[str, float], boundary: Array) -> None:
        """Check at the state that is set, which has these parameters and Dirichlet values."""
        forms, space = self._forms, self._forms.space
        if not space.gauges or values == self._checked:  # the sum depends on nothing else
            return
        residual, field = forms.assembled(("G",)), owned_values(forms.u) - boundary
        # Random signs keep terms from cancelling.
        signs = np.sign(space.nodes.random(0, np.arange(space.full.size)))
        terms = np.abs([residual - self._change(field), self._change(signs * (field + boundary))])
        for gauge in space.gauges:
            imbalance = abs(float(space.full.dot(gauge.constant, residual)))
            of_data, of_all = space.full.dot(np.abs(gauge.constant), terms)
            if imbalance > _IMBALANCE.negligible * of_data + _IMBALANCE.rounding * of_all:
                share = imbalance / max(of_data, self._largest_flux(gauge, boundary))
                if share > _IMBALANCE.negligible:
                    self._report(gauge.component, imbalance, share, values)
        self._checked = values

    def _largest_flux(self, gauge: Gauge, boundary: Array) -> float:
        """The flux that the Dirichlet values would carry if they all pointed out of the domain."""
        space, assembler = self._forms.space, self._forms.matrix(("jacobian",))
        mat = assembler.assemble()
        work: tuple[Any, Any] = mat.createVecs()
        areas = each(mat.multTranspose, *work, gauge.constant)
        for item in (*work, assembler):
            item.destroy()
        # The components of a vector at one node count together.
        x, fields = space.nodes.coordinates, field_of(space.V)[space.nodes.components]
        x = np.where(np.isnan(x), np.arange(len(x))[:, None], x)
        node = np.unique(np.column_stack([x, fields]), axis=0, return_inverse=True)[1].ravel()
        squares = np.bincount(node, areas**2) * np.bincount(node, boundary**2)
        return float(space.full.sum(np.sqrt(squares).sum()))

    def _change(self, direction: Array) -> Array:
        self._forms.set_function(0, direction)
        return self._forms.assembled(("G",), 1)

    def _report(
        self, component: int, imbalance: float, share: float, values: dict[str, float]
    ) -> None:
        name = component_name(self._forms.space.V, component)
        cause = (
            f"{name} is determined only up to a constant, as a pressure is in a closed domain, so "
            "its equations must add up to zero."
        )
        if share > _IMBALANCE.incompatible:
            where = ", ".join(f"{n.strip() or 't'} = {value:.6g}" for n, value in values.items())
            raise IncompatibleDataError(
                f"The data are incompatible, and there is no solution{' at ' * bool(where)}{where}."
                f" {cause} They miss that by {imbalance:.3g}. For a flow, that is the net flux "
                "through the boundary: make the outflow equal to the inflow, or leave the "
                "outlet without a Dirichlet condition."
            )
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The data are slightly incompatible. {cause} They miss that by {share:.0e} of "
                "their size, which has been spread evenly over the domain. If that does not "
                "shrink on a finer mesh, the outflow differs from the inflow.",
                RuntimeWarning,
                stacklevel=2,
            )
