"""Time averages of an ODE's solution as a model, with gradients that survive chaos."""

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pdeopt.core.arrays import Vector
from pdeopt.core.design_space import DesignSpace
from pdeopt.core.model import (
    HIGH,
    Constraint,
    Footprint,
    Gradients,
    Model,
    Outcome,
    Request,
    Solver,
)
from pdeopt.core.panels import Panel, Series
from pdeopt.core.sampling import Sample, Stream
from pdeopt.core.settings import NonNegative, Positive, Settings
from pdeopt.core.tolerances import usual_tolerances
from pdeopt.models.ode import adjoints
from pdeopt.models.ode.flow import Flow, Trajectory
from pdeopt.system.errors import SolveError, require, unknown
from pdeopt.uncertainty.distributions import Scalar, is_random, value_at

if TYPE_CHECKING:
    from mpi4py import MPI

_SAFE_REFINEMENT = 4
_ADJOINT_ROW_COST = 1.4
"""One adjoint vector's sweep, in trajectories."""


@dataclass(frozen=True)
class Equations(Settings):
    """What is averaged: see `TimeAverage`."""

    rhs: Callable[..., Any]
    integrand: Callable[..., Any]
    initial: tuple[Scalar, ...]
    parameters: dict[str, Scalar]
    bounds: dict[str, tuple[float, float]]
    state_names: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Averaging(Model):
    """The base of the models that average along the solution of an ODE.

    The low fidelity takes longer steps, and the ensemble adjoint, or the exact one if the high
    fidelity does. Not collective. See docs/models/lorenz.md.

    Args:
        design: The name of the parameter to optimize, or several: the design vector holds them in
            that order.
        bounds: Names of parameters and their (lower, upper), in their own units. Default: none.
        constraints: Names and functions like the integrand, whose averages must be at most 0. Their
            tolerances follow their sizes, as for a `Simulator`. Default: none.
        horizon: The time T that is averaged, in the equations' units of time. Default: 400.0.
        spin_up: The time that is dropped before it, in the same units. Default: 20.0.
        time_step: That of the classical Runge-Kutta method, which also integrates the outputs, in
            the same units. Default: 0.01.
        adjoint: What gives the gradient at high fidelity. "shadowing" and "ensemble" survive chaos.
            "exact" is the gradient of the computed average, which does not. Default: "shadowing".
        damping: The dimensionless weight that regularizes shadowing; 0 gives the plain method.
            Default: 2e-5.
        window: The length of the ensemble adjoint's windows, in units of time: about half the time
            in which errors grow e-fold. Default: 0.5.
        coarsening: The factor by which the low fidelity's time step is longer, at least 1.
            Default: 3.0.
    """

    design: tuple[str, ...] | str
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    constraints: dict[str, Callable[..., Any]] = field(default_factory=dict)
    horizon: Positive = 400.0
    spin_up: NonNegative = 20.0
    time_step: Positive = 0.01
    adjoint: Literal["shadowing", "ensemble", "exact"] = "shadowing"
    damping: NonNegative = 2e-5
    window: Positive = 0.5
    coarsening: Positive = 3.0

    @property
    @abstractmethod
    def equations(self) -> Equations:
        """The right-hand side, the integrand, the initial state, and the parameters with bounds."""

    @property
    def design_names(self) -> tuple[str, ...]:
        """The `design`, always as a tuple."""
        return (self.design,) if isinstance(self.design, str) else self.design

    def validate(self) -> None:
        equations, names = self.equations, self.design_names
        require(equations.initial, "initial must hold a number or a distribution for each state.")
        require(
            len(equations.state_names) in (0, len(equations.initial)),
            f"state_names must name all {len(equations.initial)} states.",
        )
        require(names and len(set(names)) == len(names), "design must name parameters, once each.")
        for name in (*names, *self.bounds):
            if name not in equations.parameters:
                raise unknown("parameter", name, equations.parameters)
        for name, value in equations.parameters.items():
            require(
                is_random(value) or (isinstance(value, int | float) and math.isfinite(value)),
                f"the parameter {name}={value!r} must be a finite number or a distribution.",
            )
        for name, pair in equations.bounds.items():
            require(np.shape(pair) == (2,), f"bounds[{name!r}] must be a pair (lower, upper).")
        for name in names:
            start = equations.parameters[name]
            require(not is_random(start), f"{name} is designed, so it must start at a number.")
            lower, upper = equations.bounds.get(name, (-math.inf, math.inf))
            require(
                lower <= value_at(start) <= upper,
                f"{name} starts at {start}, outside its bounds ({lower}, {upper}).",
            )
        require(self.coarsening >= 1, f"coarsening={self.coarsening} must be at least 1.")
        require(
            self.time_step <= self.horizon,
            f"time_step={self.time_step} is longer than horizon={self.horizon}.",
        )

    @property
    def costs(self) -> tuple[float, ...]:
        outputs = 1 + len(self.constraints)
        rows = outputs + (len(self.equations.initial) if self.adjoint == "shadowing" else 0)
        ratio = (1 + _ADJOINT_ROW_COST * outputs) / (1 + _ADJOINT_ROW_COST * rows)
        return 1.0, round(ratio / self.coarsening, 3)

    @property
    def gradients(self) -> Gradients:
        return "exact" if self.adjoint == "exact" else "estimate"

    def footprint(self) -> Footprint:
        size = len(self.equations.initial)
        steps = max(self.horizon, self.spin_up) / self.time_step
        blocks = steps / adjoints.SEGMENT_STEPS if self.adjoint == "shadowing" else 0
        return Footprint(size, 8.0 * (steps * size + 12 * blocks * (size + 1) ** 2))

    def build(self, comm: "MPI.Comm | None" = None) -> Solver:
        require(
            comm is None or comm.size == 1,
            "a trajectory runs on one rank at a time: use --ranks-per-solve 1.",
        )
        return AverageSolver(self)


@dataclass(frozen=True, kw_only=True)
class TimeAverage(Averaging):
    """Minimize the time average of `integrand(u, ...)` along `du/dt = rhs(u, ...)`.

    Both functions get the state, and by name those `parameters` that they ask for. They are plain
    NumPy formulas, which are traced, differentiated and compiled. Not collective. See
    docs/models/lorenz.md.

    Args:
        rhs: Returns the rate of change of each state.
        integrand: Returns the number to average.
        initial: For each state a number or a distribution, in its own units.
        parameters: Names and their values, in their own units. Those of the design start there, and
            the others may be distributions.
        state_names: What the pictures call the states. Default: u[0], u[1] and so on.

    Example:
        >>> from pdeopt.uncertainty import Normal
        >>> van_der_pol = TimeAverage(
        ...     rhs=lambda u, mu: [u[1], mu * (1 - u[0] ** 2) * u[1] - u[0]],
        ...     integrand=lambda u, mu: (u[1] ** 2 - 2) ** 2 - 8 * mu,
        ...     initial=(Normal(2.0, 0.1), 0.0),
        ...     parameters={"mu": 0.5},
        ...     design="mu",
        ...     bounds={"mu": (0.1, 3.0)},
        ... )
    """

    rhs: Callable[..., Any]
    integrand: Callable[..., Any]
    initial: tuple[Scalar, ...]
    parameters: dict[str, Scalar]
    state_names: tuple[str, ...] = ()

    @property
    def equations(self) -> Equations:
        return Equations(
            self.rhs, self.integrand, self.initial, self.parameters, self.bounds, self.state_names
        )


class AverageSolver(Solver):
    def __init__(self, model: Averaging) -> None:
        equations = model.equations
        names, size = list(equations.parameters), len(equations.initial)
        integrands = {f"the constraint {name}": each for name, each in model.constraints.items()}
        self.flow = Flow(
            equations.rhs, {"integrand": equations.integrand, **integrands}, size, names
        )
        self._model = model
        self._inputs = (*equations.initial, *equations.parameters.values())
        self._random = np.flatnonzero([is_random(scalar) for scalar in self._inputs])
        self._medians = np.array([value_at(scalar) for scalar in self._inputs])
        self._designed = [names.index(name) for name in model.design_names]
        self._state_names = equations.state_names or [f"u[{i}]" for i in range(size)]
        limits = [equations.bounds.get(name, (-np.inf, np.inf)) for name in model.design_names]
        self.space = DesignSpace.of(self._medians[size:][self._designed], *np.transpose(limits))
        self.random_size = self._random.size
        if model.constraints:
            tolerances = usual_tolerances(
                lambda design: self.trajectory(Request(design, Sample())).averages[1:],
                self.space,
                len(model.constraints),
            )
            pairs = zip(model.constraints, tolerances.tolist(), strict=True)
            self.constraints = tuple(Constraint(name, tolerance=each) for name, each in pairs)

    def trajectory(self, request: Request, horizon: float | None = None) -> Trajectory:
        """The request's solution after the spin-up."""
        model, inputs = self._model, self._medians.copy()
        for i, normal in zip(self._random, request.sample.normals(self.random_size), strict=True):
            inputs[i] = value_at(self._inputs[i], normal)
        state, starting = np.split(inputs, [self.flow.size])
        parameters = starting.copy()
        parameters[self._designed] = request.design
        dt = model.time_step * (1 if request.level == HIGH else model.coarsening)
        dt /= _SAFE_REFINEMENT if request.safe else 1
        if model.spin_up:
            # A spin-up that followed the design would lengthen the exact adjoint's horizon.
            early = starting if model.adjoint == "exact" else parameters
            state = self.flow.integrate(state, early, model.spin_up, dt).states[-1]
        return self.flow.integrate(state, parameters, horizon or model.horizon, dt)

    def evaluate(self, request: Request) -> Outcome:
        model, trajectory = self._model, self.trajectory(request)
        if not request.gradient:
            return Outcome(trajectory.averages)
        if model.adjoint == "exact":
            gradients = adjoints.discrete_adjoint(self.flow, trajectory)
        elif model.adjoint == "shadowing" and request.level == HIGH:
            gradients = adjoints.shadowing_adjoint(self.flow, trajectory, model.damping)
        else:
            gradients = adjoints.ensemble_adjoint(self.flow, trajectory, model.window)
        return Outcome(trajectory.averages, gradients[:, self._designed])

    def named_variables(self, design: Vector) -> dict[str, Any]:
        return dict(zip(self._model.design_names, design.tolist(), strict=True))

    def sketch(self, design: Vector) -> Panel:
        return self._attractor(design, steps=1000)

    def panels(self, design: Vector) -> list[Panel]:
        sweeps = (self._sweep(design, i) for i in range(min(design.size, 3)))
        return [self._attractor(design, steps=8000), *sweeps]

    def _attractor(self, design: Vector, steps: int) -> Panel:
        """The last state against the first, or against time if there is only one."""
        model, labels = self._model, self._state_names
        pairs = zip(model.design_names, design, strict=True)
        title = "Attractor at " + ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
        try:
            path = self.trajectory(Request(design, _shown(0)), steps * model.time_step)
        except SolveError:
            return Panel(f"{title}: diverged")
        x, x_label = path.states[:, 0], labels[0]
        if len(labels) == 1:
            x, x_label = np.linspace(0.0, path.horizon, len(x)), "time"
        curve = Series(x, path.states[:, -1], style="thin")
        return Panel(title, (curve,), x_label=x_label, y_label=labels[-1])

    def _sweep(self, design: Vector, i: int) -> Panel:
        """The objective along one variable, with the slopes that each fidelity's adjoint gives."""
        model, space = self._model, self.space
        reach = 1.0 if space.bounded else 0.5
        left, right = np.clip(
            design[i] + reach * space.span[i] * np.array([-1, 1]), space.lower[i], space.upper[i]
        )

        def at(x: float, number: int, level: int = HIGH, gradient: bool = False) -> Vector:
            moved = np.where(np.arange(design.size) == i, x, design)
            with suppress(SolveError):
                outcome = self.evaluate(Request(moved, _shown(number), level, gradient))
                slope = np.nan if outcome.gradients is None else outcome.gradients[0, i]
                return np.array([outcome.values[0], slope])
            return np.full(2, np.nan)

        def slopes(level: int, places: Vector, label: str) -> Series:
            values, rates = np.transpose([at(x, k, level, True) for k, x in enumerate(places)])
            arm = (right - left) / 30 * np.array([-1, 1, np.nan])
            heights = values[:, None] + np.outer(rates, arm)
            return Series((places[:, None] + arm).ravel(), heights.ravel(), label)

        grid, places = np.linspace(left, right, 100), np.linspace(left, right, 14)[1:-1]
        low = "exact" if model.adjoint == "exact" else "ensemble"
        series = (
            Series(grid, np.array([at(x, k)[0] for k, x in enumerate(grid)]), "objective", "thin"),
            slopes(HIGH, places[::2], f"slope, {model.adjoint} adjoint"),
            slopes(HIGH + 1, places[1::2], f"slope, coarse {low} adjoint"),
            Series(design[i : i + 1], at(design[i], 0)[:1], "design", "points"),
        )
        name = model.design_names[i]
        return Panel(f"Objective against {name}", series, x_label=name, y_label="time average")


def _shown(number: int) -> Sample:
    return Sample(number, Stream(purpose="judge"))
