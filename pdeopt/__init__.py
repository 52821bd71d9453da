"""Optimization of designs governed by differential equations, under uncertainty."""

from pdeopt.lazy import lazy_exports

__version__ = "0.1.0"

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        "basis": ["CosineBasis", "RadialBasis"],
        "case": ["Case"],
        "errors": ["InputError", "RunError", "SolveError"],
        "evaluator": ["Evaluator"],
        "failures": ["Failures"],
        "model": ["Constraint", "DesignSpace", "Model", "Outcome", "Request", "Solver"],
        "problem": ["Problem"],
        "results.result": ["Result", "load"],
        "runner": ["run"],
        "black_box.minimize": ["minimize"],
        "subspace": ["active_subspace"],
        "taylor": ["taylor_test"],
    },
)
