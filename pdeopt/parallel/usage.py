"""How much of a pool's time went into solves."""

from dataclasses import dataclass


@dataclass
class Usage:
    """Running totals over a pool's batches.

    Args:
        samples: The evaluations asked for.
        solving: The seconds that all groups together spent in them.
        elapsed: The seconds from the start of each batch to its end.
        weighted_samples: Each batch's size times its seconds.
    """

    samples: int = 0
    solving: float = 0.0
    elapsed: float = 0.0
    weighted_samples: float = 0.0

    def add(self, samples: int, solving: float, elapsed: float) -> None:
        """Count one batch."""
        self.samples += samples
        self.solving += solving
        self.elapsed += elapsed
        self.weighted_samples += samples * elapsed

    @property
    def solve_seconds(self) -> float:
        """The mean time of an evaluation."""
        return self.solving / max(self.samples, 1)

    @property
    def batch(self) -> float:
        """The size of the batch that was under way, averaged over time."""
        return self.weighted_samples / self.elapsed if self.elapsed else 0.0
