"""The methods. Each is frozen settings with `start` and `advance`; see `base`."""

from pdeopt.optimizers.base import Optimizer, State
from pdeopt.system.errors import unknown
from pdeopt.system.lazy import lazy_exports

_exports, __getattr__ = lazy_exports(
    __name__,
    {
        "stochastic.sgd": ["SGD", "Adam"],
        "stochastic.sag": ["SAG", "BFSAG"],
        "stochastic.svrg": ["SVRG"],
        "stochastic.bf_svrg": ["BFSVRG"],
        "sam.arnoldi": ["arnoldi_sampling"],
        "sam.sam": ["SAM", "DirectionalSAM"],
        "stars.stars": ["STARS"],
        "stars.active": ["ActiveSTARS"],
        "kg.kg": ["KG"],
        "kg.active": ["ActiveKG"],
        "snowpac.snowpac": ["SNOWPAC"],
        "separable.mma": ["MMA"],
        "separable.oc": ["OptimalityCriteria"],
        "tao.tao": ["TAO"],
        "auto.auto": ["Auto"],
    },
)
__all__ = ["OPTIMIZERS", "Optimizer", "State", "optimizer_named", *_exports]

OPTIMIZERS = {
    "auto": "Auto",
    "sgd": "SGD",
    "adam": "Adam",
    "sag": "SAG",
    "svrg": "SVRG",
    "bf-sag": "BFSAG",
    "bf-svrg": "BFSVRG",
    "sam": "SAM",
    "sam-directional": "DirectionalSAM",
    "stars": "STARS",
    "active-stars": "ActiveSTARS",
    "kg": "KG",
    "active-kg": "ActiveKG",
    "snowpac": "SNOWPAC",
    "mma": "MMA",
    "oc": "OptimalityCriteria",
    "tao": "TAO",
}
"""The class that each name stands for."""


def optimizer_named(name: str, **settings: object) -> Optimizer:
    """Make the optimizer that a name stands for. Not collective.

    Args:
        name: One of those that `pdeopt list` prints, which are the keys of `OPTIMIZERS`.
        settings: Those that should differ from the defaults.

    Returns:
        The optimizer.

    Example:
        >>> optimizer_named("adam", samples=8)
        Adam(step=None, rule='adam', penalty=None, samples=8)
    """
    if name not in OPTIMIZERS:
        raise unknown("optimizer", name, OPTIMIZERS)
    return __getattr__(OPTIMIZERS[name])(**settings)
