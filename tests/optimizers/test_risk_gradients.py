"""The gradient methods minimize risk measures, on a bowl whose spread falls towards +x."""

import numpy as np
import pytest
from harness import optimize

from pdeopt import Case, InputError
from pdeopt.models import Simulator
from pdeopt.optimizers import SAG, SGD, SVRG
from pdeopt.parallel.group import Group
from pdeopt.parallel.pool import Pool
from pdeopt.uncertainty import CVaR, MeanPlusDeviation, MeanPlusVariance, Normal, Quantile

METHODS = ["sgd", "adam", "sag", "svrg", "bf-sag", "bf-svrg", "auto", "mma", "tao"]


def bowl(spread, **settings):
    """|x|^2 / 2 + spread (4 - x_0) z. The mean is least at 0; the coarse model is biased."""

    def function(x, z, bias=0.0):
        slope = spread * z * (1 + bias)
        return x @ x / 2 + (4 - x[0]) * slope + 100 * bias, x - [slope, 0.0]

    def coarse(x, z):
        return function(x, z, 0.05)

    settings |= {"inputs": {"z": Normal()}, "gradient": True, "low_function": coarse}
    return Simulator(function, (-3.0, 3.0), -4.0, 3.5, **settings)


def settled_design(case):
    """The mean of the later iterates, which shows a bias that one iterate's noise would hide."""
    search, designs = case.search(Pool(case.model, Group(case.model.build()))), []
    while search.advance():
        designs.append(search.design)
    return search.design if search.state.converged else np.mean(designs[len(designs) // 2 :], 0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("risk", "best"), [(CVaR(0.9), 0.3 * 1.755), (MeanPlusVariance(1.0), 0.72 / 1.18)], ids=str
)
def test_the_risk_is_minimized_and_not_the_mean(method, risk, best):
    design = settled_design(Case(bowl(0.3), method, 1200, risk=risk))
    assert design == pytest.approx([best, 0.0], abs=0.2)


@pytest.mark.parametrize("method", ["sgd", "svrg", "bf-svrg"])
@pytest.mark.parametrize("risk", [CVaR(0.95), MeanPlusDeviation(3.0)], ids=str)
def test_a_descent_far_steeper_than_the_spread_does_not_stall(method, risk):
    search = optimize(Case(bowl(1e-3), method, 300, risk=risk))
    assert np.abs(search.design).max() < 0.05


def test_a_penalty_keeps_a_quantile_constraint():
    def function(x, z):
        return [-x[0], x[0] * z - 1], [[-1.0], [z]]

    model = Simulator(function, 0.1, 0.0, 2.0, ("c",), {"z": Normal(1.0, 0.3)}, gradient=True)
    case = Case(model, "adam", 2000, risk={"c": Quantile(0.9)})
    assert settled_design(case)[0] == pytest.approx(1 / (1 + 0.3 * 1.2816), abs=0.07)


def test_the_history_shows_the_risk_and_a_restart_changes_no_bit():
    case = Case(bowl(0.3), SVRG(), 500, risk=MeanPlusDeviation(2.0))
    whole, restarted = optimize(case), optimize(case, restart_at=(1, 5))
    assert whole.state.objective == pytest.approx(2.22, abs=0.6)
    assert np.array_equal(whole.design, restarted.design)


@pytest.mark.parametrize(
    ("model", "method", "way_out"),
    [
        (bowl(0.3, noisy=True), "adam", "Use snowpac"),
        (bowl(0.3), SGD(samples=1), "at least 2 samples"),
        (bowl(0.3), SAG(samples=32), "at least 80 samples"),
    ],
)
def test_a_pairing_that_cannot_work_is_refused(model, method, way_out):
    with pytest.raises(InputError, match=way_out):
        optimize(Case(model, method, risk=CVaR(0.95)))
