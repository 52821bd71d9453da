"""How `auto` steps on densities: moving asymptotes on fresh samples, with averaged iterates."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdeopt.arrays import Vector
from pdeopt.evaluator import Evaluator
from pdeopt.optimizers.asymptotes import K, Asymptotes, RunningMean
from pdeopt.optimizers.sampler import Sampler
from pdeopt.problem import Problem

D = dict(window=25, avg=10, grow=1.0)


@dataclass
class DensitySteps:
    point: Vector
    design: Vector
    multipliers: Vector
    running: dict[str, Any]
    asymptotes: dict[str, Any]
    latest: dict[str, Any] | None = None
    count: int = 0
    gain: float = math.inf

    @classmethod
    def start(cls, problem: Problem, design: Vector) -> DensitySteps:
        asymptotes = Asymptotes.start(problem)
        return cls(
            design, design, asymptotes.multipliers, vars(RunningMean(design)), vars(asymptotes)
        )

    def restart(self, design: Vector) -> None:
        self.point = self.design = design
        self.running, self.latest, self.gain, self.count = (
            vars(RunningMean(design)),
            None,
            math.inf,
            0,
        )

    def advance(self, sampler: Sampler, evaluator: Evaluator) -> None:
        problem, point = evaluator.problem, self.point
        running, asymptotes = RunningMean(**self.running), Asymptotes(**self.asymptotes)
        sampler.redraw(evaluator)
        reading = sampler.read(evaluator, point)
        if reading is None:
            self.point = (point + running.point) / 2
            return
        mean = running.add(point, reading, K["memory"])
        least = K["floor"] if problem.random else 1e-9
        self.point = asymptotes.step(problem, point, *mean, K["move"], least)
        self.running, self.asymptotes, self.multipliers = (
            vars(running),
            vars(asymptotes),
            asymptotes.multipliers,
        )
        self.count += 1
        self.latest = vars(reading)
        weight = min(1.0, D["avg"] / (self.count + D["avg"] / 2)) if problem.random else 1.0
        self.design = self.design + weight * (self.point - self.design)
