"""Distributions, random fields, samples, risk measures and their estimators."""

from pdeopt.lazy import lazy_exports

__all__, __getattr__ = lazy_exports(
    __name__,
    {
        "distributions": ["LogNormal", "Normal", "Uniform"],
        "estimators": ["MonteCarlo"],
        "fields": ["GaussianField", "LogNormalField"],
        "risk": [
            "CVaR",
            "FailureProbability",
            "Mean",
            "MeanPlusDeviation",
            "MeanPlusVariance",
            "Quantile",
            "Variance",
        ],
        "multilevel": ["Multifidelity", "Multilevel"],
        "sampling": ["Sample", "Stream"],
    },
)
