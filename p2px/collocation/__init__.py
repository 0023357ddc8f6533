"""Periodic solutions of M y' + F(y) = 0 in time: their mesh, linear systems and multipliers.

It knows nothing of finite elements. A state is a plain distributed vector, with no shared numbers.
"""
