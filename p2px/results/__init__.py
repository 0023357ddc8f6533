"""Points, branches, diagrams and their files. Nothing here needs DOLFINx or PETSc."""
