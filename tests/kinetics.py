"""One form for many scalar reactions, shared by the tests of `solve` and `integrate`."""

import models
import numpy as np
import ufl


def reaction(domain=None, **values):
    """u_t = u'' + a + bu + cu² + du³ + e exp(fu) with Neumann ends; by default all are zero."""

    def rate(u, a, b, c, d, e, f):
        return a + b * u + c * u**2 + d * u**3 + e * ufl.exp(f * u)

    return models.reaction(rate, domain, **(dict.fromkeys("abcdef", 0.0) | values))


def sine(amplitude, waves=1):
    return lambda x: amplitude * np.sin(waves * np.pi * x[0])
