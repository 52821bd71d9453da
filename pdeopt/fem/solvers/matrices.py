"""The matrix of a bilinear form: assembled by DOLFINx, summed from cell matrices, or unstored."""

from typing import Any

from mpi4py import MPI  # noqa: F401  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

from pdeopt.core.arrays import Indices, Matrix
from pdeopt.fem.domain import Domain
from pdeopt.fem.forms.assembly import Assembler
from pdeopt.fem.forms.cellwise.terms import Term
from pdeopt.fem.solvers.structured import GridMatrix, suits


class FormMatrix:
    """DOLFINx runs the compiled `form` on every cell. The `conditions` give identity rows."""

    def __init__(self, form: fem.Form, conditions: list[Any], diagonal: float = 1.0) -> None:
        self._form, self._conditions, self._diagonal = form, conditions, diagonal
        self.matrix = petsc.create_matrix(form)

    def assemble(self) -> PETSc.Mat:
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self._form, self._conditions, self._diagonal)
        self.matrix.assemble()
        return self.matrix


class SummedMatrix:
    """A form's cellwise terms go straight into a CSR array, and only outer facets run a form.

    The rows and columns of the local `dirichlet_dofs` are the identity's. Collective.
    """

    def __init__(self, form: Assembler, dirichlet_dofs: Indices) -> None:
        self._form, space = form, form.form.arguments()[0].ufl_function_space()
        mesh, block, layout = space.mesh, space.dofmap.index_map_bs, space.dofmap.index_map
        cells = mesh.topology.index_map(mesh.topology.dim).size_local
        nodes = layout.size_local + layout.num_ghosts
        self._pointers, columns = _pattern(space.dofmap.list[:cells], nodes, block)
        self._places = form.terms[0].find_places(cells, self._pointers, columns)
        self._values = np.zeros(columns.size)
        sizes = (block * layout.size_local, block * layout.size_global)
        numbers = layout.local_to_global(np.arange(nodes, dtype=np.int32)).astype(PETSc.IntType)
        numbering = PETSc.LGMap().create(numbers, block, mesh.comm)
        rows = np.repeat(np.arange(block * nodes, dtype=np.int32), np.diff(self._pointers))
        self._alone = mesh.comm.size == 1
        if self._alone:  # PETSc then works on this very array
            indices = (np.asarray(part, PETSc.IntType) for part in (self._pointers, columns))
            arrays = (*indices, self._values)
            self.matrix = PETSc.Mat().createAIJWithArrays((sizes, sizes), arrays, block, mesh.comm)
            self.matrix.setBlockSize(block)  # which the call above ignores, and multigrid needs
            self.matrix.setAttr("values", self._values)
            fixed = np.isin(np.arange(sizes[0]), dirichlet_dofs)
            entries = self._dirichlet_entries = np.flatnonzero(fixed[rows] | fixed[columns])
            self._identity = rows[entries] == columns[entries]
        else:
            self.matrix = PETSc.Mat().create(mesh.comm)
            self.matrix.setSizes((sizes, sizes), block)
            self.matrix.setType("aij")
            self.matrix.setPreallocationCOO(numbering.apply(rows), numbering.apply(columns))
            self._dirichlet_rows = numbering.apply(dirichlet_dofs[dirichlet_dofs < sizes[0]])
        self.matrix.setLGMap(numbering, numbering)

    def assemble(self) -> PETSc.Mat:
        self._values.fill(0.0)
        with np.errstate(all="ignore"):  # a NaN is reported by the solve that meets it
            for term in self._form.terms:
                term.add_to_matrix(self._places, self._pointers, self._values)
        if self._alone:
            self.matrix.stateIncrease()
        else:
            self.matrix.setValuesCOO(self._values, PETSc.InsertMode.INSERT_VALUES)
        if self._form.compiled_rest:
            petsc.assemble_matrix(self.matrix, self._form.compiled_rest)
            self.matrix.assemble()
        if self._alone:  # a tenth of the time of PETSc's pass over all entries
            self._values[self._dirichlet_entries] = self._identity
        else:
            self.matrix.zeroRowsColumns(self._dirichlet_rows, 1.0)
        return self.matrix


class UnstoredMatrix:
    """A symmetric form's cellwise terms on a grid, applied cell by cell. Collective.

    Terms over outer facets are stored, as they have few entries. The `conditions` are those of the
    `dirichlet_dofs`.
    """

    def __init__(self, form: Assembler, dirichlet_dofs: Indices, conditions: list[Any]) -> None:
        domain, space = Domain.of(form.form), form.form.arguments()[0].ufl_function_space()
        assert domain is not None
        self._grid, self._cells = GridMatrix(space, domain, dirichlet_dofs), domain.owned_cells
        self.matrix, self.multigrid = self._grid.matrix, self._grid.install
        self._rest = form.compiled_rest and FormMatrix(form.compiled_rest, conditions, 0.0)
        # Terms whose weights differ by a constant alone, as mu's and lambda's do, make one.
        self._groups: dict[Any, list[tuple[Term, Matrix]]] = {}
        for term in form.terms:
            # One rank's serves all: they differ by rounding, and a rank may have no cells.
            first = np.concatenate(domain.comm.allgather(term.tensors[:1]))[:1].sum(axis=0)
            group = self._groups.setdefault((term.fields, term.subdomain), [])
            group.append((term, (first + first.T) / 2))

    @staticmethod
    def suits(form: Assembler) -> bool:
        """Whether the mesh is a uniform grid, and each term has one matrix for all its cells."""
        domain, space = Domain.of(form.form), form.form.arguments()[0].ufl_function_space()
        alike = form.terms and all(term.uniform for term in form.terms)
        if (
            not alike
            or domain is None
            or space.dofmap.index_map.size_global != domain.summary.vertex_count
        ):
            return False  # also where periodic sides have joined nodes
        return suits(space, domain)

    def assemble(self) -> None:
        terms = []
        with np.errstate(all="ignore"):
            for group in self._groups.values():
                first, weights = group[0][0], np.zeros(self._cells)
                weights[first.where] = first.weights(1.0)
                terms.append((np.sum([term.constant() * own for term, own in group], 0), weights))
        self._grid.update(terms, self._rest.assemble() if self._rest else None)


def _pattern(cell_nodes: Indices, nodes: int, block: int) -> tuple[Indices, Indices]:
    """The pointers and sorted columns of the pairs of unknowns that share a cell."""
    starts = cell_nodes.shape[1] * np.arange(len(cell_nodes) + 1)
    arrays = np.ones(cell_nodes.size, dtype=bool), cell_nodes.ravel(), starts
    incidence = sparse.csr_array(arrays, (len(cell_nodes), nodes))
    pairs = sparse.csr_array(incidence.T @ incidence)
    pairs.sort_indices()
    blocks = np.ones((pairs.nnz, block, block), dtype=bool), pairs.indices, pairs.indptr
    pairs = sparse.bsr_array(blocks, (block * nodes,) * 2).tocsr()
    return np.asarray(pairs.indptr, dtype=np.int32), np.asarray(pairs.indices, dtype=np.int32)
