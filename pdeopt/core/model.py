"""What a model is: a cheap description that builds a solver on a communicator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pdeopt.core.arrays import Array, Indices, Mask, Matrix, Vector
from pdeopt.core.panels import Panel, Series
from pdeopt.core.sampling import Sample
from pdeopt.core.settings import Settings
from pdeopt.system.errors import InputError, require

if TYPE_CHECKING:
    from mpi4py import MPI

HIGH = 0
LOW = 1

Gradients = Literal["exact", "estimate", "none"]

_UNMOVED = 1e-9  # relative; a failed line search may leave such a move behind
_NO_BOUND = 1e19  # a bound is none if it is this large,
_NO_BOUND_OVER_START = 1e12  # and this many times the start


@dataclass(frozen=True)
class DesignSpace:
    """The design variables, in an order that does not depend on any partition.

    `weights` is the diagonal of the inner product (cell volumes, for a field): a gradient over
    the weights is a direction that does not depend on the mesh size. `points` (n, dimension) says
    where each variable of a field lives. Equal bounds fix a variable. In a design of several
    parts, `labels` gives equal numbers to the variables of one field or shape, which share a unit.
    """

    start: Vector
    lower: Vector
    upper: Vector
    weights: Vector
    points: Matrix | None = None
    labels: Indices | None = None

    @classmethod
    def of(
        cls,
        start: ArrayLike,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        weights: ArrayLike = 1.0,
        points: Matrix | None = None,
    ) -> DesignSpace:
        """Spread numbers over the variables, check them, and move the start into the bounds."""
        first = np.array(start, dtype=float).ravel()
        require(first.size, "the design has no variables.")
        require(np.isfinite(first).all(), "the starting design holds a NaN or an infinity.")
        try:
            low, high, volumes = (
                np.broadcast_to(np.asarray(part, dtype=float), first.shape).copy()
                for part in (lower, upper, weights)
            )
        except ValueError:
            raise InputError(f"the bounds do not fit the {first.size} design variables.") from None
        require((low <= high).all(), "a lower bound is NaN or lies above its upper bound.")
        # Many codes write 1e20 for no bound. As a range it would set a senseless scale.
        far = np.maximum(_NO_BOUND, _NO_BOUND_OVER_START * np.abs(first))
        low[(low <= -far) & (high > -far)], high[(high >= far) & (low < far)] = -np.inf, np.inf
        return cls(np.clip(first, low, high), low, high, volumes, points)

    @property
    def size(self) -> int:
        return self.start.size

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.upper - self.lower).all())

    @property
    def span(self) -> Vector:
        """A length for each variable: its range, or else the size of the start, at least 1."""
        width = self.upper - self.lower
        return np.where(np.isfinite(width), width, np.maximum(np.abs(self.start), 1.0))

    @cached_property
    def groups(self) -> Indices:
        """For each variable, the number from 0 of its field, or one of its own if it is in none."""
        if self.labels is not None:
            return np.unique(self.labels, return_inverse=True)[1]
        one_field = self.points is not None or np.ptp(self.weights) > 0
        return np.zeros(self.size, int) if one_field else np.arange(self.size)

    @cached_property
    def shares(self) -> Vector:
        """The weights without their unit: they sum to 1 over a field, and are 1 for a parameter."""
        return self.weights / np.bincount(self.groups, self.weights)[self.groups]

    def largest(self, sizes: Vector) -> Vector:
        """For each variable, the largest of the given sizes in its field, or else its own."""
        found = np.zeros(self.size)
        np.maximum.at(found, self.groups, sizes)
        return found[self.groups]

    def is_start(self, design: Vector) -> bool:
        """Whether a design is the start, to round-off."""
        return np.allclose(design, self.start, rtol=_UNMOVED, atol=0.0)

    def clip(self, design: Vector) -> Vector:
        """The nearest design within the bounds."""
        return np.clip(design, self.lower, self.upper)


@dataclass(frozen=True)
class Constraint:
    """An output that must be at most 0, or equal to 0, to within `tolerance` in its own units."""

    name: str
    equality: bool = False
    tolerance: float = 1e-6

    def violation(self, value: float) -> float:
        """By how much a value of this output misses the constraint; 0 if it meets it."""
        return float(violation(value, self.equality))


def signed_violation(values: ArrayLike, equality: Mask | bool) -> Array:
    """|c| for an equality c = 0, and c itself for an inequality c <= 0: negative inside it."""
    return np.where(equality, np.abs(values), values)


def violation(values: ArrayLike, equality: Mask | bool) -> Array:
    """By how much each value misses its constraint, in its own units. NaN stays NaN.

    Args:
        values: Values of constraints, with one constraint to each entry of the last axis.
        equality: Which of them must equal 0. The others must be at most 0.
    """
    return np.maximum(signed_violation(values, equality), 0.0)


@dataclass(frozen=True)
class Request:
    """One evaluation. At every level the design and its gradient are those of level 0.

    `stage` counts the steps of a continuation from 0. `safe` marks the retry of a failed
    evaluation, which should use the most robust solver at any price. `trial` marks a design that
    the optimizer only tries, and can step back from. `part` is given only to a solver that has
    `densities`: for each, a row of the cells that are solid, which stands in its place.

    `anchor` is the design at which a model that `remeshes` makes its meshes, by default the design
    itself. Outcomes are smooth in the design only while the anchor is the same.
    """

    design: Vector
    sample: Sample
    level: int = HIGH
    gradient: bool = True
    stage: int = 0
    safe: bool = False
    trial: bool = False
    part: Mask | None = None
    anchor: Vector | None = None


@dataclass(frozen=True)
class Outcome:
    """The objective, then the m constraints: `values` (1 + m,) and `gradients` (1 + m, n)."""

    values: Vector
    gradients: Matrix | None = None


@dataclass(frozen=True)
class Footprint:
    """The size of a model, told without building it.

    Args:
        unknowns: Those of the finest level.
        memory: Bytes for one copy of the model, which the ranks of a group share equally.
        leader: Bytes that a group's first rank needs on top of its share.
    """

    unknowns: int = 0
    memory: float = 0.0
    leader: float = 0.0

    def on_node(self, node_ranks: int, ranks_per_solve: int) -> float:
        """Bytes on the fullest of the machines that run `node_ranks` ranks each."""
        leaders = -(-node_ranks // ranks_per_solve)
        return self.memory * node_ranks / ranks_per_solve + self.leader * leaders


@dataclass(frozen=True)
class Refinement:
    """A `model` whose `level` solves the same problem on a finer mesh, with so many `unknowns`."""

    model: Model
    level: int
    unknowns: int


class Solver(ABC):
    """A model that is built: meshes, forms and matrices of every level, made once.

    Every method is collective on the communicator that it was built on, and what it returns
    counts on that communicator's rank 0. An outcome depends on its request alone, never on
    earlier ones: that makes runs equal to the bit across ranks and restarts.
    """

    space: DesignSpace
    constraints: tuple[Constraint, ...] = ()
    random_size: int = 0
    """How many standard normal numbers a sample carries."""
    repeatable: bool = True
    """False if the model has noise of its own, so that equal requests give other outcomes."""
    distributed: bool = False
    """True, on every rank of a group of several, if only its first rank takes whole designs.

    The other ranks then get requests and method arguments whose arrays are empty, and their
    `space` is never read. The solver scatters designs and gathers gradients by itself.
    """
    notes: tuple[str, ...] = ()
    """Lines for the user at the start, such as the share of variance that a field keeps."""

    @property
    def random(self) -> bool:
        """Whether outcomes can differ between samples."""
        return self.random_size > 0 or not self.repeatable

    @abstractmethod
    def evaluate(self, request: Request) -> Outcome:
        """Solve for one design and sample. Raise `SolveError`, on all ranks, if that fails."""

    def next_anchor(self, design: Vector, anchor: Vector) -> Vector:
        """For a model that `remeshes`: the design if it needs new meshes, and else the anchor.

        Pictures and files show the meshes of the last anchor that this has returned.
        """
        return anchor

    def sketch(self, design: Vector) -> Panel:
        """A picture of the design that needs no solve, drawn many times along a run."""
        variables = Series(np.arange(design.size, dtype=float), design, style="points")
        return Panel("Design", (variables,), x_label="variable", y_label="value")

    def panels(self, design: Vector) -> list[Panel]:
        """The pictures of the final design, for `design.png`."""
        return [self.sketch(design)]

    def named_variables(self, design: Vector) -> dict[str, Any]:
        """The variables that a user reads as numbers, by name: each a float or a list of floats.

        They stand in the verdict and in `summary["parameters"]`. By default they are the whole
        design, if it has at most 12 variables. Not collective: rank 0 alone is asked.
        """
        return {"design": design.tolist()} if design.size <= 12 else {}

    def densities(self, design: Vector) -> list[Any]:
        """The design's densities, as `fem.design.part.Density`: the run cuts them to a part."""
        return []

    def singular_outputs(self) -> tuple[str, ...]:
        """The outputs that are read under a point load, and so grow as the mesh is refined."""
        return ()

    def save(self, design: Vector, folder: Path) -> None:  # noqa: B027
        """Write the model's own files, such as `fields.xdmf`, into the run folder."""


@dataclass(frozen=True)
class Model(Settings, ABC):
    """The settings of a problem. Making one imports no solver and builds no mesh."""

    @property
    def costs(self) -> tuple[float, ...]:
        """The declared cost of an evaluation at each level, from 1.0 at the finest down."""
        return (1.0,)

    @property
    def gradients(self) -> Gradients:
        """Whether gradients are those of the returned values, estimates, or absent."""
        return "exact"

    @property
    def stages(self) -> int:
        """The steps of a continuation. The last is the true problem; each gets equal budget."""
        return 1

    @property
    def remeshes(self) -> bool:
        """Whether the meshes follow the design, and are made anew at a request's `anchor`."""
        return False

    def move_share(self, stage: int) -> float:
        """The share of the usual move limit that a density's step may take in a stage."""
        return 1.0

    def footprint(self) -> Footprint:
        """An estimate that chooses the ranks for a solve, and refuses what cannot fit."""
        return Footprint()

    def refined(self, cuts: int) -> Refinement:
        """The model with each edge of its mesh cut into `cuts` pieces, for `pdeopt verify`.

        It takes the same designs, and a sample gives it the same inputs.
        """
        raise InputError(
            f"a {type(self).__name__} has no mesh that pdeopt can refine. `pdeopt verify` is for"
            " PDE, Beam and Plate; `pdeopt evaluate --set` judges a design under other settings."
        )

    @abstractmethod
    def build(self, comm: MPI.Comm) -> Solver:
        """Make the solver. Collective on `comm`."""
