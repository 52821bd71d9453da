"""Samples by number: each is a function of its stream and its number alone."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from pdeopt.core.arrays import Matrix, Vector

Scheme = Literal["random", "antithetic", "sobol", "lhs"]

# These numbers enter every draw, so stored runs depend on them.
_PURPOSES = {"optimize": 0, "judge": 1, "method": 2}
_NORMALS, _OWN_NOISE = 0, 1

# The extent of SciPy's Sobol tables; and how many numbers of a longer sample are spread, those of a
# field's largest modes.
_SOBOL_DIMENSIONS, _LEADING = 21201, 1024
_LEAST_PROBABILITY = 1e-12  # keeps the normal numbers finite: within 7 deviations


@dataclass(frozen=True)
class Stream:
    """An endless list of samples, each of which depends on the stream and its own number alone.

    Samples come in blocks that are independent of each other. Within a block the scheme spreads
    them evenly, so an honest standard error comes from the blocks' means. Not collective.

    Args:
        seed: The run's seed. Default: 0.
        purpose: Streams of different purposes share no draw. Optimizers see "optimize", results are
            judged on "judge", and "method" serves an optimizer's own random choices.
            Default: "optimize".
        scheme: How a block is spread: "random", "antithetic", "sobol" or "lhs". Default: "random".
        block: The number of samples in a block. It is always 1 for "random" and 2 for "antithetic".
            Default: 1.

    Example:
        >>> first, second = Stream(seed=1, scheme="antithetic").normals(block=0, size=3)
        >>> (first + second).tolist()
        [0.0, 0.0, 0.0]
    """

    seed: int = 0
    purpose: Literal["optimize", "judge", "method"] = "optimize"
    scheme: Scheme = "random"
    block: int = 1

    def __post_init__(self) -> None:
        fixed = {"random": 1, "antithetic": 2}
        object.__setattr__(self, "block", fixed.get(self.scheme, self.block))

    def rng(self, *key: int) -> np.random.Generator:
        """Make a random generator.

        Args:
            key: Whole numbers that tell it from the stream's others.

        Returns:
            A generator that depends on the seed, the purpose and the key alone.
        """
        spawn_key = (_PURPOSES[self.purpose], *key)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=spawn_key))

    def normals(self, block: int, size: int) -> Matrix:
        """Draw the samples of one block.

        Args:
            block: The block's number, from 0.
            size: How many standard normal numbers make a sample.

        Returns:
            The samples as rows. Do not change them: they are cached.
        """
        return _block_of_normals(self, block, size)


@dataclass(frozen=True)
class Sample:
    """One draw of all random inputs, the same at every fidelity and on every rank.

    A solver finds it in its `Request`. Not collective.

    Args:
        number: Its place in the stream, from 0. Default: 0.
        stream: The list that it belongs to. Default: `Stream()`.

    Example:
        >>> Sample(7).normals(3).tolist() == Sample(7).normals(3).tolist()
        True
    """

    number: int = 0
    stream: Stream = Stream()

    def normals(self, size: int) -> Vector:
        """Draw the sample. Ask once, for all inputs together: each call starts anew.

        Args:
            size: How many numbers the inputs take.

        Returns:
            So many independent standard normal numbers.
        """
        if size == 0:
            return np.zeros(0)
        block, row = divmod(self.number, self.stream.block)
        return self.stream.normals(block, size)[row].copy()

    def rng(self) -> np.random.Generator:
        """Make a generator for a simulator that draws its own noise. No scheme spreads that.

        Returns:
            A generator that depends on the sample alone.
        """
        return self.stream.rng(_OWN_NOISE, self.number)


@lru_cache(maxsize=8)
def _block_of_normals(stream: Stream, block: int, size: int) -> Matrix:
    rng = stream.rng(_NORMALS, block)
    if stream.scheme in ("random", "antithetic"):
        draw = rng.standard_normal(size)
        return np.stack([draw, -draw])

    from scipy.special import ndtri
    from scipy.stats import qmc

    if stream.scheme == "lhs":
        uniforms = qmc.LatinHypercube(size, seed=rng).random(stream.block)
    else:
        # Beyond Sobol's tables, only the leading numbers are spread and the rest are plain draws.
        spread = size if size <= _SOBOL_DIMENSIONS else _LEADING
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # other block sizes are still unbiased
            uniforms = qmc.Sobol(spread, seed=rng).random(stream.block)
        uniforms = np.hstack([uniforms, rng.random((stream.block, size - spread))])
    return ndtri(np.clip(uniforms, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
