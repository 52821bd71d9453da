"""Optimization of designs governed by differential equations, under uncertainty."""

import sys

from pdeopt.system.lazy import lazy_exports
from pdeopt.system.moved import Forwarder

__version__ = "0.1.0"

sys.meta_path.insert(0, Forwarder())  # first, or what an old checkout left behind could answer

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        "core.basis": ["CosineBasis", "RadialBasis"],
        "driver.case": ["Case"],
        "system.errors": ["InputError", "RunError", "SolveError"],
        "core.evaluator": ["Evaluator"],
        "core.failures": ["Failures"],
        "core.design_space": ["DesignSpace"],
        "core.model": ["Constraint", "Model", "Outcome", "Request", "Solver"],
        "core.problem": ["Problem"],
        "results.result": ["Result", "load"],
        "driver.runner": ["run"],
        "black_box.minimize": ["minimize"],
        "driver.subspace": ["active_subspace"],
        "core.taylor": ["taylor_test"],
    },
)
