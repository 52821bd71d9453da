"""What happens when an evaluation fails."""

from dataclasses import dataclass

from pdeopt.core.model import Request
from pdeopt.core.settings import Settings, Share
from pdeopt.system.errors import RunError


@dataclass(frozen=True)
class Failures(Settings):
    """The policy for failed evaluations. By default the first one stops the run.

    An evaluation fails by an exception, a diverged solve or a NaN. At a design that the method
    only tries, the last two just shorten the step. Not collective.

    Args:
        retry: Whether a failed evaluation is tried once more, with the model's safest solver.
            Default: False.
        skip: Evaluations that still fail are left out while they make up at most a share of all
            so far (of the first 20, early on). Default: 0.0.

    Example:
        >>> from pdeopt import Failures
        >>> Failures(retry=True, skip=0.05).allows(failed=5, evaluations=100)
        True
    """

    retry: bool = False
    skip: Share = 0.0

    def most(self, evaluations: int) -> int:
        """The most failures with which a run goes on.

        Args:
            evaluations: All so far, the failed ones too.

        Returns:
            The number of evaluations that may have failed.
        """
        return int(self.skip * max(evaluations, 20))

    def allows(self, failed: int, evaluations: int) -> bool:
        """Whether a run goes on.

        Args:
            failed: The evaluations that have failed so far.
            evaluations: All so far, the failed ones too.

        Returns:
            True unless more than the share `skip` have failed.
        """
        return failed <= self.most(evaluations)


PERSISTENT = Failures(skip=0.95)
"""For methods that steer around failures: only a model that hardly ever answers ends the run."""


@dataclass(frozen=True)
class Failure:
    """An evaluation without an answer. `trace` is empty when the cause says it all."""

    request: Request
    rank: int
    cause: str
    trace: str = ""
    bad_input: bool = False

    @property
    def excusable(self) -> bool:
        """Whether a trial design could not be solved, by no fault of the input or the program."""
        return self.request.trial and not (self.bad_input or self.trace)

    def __str__(self) -> str:
        fidelity = "low" if self.request.level else "high"
        number = self.request.sample.number
        return f"sample {number} failed at {fidelity} fidelity on rank {self.rank}: {self.cause}"


class SampleError(RunError):
    """A failed evaluation that the policy does not allow."""

    def __init__(self, failure: Failure, remark: str = "") -> None:
        super().__init__(failure, remark)
        self.failure, self.remark = failure, remark

    def __str__(self) -> str:
        return f"{self.failure}{self.remark}\n{self.failure.trace}".rstrip()
