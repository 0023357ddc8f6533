"""Periodic orbits of a `Problem`: their equations, their branches, and the ways onto one."""
