"""A random field on the cells of one rank."""

from mpi4py import MPI

from pdeopt.core.arrays import Indices
from pdeopt.fem.distribution.root import for_each_rank, from_root
from pdeopt.uncertainty.fields import Expansion, RandomField


def expansion_on(comm: MPI.Comm, field: RandomField, whole: Expansion, cells: Indices) -> Expansion:
    """The expansion for this rank's cells alone. Collective.

    Args:
        comm: The ranks.
        field: The random field. It is not sent, as a user's own class may not pickle.
        whole: Its expansion on the whole mesh, on the root.
        cells: The numbers of this rank's cells.
    """
    eigenvalues, share = from_root(comm, lambda: (whole.eigenvalues, whole.variance_share))
    modes = for_each_rank(comm, lambda own: whole.modes.subset(own), cells)
    return Expansion(field, eigenvalues, share, modes)
