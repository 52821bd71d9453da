"""A batch as it travels between ranks, and the answers that come back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pdeopt.core.arrays import Indices, Mask, Matrix, Vector
from pdeopt.core.failures import Failure
from pdeopt.core.model import Request
from pdeopt.core.sampling import Sample


@dataclass(frozen=True)
class Job:
    """The requests of a batch, one to a row, with each design given once.

    Args:
        common: What all requests share. Its design, sample number and level are not read.
        designs: The model's whole designs, by a number of their own.
        design_of: The number of each row's design.
        samples: The number of each row's sample.
        levels: Each row's fidelity.
        bins: The sizes of runs of rows whose gradients are summed. None returns each gradient.
        weighted: Whether the sums must wait for weights, which depend on all the values.
        retry: Whether a failed evaluation is tried once more, with the safest solver.
        tolerated: One failure more than so many surely ends the run. Excusable ones do not count.
    """

    common: Request
    designs: dict[int, Vector]
    design_of: Indices
    samples: Indices
    levels: Indices
    bins: Indices | None = None
    weighted: bool = False
    retry: bool = False
    tolerated: int = 0

    @classmethod
    def of(cls, request: Request) -> Job:
        """A job of one request."""
        rows = np.array([[0], [request.sample.number], [request.level]])
        return cls(request, {0: request.design}, rows[0], rows[1], rows[2])

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.samples.size

    def sequence(self) -> Indices:
        """The rows in the order in which one rank solves them: the dear levels first."""
        return np.argsort(self.levels, kind="stable")

    def request(self, row: int) -> Request:
        """The request of one row."""
        design, level = self.designs[int(self.design_of[row])], int(self.levels[row])
        sample = Sample(int(self.samples[row]), self.common.sample.stream)
        return replace(self.common, design=design, sample=sample, level=level)


@dataclass
class Answers:
    """What came of some rows of a job, in no particular order.

    Args:
        rows: Those that were tried. Some are missing if the job was cut short.
        groups: For each, the group of ranks that tried it.
        values: For each, the objective and the constraints; NaN if it failed.
        retried: For each, whether it was tried twice.
        gradients: By row, unless the job sums them.
        failures: By row.
        fatal: Whether the job was cut short by a failure that ends the run.
        seconds: The time of all these solves together.
    """

    rows: Indices
    groups: Indices
    values: Matrix
    retried: Mask
    gradients: dict[int, Matrix] = field(default_factory=dict)
    failures: dict[int, Failure] = field(default_factory=dict)
    fatal: bool = False
    seconds: float = 0.0

    @classmethod
    def joined(cls, parts: Sequence[Answers]) -> Answers:
        """The answers of several groups as one."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.groups for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.retried for part in parts]),
            {row: found for part in parts for row, found in part.gradients.items()},
            {row: found for part in parts for row, found in part.failures.items()},
            any(part.fatal for part in parts),
            sum(part.seconds for part in parts),
        )
