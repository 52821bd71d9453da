"""The pieces that finite-element models share: meshes on ranks, forms, solvers and filters."""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel finds libmpi only after this import)
