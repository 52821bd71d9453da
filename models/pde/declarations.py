"""What a `PDE` is declared with: its unknowns, the three kinds of design, and continuation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Annotated, Any, Literal

import numpy as np

from pdeopt.core.settings import Finite, Natural, NonNegative, Positive, Rule, Settings
from pdeopt.fem.design.controls import Knots
from pdeopt.fem.solvers.newton_settings import Newton as Newton
from pdeopt.models.pde.data.declaration import Data
from pdeopt.system.errors import require
from pdeopt.uncertainty.distributions import Scalar, is_random
from pdeopt.uncertainty.fields import RandomField

Formula = Callable[..., Any]
"""A function that returns UFL, and asks for each symbol that it needs by an argument's name."""

Name = str | int
"""A part of the mesh. A gmsh group without a name is known by its number."""

Datum = Finite | complex | tuple[Finite | complex | None, ...] | Formula | Data
Numbers = float | tuple[float, ...]
Profile = float | Callable[..., Any] | Data
"""A number, a NumPy function of the coordinates x, (dimension, points), or `Data`."""

Angle = Annotated[float, Rule(lambda x: 10 <= x <= 80, "an angle from 10 to 80 degrees")]

# Doubling keeps each start near its optimum. Once the layout stands, only edges sharpen.
_SHARPNESS = (1.0, 2.0, 4.0, 8.0, 20.0, 64.0, 256.0)


@dataclass(frozen=True)
class Unknown(Settings):
    """A function that a `PDE` solves for, with its finite element and its boundary conditions.

    A value, in `dirichlet` or `initial`, is a number, a tuple with one for each component, `Data`,
    or a formula in `x`, `t`, the inputs and the design. Gradients pass through such formulas. Not
    collective. See docs/models/pde.md.

    Args:
        name: What formulas call the function. Default: "u".
        test: What formulas call its test function. Default: "v".
        degree: The polynomial degree of the element. Default: 1.
        vector: Whether it has a component for each axis, as a displacement does. Default: False.
        family: The Basix element, such as "DG" or "RT". Default: "Lagrange".
        dirichlet: Names of boundaries, places, marked points or regions, and the values there, in
            the units of the unknown. A tuple of names shares one value. None leaves a component
            free, as in `(0.0, None)`. Where two meet, the later holds. Default: no condition.
        initial: The value at t = 0, or else Newton's first guess, in the units of the unknown.
            Default: 0.0.
        periodic: Boundaries and those opposite them, on which the function repeats:
            `{"left": "right"}`. Default: none.
        complex: Whether it is the amplitude of a time-harmonic field. Its values may then be
            complex, and its test function stands conjugated, as in `inner(f, v)`. Default: False.

    Example:
        >>> temperature = Unknown("T", test="w", dirichlet={("left", "right"): 20.0})
        >>> displacement = Unknown(vector=True, degree=2, dirichlet={"bottom": (None, 0.0)})
    """

    name: str = "u"
    test: str = "v"
    degree: Natural = 1
    vector: bool = False
    family: str = "Lagrange"
    dirichlet: dict[Name | tuple[Name, ...], Datum] = field(default_factory=dict)
    initial: Datum = 0.0
    periodic: dict[Name, Name] = field(default_factory=dict, kw_only=True)
    complex: bool = field(default=False, kw_only=True)


@dataclass(frozen=True)
class Parameters(Settings):
    """A part of a `PDE`'s design that is one number, or a vector of a few.

    Formulas see it as a constant. Not collective.

    Args:
        start: The first value, in the units that the formulas give it. A tuple makes a vector.
            Default: 0.0.
        lower: The least value, in the same units: one number, or one for each component.
            Default: no bound.
        upper: The largest value, in the same units. Default: no bound.
        knots: Makes the values change in time, along straight lines between those at the knots. A
            number gives so many knots at equal distances, a tuple gives their times in the units of
            `duration`, and "steps" gives one at the end of each step. Default: constant in time.

    Example:
        >>> thickness = Parameters(start=2.0, lower=0.5, upper=5.0)
        >>> heating = Parameters(start=(0.0, 0.0), lower=0.0, knots=5)  # two heaters at five times
    """

    start: Numbers = 0.0
    lower: Numbers = -np.inf
    upper: Numbers = np.inf
    knots: Knots | None = field(default=None, kw_only=True)


@dataclass(frozen=True, kw_only=True)
class Shape(Parameters):
    """A part of a `PDE`'s design that moves the mesh: a free-form `boundary`, or a few `modes`.

    A model has at most one. Not collective. See docs/shapes.md.

    Args:
        start: With `modes`, their first coefficients: one for each, dimensionless if the modes are
            lengths. A free-form boundary starts from the mesh as it is. Default: 0.0.
        lower: With `modes`, the least coefficients. Without, a bound on the displacement in the
            mesh's units: one length, or one for each axis. `lower=(0, -1), upper=(0, 1)` lets only
            y change. Default: no bound.
        upper: The largest coefficients or displacement, in the same units. Default: no bound.
        knots: Times, in the units of `duration`. They are refused, since a shape cannot change in
            time. Default: none.
        modes: A NumPy function of the coordinates, (dimension, points), that returns one
            displacement for each coefficient a_k. A vertex x moves to `x + sum_k a_k modes(x)[k]`.
            With a `boundary` the modes hold there alone. Default: each vertex of the `boundary` is
            free.
        boundary: The name of the boundary that moves, or several, from the mesh or from `places`.
            It may be an interface between regions. The inside follows, and the rest of the outline
            stays. Default: the `modes` move every vertex.
        sliding: Boundaries or interfaces whose vertices move within them, such as mirror planes.
            They must follow the axes. Default: none.
        smoothing: The length over which a free-form boundary moves together, in the mesh's units.
            Shorten it for details far smaller than the boundary. Default: the boundary's radius,
            which is the root mean square distance of its points from their middle.

    Example:
        >>> hole = Shape(boundary="rim", sliding=("left", "bottom"))
        >>> taper = Shape(start=(0.0,), lower=-0.5, upper=0.5, modes=lambda x: [(0, x[0] * x[1])])
    """

    modes: Callable[..., Any] | None = None
    boundary: Name | tuple[Name, ...] | None = None
    sliding: tuple[Name, ...] = ()
    smoothing: Positive | None = None

    def validate(self) -> None:
        require(self.knots is None, "Shape: a shape cannot change in time, so it takes no knots.")
        require(
            self.boundary is not None or not self.sliding,
            "Shape: sliding needs a boundary that moves.",
        )
        if self.modes is not None:
            require(self.smoothing is None, "Shape: smoothing is for a boundary without modes.")
            return
        require(self.boundary not in (None, ()), "Shape: give the boundary that moves, or modes.")
        require(
            self.start == 0 and np.max(self.lower) <= 0 <= np.min(self.upper),
            "Shape: without modes it starts from the mesh as it is, so start is 0, and lower and"
            " upper lie on either side of 0.",
        )


@dataclass(frozen=True)
class Field(Settings):
    """A part of a `PDE`'s design with one variable for each cell or vertex of the finest mesh.

    Use it for a density, a source or a coefficient. Formulas see it after these steps, each of
    which is optional: the filter, the symmetry, the projection and the overhang filter.

    The settings from `least_member` on are rules of manufacture. All but `mirror` and `extrude`
    switch the projection on, and take the upper bound for solid. Not collective. See
    docs/models/pde.md and docs/manufacture.md.

    Args:
        start: The first values, in the units that the formulas give the field: a number, a NumPy
            function of the coordinates (dimension, points), or `Data`. Default: 0.0.
        lower: The least values, in the same units and forms. Default: no bound.
        upper: The largest values, in the same units and forms. Default: no bound.
        on: Where the variables lie: "cells" for a cellwise function, "vertices" for a continuous
            one. Default: "cells".
        radius: The filter's radius, in the mesh's units: formulas see the field averaged over this
            distance. It keeps checkerboards out of a density, for which take 1.5 cells or more.
            With 0 there is no filter, unless a least size chooses one. Default: 0.0.
        filter: How the average is taken. "cone" weighs neighbours by a weight that falls linearly
            to 0 at the radius. "helmholtz" solves `-radius^2 / 12 laplace(y) + y = x`, which is
            about as wide, and whose cost does not grow with the radius. Default: "cone".
        fixed: Names of regions or places, and the values that the variables keep there, in the
            field's units. Default: none.
        knots: Makes the field change in time, as for `Parameters`: a number of knots, their times
            in the units of `duration`, or "steps". Default: constant in time.
        projection: Whether to push the filtered values toward the bounds, so that the design ends
            black and white. True raises the sharpness through 1, 2, 4, 8, 20, 64 and 256, in seven
            stages of the run. A tuple gives your own, dimensionless, for each stage.
            Default: False.
        density: Whether the field is a share of material, to be cut to a part at the end of a run.
            Default: it is if it runs from about 0 to 1, or is projected.
        unfold: Names of flat boundaries in which the part's outline is mirrored, where the mesh is
            half of a symmetric body. Default: none.
        least_member: The least thickness of solid, in the mesh's units: two cells or more, or 0 for
            no rule. Each evaluation then solves the eroded design too. Default: 0.0.
        least_hole: The least width of void, in the mesh's units: two cells or more, or 0 for no
            rule. Each evaluation then solves the closed design too. Default: 0.0.
        print_direction: The direction in which a printer builds the part: an axis such as "z" or
            "-y", or a vector, in any units. Default: no limit on overhangs.
        overhang: The most that a printed wall may lean from that direction, in degrees from 10 to
            80. Default: 45.0.
        mirror: Planes of symmetry, each by an axis and its coordinate in the mesh's units:
            `{"x": 30.0}`. Default: none.
        extrude: The direction along which the field does not change: an axis, or a vector in any
            units. Default: none.
        etching: The depth by which edges move into the solid, in the mesh's units, as a random
            field or a distribution. Give a `radius` of three times its deviation or more.
            Default: none.

    Example:
        >>> density = Field(start=0.4, lower=0, upper=1, radius=0.06, projection=True)
        >>> density.sharpness
        (1.0, 2.0, 4.0, 8.0, 20.0, 64.0, 256.0)
        >>> source = Field(start=lambda x: x[0] * (1 - x[0]), on="vertices")
    """

    start: Profile = 0.0
    lower: Profile = -np.inf
    upper: Profile = np.inf
    on: Literal["cells", "vertices"] = "cells"
    radius: NonNegative = 0.0
    filter: Literal["cone", "helmholtz"] = "cone"
    fixed: dict[Name, float] = field(default_factory=dict)
    knots: Knots | None = field(default=None, kw_only=True)
    projection: bool | tuple[NonNegative, ...] = field(default=False, kw_only=True)
    density: bool | None = field(default=None, kw_only=True)
    unfold: tuple[Name, ...] = field(default=(), kw_only=True)
    least_member: NonNegative = field(default=0.0, kw_only=True)
    least_hole: NonNegative = field(default=0.0, kw_only=True)
    print_direction: str | tuple[Finite, ...] | None = field(default=None, kw_only=True)
    overhang: Angle = field(default=45.0, kw_only=True)
    mirror: dict[str, float] = field(default_factory=dict, kw_only=True)
    extrude: str | tuple[Finite, ...] | None = field(default=None, kw_only=True)
    etching: RandomField | Scalar | None = field(default=None, kw_only=True)

    def validate(self) -> None:
        require(
            self.print_direction is not None or self.overhang == Field.overhang,
            "Field: overhang needs the print_direction.",
        )
        require(
            all(isinstance(place, Real) for place in self.mirror.values()),
            f'Field: mirror={self.mirror!r} must give each axis a number, as in {{"x": 30.0}}.',
        )
        sized = self.least_member or self.least_hole
        require(
            self.filter == "cone" or not (sized or self.etching is not None),
            "Field: least sizes and etching rest on the cone filter, so leave out filter.",
        )
        if self.etching is not None:
            require(
                isinstance(self.etching, RandomField) or is_random(self.etching),
                f"Field: etching={self.etching!r} must be a random field or a distribution.",
            )
            require(
                self.radius or sized,
                "Field: etching moves the edges of a filtered field, so give a radius of three"
                " times its deviation or more.",
            )

    @property
    def sharpness(self) -> tuple[float, ...]:
        """The sharpness of the projection in each stage; empty without a projection."""
        if isinstance(self.projection, tuple) and self.projection:
            return self.projection
        rules = (self.least_member, self.least_hole, self.print_direction, self.etching)
        return _SHARPNESS if self.projection or any(rules) else ()

    @property
    def only_filtered(self) -> bool:
        """Whether no step follows the filter."""
        return not (self.sharpness or self.mirror or self.extrude)

    @property
    def etching_normals(self) -> int:
        """How many of a sample's normal numbers the etching takes."""
        if isinstance(self.etching, RandomField):
            return self.etching.terms
        return int(self.etching is not None)


@dataclass(frozen=True)
class Stages(Settings):
    """An input of a `PDE` that takes several values in turn along a run: a continuation.

    It leads the optimizer from an easy problem to the true one, as by raising a penalty. The stages
    share the budget equally. Not collective.

    Args:
        values: One for each stage, in the units that the formulas give the input. The last is the
            true problem's, and stays if the model has more stages.

    Example:
        >>> inputs = {"penalty": Stages((1, 2, 3))}
    """

    values: tuple[Finite, ...]

    def validate(self) -> None:
        require(self.values, "Stages: give at least one value.")
