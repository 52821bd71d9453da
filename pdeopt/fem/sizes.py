"""Which solver suits a size. Free of PETSc, so that a model can tell its footprint unbuilt."""

from typing import Literal

Method = Literal["auto", "direct", "multigrid"]

_MOST_DIRECT_UNKNOWNS = {1: 10**9, 2: 1_000_000, 3: 30_000}
_MOST_BAND_BYTES = 400e6


def choose_method(unknowns: int, dimension: int) -> Method:
    """A direct solver for a positive definite matrix, until its fill costs more than multigrid."""
    return "direct" if unknowns <= _MOST_DIRECT_UNKNOWNS[dimension] else "multigrid"


def band_pays(unknowns: int, bandwidth: int) -> bool:
    """Whether the banded solver beats a sparse one, whose fewer operations run much slower."""
    return bandwidth <= 1000 and 8.0 * unknowns * bandwidth <= _MOST_BAND_BYTES
