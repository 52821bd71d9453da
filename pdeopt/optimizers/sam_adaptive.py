"""SAM's default iteration, which measures the noise and lets values correct biased gradients.

The gradients' evidence is precise but may be biased; that of the values is true but noisy. So
wherever both speak of the same change, the gradients are believed as far as the values allow.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pdeopt.arrays import Matrix, Vector
from pdeopt.optimizers.arnoldi import ArnoldiSamples, arnoldi_sampling
from pdeopt.optimizers.sam_data import Observer, Point
from pdeopt.optimizers.trust_region import trust_region_step

if TYPE_CHECKING:
    from pdeopt.optimizers.sam import SAM, SAMState

_SIGNIFICANT = 3.0
"""Standard errors beyond which a difference is not put down to noise."""
_SIGNAL = 8.0
"""The change at a sample that its radius aims for, over the noise."""
_NEAREST = 0.05
"""The least sample radius, over the length of a step."""
_ROUND_OFF = 1e-14


@dataclass(frozen=True)
class Quadratic:
    """A model with `eigenvalues` along the rows of `vectors`, and `curvature` in all other ways."""

    gradient: Vector
    vectors: Matrix
    eigenvalues: Vector
    curvature: float

    def decrease(self, step: Vector) -> float:
        y = self.vectors @ step
        rest = step - y @ self.vectors
        bend = self.eigenvalues @ y**2 + self.curvature * (rest @ rest)
        return -float(self.gradient @ step + 0.5 * bend)


def adaptive_step(method: SAM, state: SAMState, observer: Observer) -> None:
    """One iteration: sample, model, step, and judge the step on fresh samples."""
    x, noisy = state.centre, observer.problem.random
    if not state.trust_radius:
        state.trust_radius = state.reach = method.step or observer.length / 10
        for _ in range(0 if observer.common else 2):
            _measure_noise(state, observer, *observer.observe(x))
    if noisy and not (state.gradient * observer.free(x, state.gradient)).any():
        state.pause(*observer.observe(x))
        return
    if _offset_is_due(method, state, observer):
        _measure_offset(state, observer)

    model = _model(method, state, observer)
    norm = float(np.linalg.norm(model.gradient * observer.free(x, model.gradient)))
    state.first_norm, state.eigenvalues = state.first_norm or norm, model.eigenvalues
    tolerance = (0.0 if noisy else 1e-10) if method.tolerance is None else method.tolerance
    if state.converges(norm, tolerance * state.first_norm if tolerance or not noisy else -1.0):
        return

    target = _minimize(model, x, state.trust_radius, observer)
    trial, *again = observer.observe(target, *[x] * noisy)
    before = state.at_centre()
    if again and again[0].ok:
        _measure_noise(state, observer, before := again[0])
    decrease, error = _decrease(method, state, observer, before, trial)
    predicted = model.decrease(target - x)
    ratio = (decrease + error) / (predicted + error) if trial.ok and predicted > 0 else -1.0

    length = float(np.linalg.norm(target - x))
    if ratio < 0.1:
        state.trust_radius = min(state.trust_radius, length or math.inf) / (2 if noisy else 3)
    elif ratio > 0.6 and length > 0.8 * state.trust_radius:
        state.trust_radius *= 2
    state.reach = min(state.trust_radius, 2 * length or math.inf)
    state.rejected = not ratio > 0
    if not state.rejected:
        state.last_step = target - x
        state.move_to(trial)
    # Once no step stands out from the noise, the iterates scatter, and their mean is better.
    clear = not noisy or decrease > _SIGNIFICANT * error
    state.averaged = 1 if clear else state.averaged + 1
    weight = 4 / (state.averaged + 3)
    average = observer.clip((1 - weight) * state.design / observer.scale + weight * state.centre)
    state.design = average * observer.scale
    state.log["ratio"] = ratio


def _model(method: SAM, state: SAMState, observer: Observer) -> Quadratic:
    """Sample along the last step, the gradient and Arnoldi's directions from there."""
    x, offset = state.centre, state.offset * observer.scale
    gradient = state.gradient - offset
    free = observer.free(x, gradient)
    known, corrects = (state.objective, state.gradient), observer.source != "mixed"
    if not corrects:
        known = observer.near(x, state.numbers)
    if math.isnan(known[0]) or not (gradient * free).any():
        return Quadratic(gradient, np.zeros((0, x.size)), np.zeros(0), 0.0)
    value_noise, gradient_noise = (0.0, 0.0) if observer.common else state.noise
    sampled = arnoldi_sampling(
        lambda point: observer.near(point, state.numbers),
        x,
        count := method.directions(observer.problem),
        method.radius or _radii(method, state, count, value_noise, gradient_noise),
        bounds=observer.bounds,
        known=known,
        directions=[state.last_step, -gradient]
        if count > 1 and state.last_step.any()
        else [-gradient],
        free=free,
    )
    steps, changes = sampled.points[1:] - x, sampled.gradients[1:] - known[1]
    if not len(steps):
        return Quadratic(gradient, sampled.basis, sampled.eigenvalues, 0.0)
    lengths = np.linalg.norm(steps, axis=1)
    state.stiffness = np.linalg.norm(changes, axis=1) / lengths
    vectors, eigenvalues = sampled.eigenvectors, _clear_curvatures(sampled, gradient_noise)
    if gradient_noise and corrects:  # the step average, carried back to the centre
        shift = vectors @ steps.sum(axis=0)
        gradient = gradient + (changes.sum(axis=0) - eigenvalues * shift @ vectors) / len(
            sampled.values
        )
    if corrects:
        # By the trapezoidal rule, gradients predict each rise; what the values deny is bias.
        rises = np.einsum("ij,ij->i", steps, changes) / 2 + steps @ (known[1] - offset)
        excess = rises - (sampled.values[1:] - known[0])
        allowed = _ROUND_OFF * abs(known[0]) + _SIGNIFICANT * np.hypot(
            math.sqrt(2) * value_noise, gradient_noise * lengths
        )
        if method.directional:
            bends = (sampled.steps @ sampled.rotation.T) ** 2 @ sampled.eigenvalues / 2
            gradient = sampled.slopes(sampled.values[1:] - known[0] - bends) @ vectors
        else:
            gradient = (
                gradient - sampled.slopes(excess - np.clip(excess, -allowed, allowed)) @ vectors
            )
    rank = method.rank
    return Quadratic(
        gradient, vectors[:rank], eigenvalues[:rank], float(np.abs(eigenvalues).mean())
    )


def _radii(
    method: SAM, state: SAMState, count: int, value_noise: float, gradient_noise: float
) -> Vector:
    """For each sample, the distance at which the last curvatures would stand out from the noise."""
    stiffness = np.full(count, np.linalg.norm(state.gradient) / state.trust_radius)
    known = state.stiffness[:count]
    stiffness[: known.size] = known
    stiffness = np.maximum(stiffness, 1e-100)
    wanted = _SIGNAL * gradient_noise * math.sqrt(state.centre.size) / stiffness
    if method.directional:
        wanted = np.maximum(wanted, np.sqrt(2 * _SIGNAL * value_noise / stiffness))
    least = max(_NEAREST * state.reach, 1e-9 * float(np.linalg.norm(state.centre)))
    return np.maximum(np.minimum(wanted, state.trust_radius), least)


def _clear_curvatures(sampled: ArnoldiSamples, gradient_noise: float) -> Vector:
    """Under noise an eigenvalue's sign is not trusted, nor a size below its own error."""
    if not gradient_noise:
        return sampled.eigenvalues
    errors = gradient_noise * np.sqrt(sampled.rotation**2 @ (1.5 / np.diag(sampled.steps) ** 2))
    return np.maximum(np.abs(sampled.eigenvalues), errors)


def _minimize(model: Quadratic, x: Vector, radius: float, observer: Observer) -> Vector:
    """The exact step in the eigenvectors and the rest of the gradient, projected on the bounds."""
    gradient = model.gradient * observer.free(x, model.gradient)
    slopes, vectors, eigenvalues = model.vectors @ gradient, model.vectors, model.eigenvalues
    rest = gradient - slopes @ vectors
    norm = np.linalg.norm(rest)
    if norm > 1e-10 * np.linalg.norm(gradient):
        slopes, eigenvalues = np.append(slopes, norm), np.append(eigenvalues, model.curvature)
        vectors = np.vstack([vectors, rest / norm])
    best, most = x, 0.0
    for _ in range(30):  # a projection can spoil a long step, so shorter ones are tried
        step = trust_region_step(slopes, eigenvalues, radius) @ vectors
        target = observer.clip(x + step)
        decrease = model.decrease(target - x)
        if decrease > most:
            best, most = target, decrease
        if most > decrease > 0 or (most > 0 and np.array_equal(target, x + step)):
            break
        radius = float(np.linalg.norm(step)) / 2
        if not radius:
            break
    return best


def _decrease(
    method: SAM, state: SAMState, observer: Observer, before: Point, after: Point
) -> tuple[float, float]:
    """How much a step gained, and the standard error of that."""
    if not after.ok:
        return -math.inf, 0.0
    step = after.x - before.x
    by_values = before.value - after.value
    by_gradients = -float(
        ((before.gradient + after.gradient) / 2 - state.offset * observer.scale) @ step
    )
    value_error = math.sqrt(2) * state.noise[0]
    gradient_error = state.noise[1] * float(np.linalg.norm(step)) / math.sqrt(2)
    if observer.common and before.values.size == after.values.size > 1:
        weights = (before.weights + after.weights) / 2
        pairs = [before.values - after.values, (before.gradients + after.gradients) @ step / 2]
        value_error, gradient_error = np.std(weights * pairs, axis=1, ddof=1) / weights.size**0.5
    round_off = _ROUND_OFF * abs(before.value)
    if method.directional or (observer.common and before.values.size > 1):
        return by_values, float(value_error) + round_off
    allowed = _SIGNIFICANT * value_error + round_off
    decrease = min(max(by_gradients, by_values - allowed), by_values + allowed)
    return float(decrease), float(min(value_error, gradient_error))


def _measure_noise(state: SAMState, observer: Observer, again: Point) -> None:
    """Update the deviations of a value and of a gradient's component by a repeat at the centre."""
    if not again.ok:
        return
    squares = [
        (again.value - state.objective) ** 2,
        np.mean((again.gradient - state.gradient) ** 2),
    ]
    state.repeats += 1
    weight = max(1 / state.repeats, 0.25)
    noise = np.sqrt((1 - weight) * np.square(state.noise) + weight * np.array(squares) / 2)
    if observer.problem.noise is not None:
        noise[0] = observer.problem.noise / math.sqrt(observer.samples)
    state.noise = noise
    state.move_to(again)


def _offset_is_due(method: SAM, state: SAMState, observer: Observer) -> bool:
    """The offset matters where the samples do not span all variables. It is measured ever less."""
    problem = observer.problem
    if method.directional or (problem.random and observer.common):
        return False
    if problem.space.size <= method.directions(problem) or not state.gradient.any():
        return False
    return state.iteration in (0, 4, 16, 64) or bool(state.offset and state.rejected)


def _measure_offset(state: SAMState, observer: Observer) -> None:
    """Estimate an error common to all components of the gradient, from two points along (1, ..., 1).

    Such an error is the one bias that a few values can reveal in any number of variables.
    """
    x, (value_noise, gradient_noise), (lower, upper) = state.centre, state.noise, observer.bounds
    wanted = 100 * value_noise / (state.first_norm or np.linalg.norm(state.gradient))
    length = max(min(wanted, observer.length / 5), _NEAREST * state.reach)
    step = length * observer.scale / np.linalg.norm(observer.scale)
    step = np.minimum(step, np.minimum(x - lower, upper - x))
    if not step.any():
        return
    back, ahead = observer.observe(observer.clip(x - step), observer.clip(x + step))
    ends, middle = (back.gradient + ahead.gradient) @ step, state.gradient @ step
    simpson, trapezoids = (ends + 4 * middle) / 3, ends / 2 + middle
    noise = math.sqrt(2) * math.hypot(value_noise, gradient_noise * np.linalg.norm(step))
    allowed = _SIGNIFICANT * noise + abs(simpson - trapezoids) + _ROUND_OFF * abs(state.objective)
    excess, lever = simpson - (ahead.value - back.value), 2 * float(step @ observer.scale)
    if abs(excess - lever * state.offset) > allowed:
        state.offset, state.offsets = (float(excess / lever) if abs(excess) > allowed else 0.0), 1
    elif state.offset and back.ok and ahead.ok:
        state.offsets += 1
        state.offset += float(excess / lever - state.offset) / state.offsets
