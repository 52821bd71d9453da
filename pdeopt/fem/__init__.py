"""Finite elements: PETSc solvers, compiled forms, filters and design maps."""
