"""Each set of equations to follow, with its test functions."""
