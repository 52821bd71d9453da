"""A random field whose modes lie with the ranks that own the cells."""

import numpy as np

from pdeopt.core.arrays import Indices
from pdeopt.fem.distribution.root import for_each_rank, from_root, on_root
from pdeopt.fem.distribution.rows import DistributedMatrix, Rows
from pdeopt.fem.distribution.transfers import restriction
from pdeopt.fem.domain import Domain
from pdeopt.uncertainty.fields import Expansion, RandomField
from pdeopt.uncertainty.karhunen_loeve import Body, CellModes, Cells, separates
from pdeopt.uncertainty.portion import Portion


class DistributedField:
    """The expansion of a random field on a model's finest mesh. All calls are collective.

    Modes with a value for each cell are found by all ranks together. Those of a grid are small,
    and the root finds them, as it does for a class with an `expand` of its own.

    Args:
        field: The random field. It is not sent, as a user's own class may not pickle.
        fine: The finest mesh.

    Attributes:
        note: The line for the user on the share of the variance that is kept.
    """

    def __init__(self, field: RandomField, fine: Domain) -> None:
        self._field, self._fine, comm = field, fine, fine.comm
        self._on_root = (
            comm.size == 1
            or type(field).expand is not RandomField.expand
            or fine.ask(lambda mesh: separates(mesh, field.covariance, field.terms))
        )
        if self._on_root:
            held = on_root(comm, lambda: field.expand(fine.data))
        else:
            held = field._expand_on(_owned_cells(fine))
        self._held = held
        self.note, self._eigenvalues, self._share = from_root(
            comm, lambda: (held.note, held.eigenvalues, held.variance_share)
        )

    def on(self, domain: Domain, cells: Indices) -> Expansion:
        """The expansion for this rank's `cells` of a `domain`: the finest, or a coarser one."""
        fine, held, comm = self._fine, self._held, self._fine.comm
        if self._on_root:
            whole = held if domain is fine else on_root(comm, lambda: held.coarsened(domain.data))
            modes = for_each_rank(comm, lambda own: whole.modes.subset(own), cells)
        else:
            rows = Rows.picking(cells) if domain is fine else restriction(fine, domain, cells)
            matrix = DistributedMatrix(rows, fine.layout("cells"))
            columns = np.empty((len(cells), self._field.terms))
            for term, mode in enumerate(held.modes.matrix().T):
                columns[:, term] = matrix.apply(mode)
            modes = CellModes(columns, None)
        return Expansion(self._field, self._eigenvalues, self._share, modes)


def _owned_cells(domain: Domain) -> Cells:
    comm, mesh, layout = domain.comm, domain.data, domain.layout("cells")
    centres, volumes = for_each_rank(
        comm, lambda own: (mesh.centres[own], mesh.volumes[own]), layout.numbers
    )
    return Cells(domain.ask(Body.of), Portion(layout.size, layout.numbers, comm), centres, volumes)
