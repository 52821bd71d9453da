"""The baseline: a fixed sample average, minimized by PETSc TAO."""
