"""An ODE's Runge-Kutta steps and their adjoint, compiled by Numba and kept on disk."""

import inspect
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from pdeopt.core.arrays import Array, Matrix, Vector
from pdeopt.models.ode.tracing import FUNCTIONS, Symbol, Tape, code_of
from pdeopt.system.caches import cache_entry, digest
from pdeopt.system.errors import InputError, SolveError, require
from pdeopt.system.resources import processor
from pdeopt.system.words import counted

# Numba compiles again if the source's time changes, as a fraction of a second does in an image.
_STAMP = 1_000_000_000

_SOURCE = """\
import numpy as np
from numba import njit


@njit("void(f8[:, ::1], f8[::1], f8, f8[::1])", cache=True, error_model="numpy")
def integrate(states, parameters, dt, integrals):
    for i in range(len(states) - 1):
        {step}


@njit("void(f8[:, ::1], f8[::1], f8, i8, f8[:, :, ::1])", cache=True, error_model="numpy")
def pull_back(states, parameters, dt, steps, adjoints):
    for w in range(len(adjoints)):
        for i in range(min((w + 1) * steps, len(states) - 1) - 1, w * steps - 1, -1):
            {stages}
            for r in range(adjoints.shape[1]):
                {reverse}
"""


class Trajectory(NamedTuple):
    """`states` (steps + 1, n) at intervals of `dt`, and the time `averages` of the integrands."""

    states: Matrix
    parameters: Vector
    dt: float
    averages: Vector

    @property
    def steps(self) -> int:
        return len(self.states) - 1

    @property
    def horizon(self) -> float:
        return self.steps * self.dt


class Derivatives(NamedTuple):
    """For each window and row, by its first state (n), by the parameters, and by log(dt)."""

    state: Array
    parameters: Array
    stretch: Matrix


class Flow:
    """du/dt = rhs(u) for `size` states by classical Runge-Kutta, which also integrates outputs.

    Each function gets the state, and as keywords those of the `parameters` that it names.
    """

    def __init__(
        self,
        rhs: Callable[..., Any],
        integrands: Mapping[str, Callable[..., Any]],
        size: int,
        parameters: Sequence[str],
    ) -> None:
        self.size, self.outputs = size, len(integrands)
        self._kernels = _compiled(_source(rhs, integrands, size, parameters))

    def integrate(
        self, start: Vector, parameters: Vector, duration: float, dt: float
    ) -> Trajectory:
        """The step is shortened to divide the duration, which must be positive."""
        steps = step_count(duration, dt)
        states, integrals = np.empty((steps + 1, self.size)), np.zeros(self.outputs)
        states[0], dt = start, duration / steps
        self._kernels.integrate(states, parameters, dt, integrals)
        if not np.isfinite(states[-1]).all():
            time = dt * np.argmin(np.isfinite(states).all(axis=1))
            raise SolveError(
                f"the trajectory diverged after a time of {time:.4g}, with a step of {dt:.4g}."
                " Use a smaller time_step, or bounds within which the solution stays finite."
            )
        return Trajectory(states, parameters, dt, integrals / duration)

    def pull_back(self, trajectory: Trajectory, steps: int, seeds: Matrix) -> Derivatives:
        """Run the discrete adjoint backward over each window of `steps` steps, on its own.

        A row of `seeds` (rows, n + outputs) weighs the window's last state and its integrals.
        """
        seeded = self.size + self.outputs
        windows = -(-trajectory.steps // steps)
        adjoints = np.zeros((windows, len(seeds), seeded + trajectory.parameters.size + 1))
        adjoints[..., :seeded] = seeds
        states, parameters, dt, _ = trajectory
        self._kernels.pull_back(states, parameters, dt, steps, adjoints)
        return Derivatives(
            adjoints[..., : self.size], adjoints[..., seeded:-1], dt * adjoints[..., -1]
        )


def step_count(duration: float, dt: float) -> int:
    return max(1, int(np.ceil(duration / dt - 1e-9)))


def _source(
    rhs: Callable[..., Any],
    integrands: Mapping[str, Callable[..., Any]],
    size: int,
    names: Sequence[str],
) -> str:
    """A module with one step and its adjoint written out, so that both run in registers."""
    tape = Tape()
    u = tape.inputs(f"states[i, {j}]" for j in range(size))
    parameters = tape.inputs(f"parameters[{j}]" for j in range(len(names)))
    dt = tape.record("dt")
    given = dict(zip(names, parameters, strict=True))

    def rates(state: np.ndarray) -> np.ndarray:
        outputs = (_trace(name, each, state, given, 1) for name, each in integrands.items())
        return np.concatenate([_trace("rhs", rhs, state, given, size), *outputs])

    k1 = rates(u)
    k2 = rates(u + k1[:size] * (0.5 * dt))
    k3 = rates(u + k2[:size] * (0.5 * dt))
    k4 = rates(u + k3[:size] * dt)
    change = (k1 + 2 * (k2 + k3) + k4) * (dt / 6)
    results = [*(u + change[:size]), *change[size:]]
    targets = [f"states[i + 1, {j}] =" for j in range(size)]
    targets += [f"integrals[{j}] +=" for j in range(len(integrands))]
    step = _assignments(tape, targets, results)

    seeds = tape.inputs(f"adjoints[w, r, {j}]" for j in range(len(results)))
    derivatives = tape.pull_back(results, list(seeds), [*u, *parameters, dt])
    targets = [f"adjoints[w, r, {j}] =" for j in range(size)]
    targets += [f"adjoints[w, r, {len(results) + j}] +=" for j in range(len(names) + 1)]
    backward, shared = _assignments(tape, targets, derivatives), set(step)
    return _SOURCE.format(
        step=f"\n{' ' * 8}".join(step),
        stages=f"\n{' ' * 12}".join(line for line in backward if line in shared),
        reverse=f"\n{' ' * 16}".join(line for line in backward if line not in shared),
    )


def _assignments(tape: Tape, targets: list[str], values: list[Any]) -> list[str]:
    pairs = zip(targets, values, strict=True)
    return [*tape.lines(values), *(f"{target} {code_of(value)}" for target, value in pairs)]


def _trace(
    name: str, function: Callable[..., Any], state: np.ndarray, given: dict[str, Any], size: int
) -> np.ndarray:
    try:
        wanted = inspect.signature(function).parameters
        takes_all = any(each.kind is each.VAR_KEYWORD for each in wanted.values())
        keywords = {key: value for key, value in given.items() if takes_all or key in wanted}
        values = np.array(function(state.copy(), **keywords), dtype=object).ravel()
        values[:] = [each if isinstance(each, Symbol) else float(each) for each in values]
        list(map(code_of, values))  # refuses a NaN here, where the function can be named
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"{name} cannot be compiled: {error}. It gets {counted(state.size, 'state')} and, by"
            f" name, any of the parameters {', '.join(given)}. It may use arithmetic, abs and"
            f" NumPy's {', '.join(FUNCTIONS)}, but no math module, comparison or array of floats to"
            " fill (return a list, or fill np.zeros_like(u))."
        ) from None
    require(
        values.size == size,
        f"{name} returned {counted(values.size, 'value')}, and must return {size}.",
    )
    return values


@cache
def _compiled(source: str) -> ModuleType:
    """Of many ranks and runs, one compiles and the others load."""
    import numba

    name = f"pdeopt_ode_{digest(source)}.py"

    def build(folder: Path) -> None:
        (folder / name).write_text(source)
        os.utime(folder / name, (_STAMP, _STAMP))
        _imported(folder / name)

    # Numba must keep its code beside the source, where it is part of the entry.
    chosen, numba.config.CACHE_DIR = numba.config.CACHE_DIR, ""  # type: ignore[attr-defined]
    try:
        key = repr([source, numba.__version__, sys.version, processor()])
        return _imported(cache_entry(key, build) / name)
    finally:
        numba.config.CACHE_DIR = chosen  # type: ignore[attr-defined]


def _imported(path: Path) -> ModuleType:
    """Not by `import`, which would add its bytecode to the entry."""
    module = sys.modules[path.stem] = ModuleType(path.stem)
    exec(compile(path.read_text(), path, "exec"), vars(module))
    return module
