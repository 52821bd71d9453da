"""dx, ds and dS: from the names of a mesh's parts to the cells and facets to integrate over."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from pdeopt.core.arrays import Indices, Mask, Matrix
from pdeopt.fem.distribution.root import for_each_rank
from pdeopt.meshes.mesh import Mesh
from pdeopt.system.errors import InputError, require

if TYPE_CHECKING:
    from pdeopt.fem.domain import Domain

SYMBOLS = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
Side = str | tuple[float, ...]

# A facet whose normal has a smaller cosine with a direction lies along it, and has no two sides.
_LEAST_COSINE = 1e-6


@dataclass(frozen=True)
class Subdomain:
    """Where to integrate.

    Args:
        kind: UFL's type of integral, a key of `SYMBOLS`.
        names: The regions or boundaries whose union is meant; none means all of the mesh.
        plus: On interior facets, the region on the '+' side, or a direction that n('+') follows.
        cell: The number of the one cell that is meant, for a value at a point.
    """

    kind: str
    names: tuple[str, ...] = ()
    plus: Side | None = None
    cell: int | None = None

    def __str__(self) -> str:
        inside = repr(self.names[0] if len(self.names) == 1 else self.names)
        return SYMBOLS[self.kind] + (f"({inside})" if self.names else "")


class Measures:
    """The places of one mesh that forms have asked for. All calls are collective.

    Each pair of a subdomain and a quadrature rule has its own number, and so its own kernel:
    FFCx 0.11 mixes up values between the rules of one kernel.

    Args:
        domain: The mesh.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain, self.mesh, self._cell_numbers = domain, domain.mesh, domain.cell_numbers
        self._entities: dict[Subdomain, Indices] = {}
        self._keys: list[tuple[Subdomain, Hashable]] = []
        # DOLFINx wants one and the same list in all integrals of a kind.
        self._tables: dict[str, Any] = {kind: _Table() for kind in SYMBOLS}

    def measure(self, kind: str) -> ufl.Measure:
        """The measure of all cells or facets of a kind, which can be called with names."""
        return _NamedMeasure(self, Subdomain(kind), None)

    def address(self, subdomain: Subdomain, rule: Hashable = None) -> dict[str, Any]:
        """The `subdomain_id` and `subdomain_data` of an integral there, by this rule."""
        table = self._tables[subdomain.kind]
        if (subdomain, rule) == (Subdomain(subdomain.kind), None):
            return {"subdomain_id": "everywhere", "subdomain_data": table}
        if (subdomain, rule) not in self._keys:
            table.append((len(self._keys), self.entities(subdomain).ravel()))
            self._keys.append((subdomain, rule))
        return {"subdomain_id": self._keys.index((subdomain, rule)), "subdomain_data": table}

    def subdomain_of(self, integral: ufl.Integral) -> Subdomain:
        """Where an integral is taken. A number in one of UFL's own measures is a group's."""
        kind, number = integral.integral_type(), integral.subdomain_id()
        require(kind in SYMBOLS, f"integrals of type {kind!r} are not supported: use dx, ds or dS.")
        if integral.subdomain_data() is self._tables[kind]:
            return Subdomain(kind) if number == "everywhere" else self._keys[number][0]
        require(
            integral.subdomain_data() is None,
            "a measure cannot bring tags of its own: name the parts in the mesh.",
        )
        return Subdomain(kind, () if number == "everywhere" else (str(number),))

    def owns(self, integral: ufl.Integral) -> bool:
        """Whether an integral's subdomain is one of these, or plainly the whole mesh."""
        data, number = integral.subdomain_data(), integral.subdomain_id()
        return data is self._tables[integral.integral_type()] or number == "everywhere"

    def entities(self, subdomain: Subdomain) -> Indices:
        """The owned cells, or a row for each owned facet: (cell, its local facet) on each side."""
        if subdomain not in self._entities:
            self._entities[subdomain] = np.ascontiguousarray(self._find(subdomain), dtype=np.int32)
        return self._entities[subdomain]

    def count(self, subdomain: Subdomain) -> int:
        """How many cells or facets the subdomain has, on all ranks together."""
        return self.mesh.comm.allreduce(len(self.entities(subdomain)))

    def require_extent(self, subdomain: Subdomain) -> None:
        """Refuse a boundary whose facets are all of the other kind, as its integrals would be 0."""
        for name in subdomain.names:
            self._domain.ask(partial(_require_extent, name=name, kind=subdomain.kind))
            if subdomain.kind != "cell" and not self.count(Subdomain(subdomain.kind, (name,))):
                raise InputError(
                    f"{name!r} lies inside the mesh, where ds is 0. Use dS."
                    if subdomain.kind == "exterior_facet"
                    else f"{name!r} lies on the outline, where dS is 0. Use ds."
                )

    def natural_side(self, subdomain: Subdomain) -> Side | None:
        """A region that lies on one side of all these interior facets, or an axis across them."""
        return self._natural_side(self.entities(subdomain))

    def has_both_kinds(self, name: str) -> bool:
        """Whether a boundary has facets on the outline and also inside."""
        topology, facets = self.mesh.topology, self._domain.facets(name)
        facets = facets[facets < topology.index_map(topology.dim - 1).size_local]
        outer = self.count(Subdomain("exterior_facet", (name,)))
        return 0 < outer < self.mesh.comm.allreduce(facets.size)

    def confined(self, form: ufl.Form, subdomain: Subdomain, swapped: bool) -> ufl.Form:
        """The form, with the same kernels, on these interior facets alone, perhaps turned over."""
        pairs = np.roll(self.entities(subdomain), 2 * swapped, axis=1).ravel()
        tables = {kind: _Table() for kind in SYMBOLS}
        for number, (own, _) in enumerate(self._keys):
            tables[own.kind].append((number, pairs if own == subdomain else pairs[:0]))
        return ufl.Form(
            [i.reconstruct(subdomain_data=tables[i.integral_type()]) for i in form.integrals()]
        )

    def _natural_side(self, pairs: Indices) -> Side | None:
        axes = [tuple(axis.tolist()) for axis in np.eye(self.mesh.geometry.dim)]
        sides: list[Side] = [*self._domain.ask(lambda data: sorted(data.regions)), *axes]
        return next((side for side in sides if self._reversed(pairs, side) is not None), None)

    def _find(self, subdomain: Subdomain) -> Indices:
        topology = self.mesh.topology
        if subdomain.kind == "cell":
            numbers = self._cell_numbers[: topology.index_map(topology.dim).size_local]
            if subdomain.cell is not None:
                return np.flatnonzero(numbers == subdomain.cell)
            if not subdomain.names:
                return np.arange(numbers.size)
            cells = np.unique(np.concatenate([*map(self._domain.cells, subdomain.names)]))
            return cells[cells < numbers.size]
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        outer = dolfinx.mesh.exterior_facet_indices(topology)
        facets = np.arange(topology.index_map(topology.dim - 1).size_local, dtype=np.int32)
        if subdomain.names:
            named = np.concatenate([*map(self._domain.facets, subdomain.names)])
            facets = np.intersect1d(facets, named)
        facets = facets[np.isin(facets, outer) == (subdomain.kind == "exterior_facet")]
        if subdomain.kind == "exterior_facet":
            found = fem.compute_integration_domains(
                fem.IntegralType.exterior_facet, topology, facets
            )
            return found.reshape(-1, 2)
        # Without ghosts a facet between two ranks has one cell here.
        neighbours = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
        facets = facets[neighbours[facets] == 2]
        found = fem.compute_integration_domains(fem.IntegralType.interior_facet, topology, facets)
        return self._oriented(found.reshape(-1, 4), subdomain)

    def _oriented(self, pairs: Indices, subdomain: Subdomain) -> Indices:
        """The pairs with the '+' cell first: without a side, the earlier in the mesh's order."""
        side = subdomain.plus or (self._natural_side(pairs) if subdomain.names else None)
        reverse: Mask | None = self._cell_numbers[pairs[:, 0]] > self._cell_numbers[pairs[:, 2]]
        if side is not None:
            reverse = self._reversed(pairs, side)
        if reverse is None:
            fault = "lie on just one side of" if isinstance(subdomain.plus, str) else "cross"
            raise InputError(f"plus={subdomain.plus!r} must {fault} every facet of {subdomain}.")
        return np.where(reverse[:, None], np.roll(pairs, 2, axis=1), pairs)

    def _reversed(self, pairs: Indices, side: Side) -> Mask | None:
        """Which pairs have their second cell on that side; None if some facet has no such side."""
        if isinstance(side, str):
            inside = np.isin(pairs[:, ::2], self._domain.cells(side))
            second, clear = inside[:, 1], inside[:, 0] != inside[:, 1]
        else:
            facets = np.column_stack([self._cell_numbers[pairs[:, ::2]], pairs[:, 1]])
            normals = for_each_rank(self.mesh.comm, self._normals, facets)
            cosines = normals @ (np.array(side) / np.linalg.norm(side))
            second, clear = cosines < 0, np.abs(cosines) > _LEAST_COSINE
        return second if self.mesh.comm.allreduce(int(not clear.all())) == 0 else None

    def _normals(self, facets: Indices) -> Matrix:
        """The unit normals from one cell to another, through a facet of the first. On the root."""
        data, (first, second, local) = self._domain.data, facets.T
        corners = np.array(basix.topology(self.mesh.basix_cell())[data.dimension - 1])
        vertices = np.take_along_axis(data.cells[first], corners[local], axis=1)
        normals = data.centres[second] - data.centres[first]
        if data.dimension > 1:
            edges = data.points[vertices[:, 1 : data.dimension]] - data.points[vertices[:, :1]]
            across = np.linalg.svd(edges)[2][:, -1]
            normals = across * np.sum(across * normals, axis=1, keepdims=True)
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _require_extent(data: Mesh, name: str, kind: str) -> None:
    require(
        name not in data.marks or name.isdigit() or name in {**data.regions, **data.boundaries},
        f"{name!r} has no extent to integrate over. For a point, write at(..., {name!r}).",
    )
    require(
        len(data.region(name) if kind == "cell" else data.boundary(name)),
        f"{name!r} holds no {'cell' if kind == 'cell' else 'facet'}'s centre, so an integral over"
        f" {SYMBOLS[kind]}({name!r}) would be 0.",
    )


class _Table(list[tuple[int, Indices]]):
    """Numbers and their entities, in the manner that UFL wants of subdomain data."""

    def ufl_id(self) -> int:
        return id(self)


class _NamedMeasure(ufl.Measure):
    """A measure that keeps taking names, however often it has been called."""

    def __init__(
        self, measures: Measures, subdomain: Subdomain, metadata: dict[str, Any] | None
    ) -> None:
        address = measures.address(subdomain)
        super().__init__(subdomain.kind, domain=measures.mesh, metadata=metadata, **address)
        self._measures, self._place = measures, subdomain

    def __call__(
        self,
        subdomain_id: Any = None,
        metadata: dict[str, Any] | None = None,
        *arguments: Any,
        plus: Any = None,
        **options: Any,
    ) -> ufl.Measure:
        kind, names = self._place.kind, self._place.names
        if subdomain_id is not None:
            names = _names(subdomain_id)
        require(plus is None or kind == "interior_facet", "only dS has a side: drop plus=.")
        side = self._place.plus if plus is None else _side(plus, self._measures.mesh.geometry.dim)
        subdomain = Subdomain(kind, names, side)
        self._measures.require_extent(subdomain)
        plain = ufl.Measure(kind)(
            None, {**self.metadata(), **(metadata or {})}, *arguments, **options
        )
        require(
            plain.subdomain_data() is None,
            "a measure cannot bring tags of its own: name the parts in the mesh.",
        )
        return _NamedMeasure(self._measures, subdomain, plain.metadata())


def _names(given: Any) -> tuple[str, ...]:
    """A gmsh group without a name is known by its number."""
    if hasattr(given, "ufl_domain") or isinstance(given, ufl.Mesh) or given == "everywhere":
        return ()
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = list(given) if several else [given]
    require(
        names and all(isinstance(name, str | Integral) for name in names),
        f"a measure takes a name, a group's number, or a tuple of them, not {given!r}.",
    )
    return tuple(sorted(set(map(str, names))))


def _side(given: Any, dimension: int) -> Side:
    if isinstance(given, str | Integral):
        return str(given)
    entries = tuple(given) if isinstance(given, Iterable) else ()
    require(
        len(entries) == dimension and all(isinstance(x, Real) for x in entries) and any(entries),
        f"plus={given!r} must be a region's name, or a direction with {dimension} components.",
    )
    return tuple(map(float, entries))
