"""Active STARS (Hall): STARS along the few directions that matter, given or learnt on the way."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy.linalg import orth

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.panels import Panel
from pdeopt.core.settings import Count, Finite, Fraction
from pdeopt.optimizers.stars.probes import LONGEST_PROBE, measure_gradient
from pdeopt.optimizers.stars.stars import STARS, STARSState
from pdeopt.surrogates.active_subspace import ActiveSubspace, Fit, fitted_gradients, least_points
from pdeopt.surrogates.regression import QuadraticFit, quadratic_terms
from pdeopt.system.errors import require
from pdeopt.system.words import counted

if TYPE_CHECKING:
    from pdeopt.core.evaluator import Evaluator
    from pdeopt.core.problem import Problem

logger = logging.getLogger(__name__)

# The coefficients grow as their square, and the fit as the sixth power.
_MOST_QUADRATIC_VARIABLES = 50
_SWEEPS_KEPT = 6  # older gradients belong to designs left behind
_POINTS_SHOWN = 200  # enough for the summary plot, and few for the checkpoint
# Of a step on the surrogate, in extents of its data: a guard against flat fits.
_MOST_EXTRAPOLATION = 100.0
_FITTED_SHARE = 0.95  # of the eigenvalues' sum; the rest is taken for the fit's error
_MOST_DOUBLINGS = 4  # of a spell in all variables, so that a subspace is tried again
_SWEEP_PROBE = 4  # in the paper's mu; longer, for one probe must give each slope
_CENTRAL_GAIN = 1.5  # central probes cost double, so they must be this much longer
_FAINT_ERRORS = 5  # a gradient within so many of its errors is faint
_MOST_SIGNAL_TO_NOISE = 300  # so that one exact gradient does not hide all others
_CHORD_OF_STEP = 0.2  # of the step 1 / L_1: long enough to show curvature
_STALL_FACTOR = 20  # a cycle that gains so many times less than the last has stalled
_CRAWL = 0.5  # where surrogates fit, each cycle leaves the next less than this share of its gain
_SIGNIFICANT = 2  # deviations of the noise that a change must exceed
_OVERSAMPLING = 1.5  # chords for each coefficient, so that a misfit shows
_NONQUADRATIC_SHARE = 1e-2  # of a change, that a quadratic may leave unexplained
_BACKTRACKING = (1.0, 0.3, 0.1)  # shares of the surrogate's step; few, since each costs a value
_CHORD_GROWTH = 4.0  # while the function stays quadratic


@dataclass(kw_only=True)
class ActiveSTARSState(STARSState):
    """The run goes in cycles: choose the directions, step along them, step on the surrogate."""

    steps_left: int = 0
    moves: int = 0
    chord: float = 0.0
    """The least length of a probe: the surrogate's curvature needs longer ones than a slope."""
    trusted: float = 0.0
    """The length over which the function has proved quadratic, to within its noise."""
    faint: bool = False
    """Whether short probes would have lost the last gradient in the noise."""
    chords: Matrix | None = None
    """This cycle's evaluations: the scaled design, the offset from it, and the change in value."""
    seen: Matrix | None = None
    """Scaled designs with their values, for the fits and the summary plot."""
    gradients: Matrix | None = None
    """The rows that gave the present subspace."""
    expected: float = math.nan
    """The value that this cycle must get below to count as progress."""
    cycle_value: float = math.nan
    cycle_gain: float = math.nan
    setbacks: int = 0


@dataclass(frozen=True, kw_only=True)
class ActiveSTARS(STARS[ActiveSTARSState]):
    """STARS in an active subspace that it learns itself, or in all variables if there is none.

    An *active subspace* holds the few directions along which the objective changes most. The method
    goes in cycles: choose the directions, step along them, and step on a quadratic fit. It takes at
    most 2,000 variables. Not collective. See docs/methods/stars.md.

    Args:
        subspace: The directions, as the columns of an (n, j) array in the units of the free
            variables, or of a basis's coefficients. Default: learnt.
        fit: Where the gradients that give the subspace come from. "sweeps" probe every variable
            once a cycle. "quadratic", "linear", "local-linear" and "gaussian-process" are fits to
            the iterates, of which all but "linear" take at most 50 variables. Default: "sweeps";
            "quadratic" if `published`.
        dimension: The number of directions. Default: by `share`.
        share: The share of the eigenvalues' sum that the subspace holds. Default: 0.95 for a fit;
            for sweeps, the directions that stand above their error.
        learn_after: The number of steps before the first fit. Default: as soon as there are enough
            values.
        retrain: The number of steps between two fits. Default: twice the number of variables.
        surrogate: Whether each cycle ends with a step to the minimum of a quadratic fit.
            Default: it does, unless `published`.
        line_search: False keeps the method to the paper's step. True is refused. Default: it
            searches lines in all variables whenever the subspace stops paying.

    Example:
        >>> from pdeopt import minimize
        >>> found = minimize(lambda x: (x.sum() - 5) ** 2, np.zeros(20), ActiveSTARS(), budget=100)
        >>> round(float(found.x.sum()), 2)
        5.0
    """

    subspace: tuple[tuple[Finite, ...], ...] | None = None
    fit: Literal["sweeps"] | Fit | None = None
    dimension: Count | None = None
    share: Fraction | None = None
    learn_after: Count | None = None
    retrain: Count | None = None
    surrogate: bool | None = None

    name = "active-stars"
    max_variables = 2000

    def for_problem(self, problem: Problem) -> ActiveSTARS:
        fit = self.fit or ("quadratic" if self.published else "sweeps")
        return replace(
            self,
            fit=fit,
            share=self.share or (None if fit == "sweeps" else _FITTED_SHARE),
            retrain=self.retrain or 2 * problem.space.size,
            surrogate=not self.published if self.surrogate is None else self.surrogate,
        )

    def check(self, problem: Problem) -> None:
        super().check(problem)
        size = problem.space.size
        require(
            (self.dimension or 1) <= size,
            f"dimension={self.dimension} exceeds {counted(size, 'variable')}.",
        )
        if self.subspace is not None:
            rows = self.subspace
            require(
                len(rows) == size and len(set(map(len, rows))) == 1 and np.any(rows),
                f"subspace must hold directions as columns, with a row for each of the {size} free"
                " variables, and not all zero.",
            )
        require(
            self.subspace or self.fit in ("sweeps", "linear") or size <= _MOST_QUADRATIC_VARIABLES,
            f"a {self.fit} fit takes at most {_MOST_QUADRATIC_VARIABLES} variables, not {size}. Use"
            " fit='sweeps', or give a design field fewer with basis=CosineBasis().",
        )

    def start(self, problem: Problem) -> ActiveSTARSState:
        state = self._first_state(problem, ActiveSTARSState)
        if self.subspace is not None:
            state.basis = orth(np.array(self.subspace) / state.scale[:, None])
        return state

    def diagnostics(self, state: ActiveSTARSState, problem: Problem) -> list[Panel]:
        if state.gradients is None or state.seen is None:
            return []
        seen = state.seen
        return ActiveSubspace.from_gradients(state.gradients, seen[:, :-1], seen[:, -1]).panels()

    def _move(self, state: ActiveSTARSState, evaluator: Evaluator) -> None:
        """Algorithm 3 of the paper, with its last two phases repeated."""
        if state.steps_left:
            state.steps_left, state.moves = state.steps_left - 1, state.moves + 1
            if self._falls_back_on_lines(state):
                self._search_lines(state, evaluator)
            else:
                super()._move(state, evaluator)
        elif state.chords is not None:
            self._step_on_surrogate(state, evaluator)
            state.chords = None
        else:
            before = state.dimension
            if self.subspace is not None:
                state.steps_left, state.chord = self._steps_to_fit(state.dimension), state.trusted
            elif self.fit == "sweeps":
                self._learn_by_sweep(state, evaluator)
            else:
                self._learn_by_fit(state)
            if state.dimension != before:
                logger.info(
                    "searches %d of %d directions, after %d cycles of too little gain",
                    state.dimension,
                    state.design.size,
                    state.setbacks,
                )
            state.chords = None
            self._move(state, evaluator)

    def _learn_by_sweep(self, state: ActiveSTARSState, evaluator: Evaluator) -> None:
        """Add one gradient to the latest few; or go on in all variables, if those did better."""
        size = state.design.size
        if not math.isnan(state.expected):
            behind, state.expected = state.objective >= state.expected, math.nan
            # A constraint's wall is the one active direction, and the gain lies along it.
            walled = state.outer is not None and state.outer["multipliers"].any()
            gain = state.cycle_value - state.objective
            crawls = self.surrogate and not self.dimension and gain > _CRAWL * state.cycle_gain
            state.cycle_gain = gain
            state.setbacks = state.setbacks + 1 if behind or walled or crawls else 0
            if state.setbacks > 1:
                plain = (size + 4) * 2 ** min(state.setbacks - 1, _MOST_DOUBLINGS) // self.batch
                state.basis, state.steps_left, state.chord = None, max(plain, 1), 0.0
                return
        around, state.cycle_value = self._neighbourhood(state, evaluator), state.objective
        short = _SWEEP_PROBE * super()._smoothing(state, 1)
        long = min(state.trusted, 2 * LONGEST_PROBE)
        central = state.faint and long > _CENTRAL_GAIN * short
        gradient = measure_gradient(around, state.objective, long if central else short, central)
        at_bound = np.where(gradient > 0, around.lower, around.upper) == 0
        gradient[at_bound] = 0.0
        steepness = math.hypot(*gradient)
        norm_error = math.sqrt(2 * size) * self._deviation(state)
        state.faint = steepness < _FAINT_ERRORS * norm_error / short
        # Gradients shrink by orders on the way down, so each counts in units of its own error.
        error = norm_error / (long if central else short)
        rows = np.vstack([*([] if state.gradients is None else state.gradients), gradient])
        rows[-1] /= max(error, steepness / _MOST_SIGNAL_TO_NOISE)
        state.gradients = rows[-max(_SWEEPS_KEPT, self.dimension or 0) :] * ~at_bound
        self._choose_basis(state, 0)
        shortest = min(_CHORD_OF_STEP * steepness / state.lipschitz, state.radius)
        state.chord = max(shortest, state.trusted) if self.surrogate else 0.0
        if state.basis is not None:
            state.basis[at_bound] = 0.0
        state.steps_left = self._steps_to_fit(state.dimension)
        plain_steps = state.steps_left * self.batch + size / 2
        plain_gain = plain_steps * steepness * (steepness / (4 * state.lipschitz * (size + 4)))
        state.expected = state.objective - max(
            plain_gain / 2, _SIGNIFICANT * self._deviation(state)
        )

    def _learn_by_fit(self, state: ActiveSTARSState) -> None:
        """Fit the iterates, once there are enough. Each cycle that stalls adds a direction."""
        assert self.fit not in (None, "sweeps") and self.retrain and state.seen is not None
        missing = (least_points(self.fit, state.design.size) - len(state.seen)) / (self.batch + 1)
        wait = self.learn_after - state.moves if self.learn_after else math.ceil(missing)
        if wait > 0:
            state.steps_left = wait
            return
        noise = self._deviation(state)
        state.setbacks += bool(state.objective >= state.expected)
        state.gradients = fitted_gradients(state.seen[:, :-1], state.seen[:, -1], self.fit, noise)
        self._choose_basis(state, state.setbacks)
        state.steps_left = self.retrain
        # Stalled: a cycle gains under a twentieth of the one before, or nothing clear.
        gain = np.nan_to_num(state.cycle_value - state.objective)
        state.expected = state.objective - max(gain / _STALL_FACTOR, _SIGNIFICANT * noise)
        state.cycle_value = state.objective

    def _choose_basis(self, state: ActiveSTARSState, extra: int) -> None:
        assert state.gradients is not None
        subspace = ActiveSubspace.from_gradients(state.gradients)
        above_error = max(1, int(np.sum(subspace.eigenvalues * len(state.gradients) > 2)))
        dimension = subspace.dimension(self.share) if self.share else above_error
        dimension = self.dimension or dimension + extra
        everything = dimension >= state.design.size or not subspace.eigenvalues.any()
        if everything or (extra and dimension > subspace.eigenvalues.size):
            state.basis = None
        else:
            state.basis = np.ascontiguousarray(subspace.basis(dimension))

    def _spell_is_over(self, state: ActiveSTARSState, steps: int) -> bool:
        if self._falls_back_on_lines(state):
            return not state.bends and steps > 2 * state.design.size
        return steps > state.design.size and not state.steps_left and state.chords is None

    def _falls_back_on_lines(self, state: ActiveSTARSState) -> bool:
        lost = state.basis is None and state.setbacks > 1 and self.fit == "sweeps"
        return lost and not (self.published or self.line_search is False)

    def _follow_update(self, state: ActiveSTARSState, merit: float, move: Vector) -> None:
        super()._follow_update(state, merit, move)
        state.cycle_value = math.nan
        if state.seen is None:
            state.seen = np.append(state.design / state.scale, merit)[None]

    def _smoothing(self, state: ActiveSTARSState, j: int) -> float:
        return max(super()._smoothing(state, j), state.chord / j**0.5)

    def _steps_to_fit(self, dimension: int) -> int:
        """Enough steps that their chords fix a quadratic, with half as many again to spare."""
        return 1 + math.ceil(_OVERSAMPLING * (quadratic_terms(dimension) - 1) / (self.batch + 1))

    def _step_on_surrogate(self, state: ActiveSTARSState, evaluator: Evaluator) -> None:
        """Fit a quadratic in the active variables to the cycle's chords, and try its minimum."""
        assert state.chords is not None
        if len(state.chords) < quadratic_terms(state.dimension) - 1:
            return
        basis = np.eye(state.design.size) if state.basis is None else state.basis
        starts, offsets = np.split(state.chords[:, :-1], 2, axis=1)
        starts, offsets = (starts - state.design / state.scale) @ basis, offsets @ basis
        changes, noise = state.chords[:, -1], self._deviation(state)
        lengths = np.linalg.norm(offsets, axis=1)
        # A chord errs by the noise, and by a share of its rise for what is not quadratic.
        errors = (
            noise + _NONQUADRATIC_SHARE * np.abs(changes).sum() / (lengths.sum() or 1.0) * lengths
        )
        fit = QuadraticFit.of_changes(starts, starts + offsets, changes, errors)
        step = basis @ fit.descent(np.zeros(state.dimension))
        reach = _MOST_EXTRAPOLATION * np.linalg.norm(starts + offsets, axis=1).max()
        step *= min(1.0, reach / (np.linalg.norm(step) or 1.0))
        around, before = self._neighbourhood(state, evaluator), state.objective
        for share in _BACKTRACKING:
            trial = np.clip(share * step, around.lower, around.upper)
            value = float(around.values(trial[None])[0])
            if value < state.objective - noise:
                self._take(state, evaluator.problem, trial, value)
                break
        if not self.published and (state.chord or self.subspace):
            misfit = np.std(changes - np.sum(fit.gradient(starts + offsets / 2) * offsets, axis=1))
            allowed = _SIGNIFICANT * noise + _NONQUADRATIC_SHARE * (before - state.objective)
            # What a quadratic leaves out grows as the cube of the length.
            factor = _CHORD_GROWTH if misfit <= allowed else float(allowed / misfit) ** (1 / 3) / 2
            length = factor * max(state.chord, float(np.median(lengths)))
            state.trusted = min(length, LONGEST_PROBE * math.sqrt(state.design.size))

    def _evaluate_start(self, state: ActiveSTARSState, evaluator: Evaluator) -> None:
        # Values on other samples do not compare.
        state.seen = state.chords = None
        state.expected = state.cycle_value = math.nan
        super()._evaluate_start(state, evaluator)

    def _values(self, state: ActiveSTARSState, evaluator: Evaluator, offsets: Matrix) -> Vector:
        values = super()._values(state, evaluator, offsets)
        good, here = np.isfinite(values), state.design / state.scale
        if not good.all():
            state.trusted, state.chord = state.trusted / 2, state.chord / 2
        most = _POINTS_SHOWN
        if self.fit not in (None, "sweeps"):
            most += 3 * least_points(self.fit, here.size)
        seen = _joined(state.seen, np.column_stack([here + offsets, values])[good])
        # The first points stay, as they alone spread over all variables.
        state.seen = np.delete(seen, np.s_[most // 2 : -most // 2], axis=0)
        fits = self.surrogate and state.dimension <= _MOST_QUADRATIC_VARIABLES
        if fits and math.isfinite(state.objective):
            starts = np.broadcast_to(here, offsets.shape)
            chords = np.column_stack([starts, offsets, values - state.objective])[good]
            state.chords = _joined(state.chords, chords)[-4 * quadratic_terms(state.dimension) :]
        return values


def _joined(rows: Matrix | None, more: Matrix) -> Matrix:
    return more if rows is None else np.vstack([rows, more])
