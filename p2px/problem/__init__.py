"""From UFL to numbers: derivatives, assembly, the reduced space, constraints and domains."""

from p2px.linalg import require_stack

require_stack("dolfinx")
