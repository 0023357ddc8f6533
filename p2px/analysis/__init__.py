"""The verbs. This file imports nothing, so that `load` works without the solver stack."""
