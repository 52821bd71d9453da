"""What a model is: a cheap description that builds a solver on a communicator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pdeopt.core.arrays import Array, Mask, Matrix, Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.panels import Panel, Series
from pdeopt.core.sampling import Sample
from pdeopt.core.settings import Settings
from pdeopt.system.errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

HIGH = 0
LOW = 1

Gradients = Literal["exact", "estimate", "none"]


@dataclass(frozen=True)
class Constraint:
    """An output of a model that must be at most 0, or equal to 0. Not collective.

    Args:
        name: What the summary and `Case(risk=...)` call it.
        equality: Whether it must equal 0. Default: False.
        tolerance: By how much it may miss, in the units of the output. Default: 1e-06.

    Example:
        >>> Constraint("mass").violation(-0.5), Constraint("mass", equality=True).violation(-0.5)
        (0.0, 0.5)
    """

    name: str
    equality: bool = False
    tolerance: float = 1e-6

    def violation(self, value: float) -> float:
        """By how much a value misses the constraint.

        Args:
            value: In the units of the output.

        Returns:
            The miss in the same units, without regard to the tolerance; 0 if there is none.
        """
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
    """One evaluation, as a `Solver` is asked for it. Not collective.

    Args:
        design: The model's whole design, in the units of the design. At every level it and its
            gradient are those of level 0.
        sample: The draw of the random inputs: `sample.normals(k)` gives k standard normal numbers.
        level: The fidelity. Default: 0, the finest.
        gradient: Whether gradients are wanted. Default: True.
        stage: The step of a continuation, counted from 0. Default: 0.
        safe: Marks the retry of a failed evaluation, which should use the most robust solver at
            any price. Default: False.
        trial: Marks a design that the optimizer only tries, and can step back from.
            Default: False.
        part: Given only to a solver that has `densities`: for each, a row that marks the solid
            cells, which stands in its place. Default: the densities count.
        anchor: The design at which a model that `remeshes` makes its meshes, in the same units.
            Outcomes are smooth in the design only while it stays the same. Default: the design.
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
    """The answer to a `Request`: the objective, then the m constraints. Not collective.

    Args:
        values: Of shape (1 + m,), each in its output's units.
        gradients: Of shape (1 + m, n), by the n design variables, in the units of the output over
            those of the design. Default: none, for a request that wants none.
    """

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
    """A `model` whose `level` solves the same problem on a finer mesh.

    `count_unknowns` tells its size. That may make the mesh, so one rank alone should ask.
    """

    model: Model
    level: int
    count_unknowns: Callable[[], int]


class Solver(ABC):
    """A model that is built: the meshes, forms and matrices of every level, made once.

    Subclass it, with `Model`, for physics that is neither UFL nor a plain function: see
    docs/architecture.md. Set `space`, and write `evaluate`.

    Collective on the communicator that it was built on: all its ranks call each method, and what
    rank 0 returns counts. An outcome must depend on its request alone, never on earlier ones. That
    makes runs equal to the bit across ranks and restarts.

    Example:
        >>> from pdeopt import DesignSpace, Outcome
        >>> class Bowl(Solver):
        ...     space, random_size = DesignSpace.of([1.0, 2.0]), 2
        ...
        ...     def evaluate(self, request):
        ...         gap = request.design - request.sample.normals(2)
        ...         return Outcome(np.array([gap @ gap]), np.array([2 * gap]))
        >>> Bowl().random
        True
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
        """Solve for one design and one sample. Collective.

        Args:
            request: The design, the sample, the level, and whether gradients are wanted.

        Returns:
            The objective and the constraints, with their gradients if those are wanted.

        Raises:
            SolveError: There is no answer. Raise it on all ranks.
        """

    def next_anchor(self, design: Vector, anchor: Vector) -> Vector:
        """For a model that `remeshes`: where to make the meshes from now on. Collective.

        Pictures and files show the meshes of the last anchor that this has returned.

        Args:
            design: The design that the next step starts from, in the units of the design.
            anchor: The design at which the present meshes were made, in the same units.

        Returns:
            The design if it needs new meshes, and else the anchor.
        """
        return anchor

    def sketch(self, design: Vector) -> Panel:
        """A picture of the design that needs no solve, drawn many times along a run. Collective.

        Args:
            design: The model's whole design, in the units of the design.

        Returns:
            The picture, as plain data. By default it shows each variable as a point.
        """
        variables = Series(np.arange(design.size, dtype=float), design, style="points")
        return Panel("Design", (variables,), x_label="variable", y_label="value")

    def panels(self, design: Vector) -> list[Panel]:
        """The pictures of the final design, for `design.png`. They may take solves. Collective.

        Args:
            design: The model's whole design, in the units of the design.

        Returns:
            The pictures, as plain data. By default there is the `sketch` alone.
        """
        return [self.sketch(design)]

    def named_variables(self, design: Vector) -> dict[str, Any]:
        """The variables that a user reads as numbers, in the verdict and `summary["parameters"]`.

        Not collective: rank 0 alone is asked.

        Args:
            design: The model's whole design, in the units of the design.

        Returns:
            For each name a float or a list of floats. By default they are the whole design, if it
            has at most 12 variables.
        """
        return {"design": design.tolist()} if design.size <= 12 else {}

    def densities(self, design: Vector) -> list[Any]:
        """The design's densities, which the run cuts to a part: see docs/part.md. Collective.

        Args:
            design: The model's whole design, in the units of the design.

        Returns:
            A `pdeopt.fem.design.part.Density` for each. By default there is none.
        """
        return []

    def singular_outputs(self) -> tuple[str, ...]:
        """The outputs that are read under a point load, and so grow on finer meshes. Collective.

        Returns:
            Their names, for `pdeopt verify`. By default there is none.
        """
        return ()

    def save(self, design: Vector, folder: Path) -> None:  # noqa: B027
        """Write the model's own files, such as `fields.xdmf`. Collective.

        Args:
            design: The model's whole design, in the units of the design.
            folder: The run folder.
        """


@dataclass(frozen=True)
class Model(Settings, ABC):
    """The settings of a problem: a frozen dataclass that builds a `Solver`.

    Making one imports no solver and builds no mesh. `PDE`, `Beam` and `Simulator` are models; for
    one of your own, see docs/architecture.md. Not collective.

    Example:
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Spring(Model):
        ...     price: float = 0.25
        ...
        ...     def build(self, comm):
        ...         return SpringSolver(self.price)
        >>> Spring(price=0.5).costs
        (1.0,)
    """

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
        """How much to shorten a density's steps in one stage of a continuation.

        Args:
            stage: Counted from 0.

        Returns:
            The share of the usual move limit that a step may take. By default 1.
        """
        return 1.0

    def footprint(self) -> Footprint:
        """The model's size, which chooses the ranks for a solve, and refuses what cannot fit.

        Returns:
            A `Footprint`: the unknowns, and an estimate of the memory in bytes. By default both
            are 0.
        """
        return Footprint()

    def refined(self, cuts: int) -> Refinement:
        """The model on a finer mesh, for `pdeopt verify`.

        It takes the same designs, and a sample gives it the same inputs.

        Args:
            cuts: Each edge of the mesh is cut into so many pieces.

        Returns:
            A `Refinement`: a model, and the level of it that has that mesh.
        """
        raise InputError(
            f"a {type(self).__name__} has no mesh that pdeopt can refine. `pdeopt verify` is for"
            " PDE, Beam and Plate; `pdeopt evaluate --set` judges a design under other settings."
        )

    @abstractmethod
    def build(self, comm: MPI.Comm) -> Solver:
        """Make the solver, with all its levels. Collective on `comm`.

        Args:
            comm: The ranks that share each solve.

        Returns:
            The solver.
        """

    def build_distributed(self, comm: MPI.Comm) -> Solver:
        """Make the solver for a run, which may keep whole designs on rank 0. Collective on `comm`.

        By default it is that of `build`; see `Solver.distributed`.

        Args:
            comm: The ranks that share each solve.

        Returns:
            The solver.
        """
        return self.build(comm)
