"""The box that the knowledge gradient searches: the bounds, less what lies absurdly far."""

import logging
from dataclasses import replace

import numpy as np

from pdeopt.core.design_space import DesignSpace
from pdeopt.optimizers.kg.state import KGState
from pdeopt.optimizers.probing import FIRST_PROBE, Probe, telling_ranges

logger = logging.getLogger(__name__)

_PROBES_TO_A_FACE = 5  # a probe that was cut changes the objective by about its whole size
_NEAR_FACE = 0.1  # of a side: the best design may lie beyond
_WIDENING = 3.0


def searched(state: KGState, space: DesignSpace) -> DesignSpace:
    """The space that the unit box stands for."""
    return space if state.box is None else replace(space, lower=state.box[0], upper=state.box[1])


def narrow(state: KGState, space: DesignSpace, probe: Probe) -> None:
    """Leave out the part of a very wide range in which the objective is out of all proportion."""
    wide = ~telling_ranges(space)

    def outputs(offsets: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(offsets), space.size))
        whole[:, wide] = offsets
        return probe.outputs(whole)

    along = Probe(outputs, probe.here, probe.below[wide], probe.above[wide])
    first, reach = FIRST_PROBE * space.span[wide], np.full(space.size, np.inf)
    lengths = along.fitted_axes(first, 0 * probe.here).lengths
    reach[wide] = np.where(lengths < first, _PROBES_TO_A_FACE * lengths, np.inf)
    state.box = space.clip(space.start + np.outer([-1, 1], reach))
    logger.info("searches from %s to %s at first", *state.box)


def widen(state: KGState, space: DesignSpace) -> None:
    """Move each face that is no bound away from the best design, once that comes near it."""
    if state.box is None or not state.succeeded.size:
        return
    best, (lower, upper) = state.points[state.best], state.box
    near = np.array([best < _NEAR_FACE, best > 1 - _NEAR_FACE]) * [[-1], [1]]
    box = space.clip(state.box + (_WIDENING - 1) * near * (upper - lower))
    if (box != state.box).any():
        state.points = (lower - box[0] + state.points * (upper - lower)) / (box[1] - box[0])
        state.box, state.hyperparameters, state.fits = box, {}, {}
