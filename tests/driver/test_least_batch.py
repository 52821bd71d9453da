"""`--least-batch`, and the advice to use it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from launch import command
from toy_cases import bowl_case

import pdeopt
from pdeopt import Case, Failures, InputError, SolveError
from pdeopt.cli.main import main
from pdeopt.driver.idling import idle_advice
from pdeopt.models import Simulator
from pdeopt.optimizers import BFSVRG, OPTIMIZERS, Adam
from pdeopt.optimizers.stochastic.loss import loss_gradients, loss_weights, penalties
from pdeopt.parallel.group import Group
from pdeopt.parallel.pool import Pool
from pdeopt.parallel.usage import Usage
from pdeopt.uncertainty import CVaR, Normal


def bowl(x, z):
    if z > 2.2:
        raise SolveError("too far")
    return [np.sum((x - z) ** 2), z * z * (x.sum() - 0.5)], [2 * (x - z), z * z + 0 * x]


MODEL = Simulator(
    bowl, (0.5, 0.9), 0, 1, ("sum",), inputs={"z": Normal()}, gradient=True, low_function=bowl
)
SKIP = Failures(skip=0.5)


def pool_of(model):
    return Pool(model, Group(model.build()))


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_by_name_takes_batches_of_the_least_size(name, monkeypatch):
    pool, sizes = pool_of(MODEL), []
    solve = pool.solve
    monkeypatch.setattr(pool, "solve", lambda job, stop: sizes.append(job.size) or solve(job, stop))
    search = Case(MODEL, name, failures=SKIP, least_batch=24).search(pool)
    while len(sizes) < 4:
        assert search.advance()
    assert min(sizes) >= 24


def test_it_is_stored_with_the_run(tmp_path):
    words = [str(bowl_case(tmp_path, settings="'adam'")), "--out", str(tmp_path / "run")]
    assert main([*words, "--least-batch", "50", "--budget", "200"]) == 0
    result = pdeopt.load(tmp_path / "run")
    assert result.iterations == 4 and result.settings["least_batch"] == 50
    with pytest.raises(InputError, match="least_batch was 50"):
        pdeopt.run(words[0], result.folder, resume=True, least_batch=60)


def test_an_optimizers_own_setting_stands_with_a_warning(tmp_path, capsys):
    case = Case(MODEL, Adam(samples=5), 20, failures=SKIP, least_batch=50)
    assert pdeopt.run(case, tmp_path / "run", quiet=True).iterations == 4
    assert "no effect: optimizer.samples sets" in capsys.readouterr().err


@pytest.mark.parametrize("risk", [{}, {"objective": CVaR(0.8), "sum": CVaR(0.7)}])
def test_weighted_sums_are_the_sums_of_the_samples_loss_gradients(risk):
    judge = Case(MODEL, risk=risk, failures=SKIP).judge(pool_of(MODEL))
    problem, design, memory = judge.problem, np.array([0.3, 0.6]), {}
    batch = judge.evaluate(design, range(200))
    rows = loss_gradients(batch, 0, problem, 3.0, memory)
    sums = judge.sums(design, range(200), weigh=lambda v: loss_weights(v, 0, problem, {}))
    assert 190 < sums.counts[0] == batch.ok.sum() < 200
    total = penalties(None, problem, 3.0, memory) @ sums.gradients[0]
    assert total == pytest.approx(rows[batch.ok].sum(axis=0), rel=1e-12)


@pytest.mark.parametrize(
    "changes, random, solving, words",
    [
        ({}, True, 60.0, "idle 91% of the time. Batches had about 8 samples"),
        ({}, True, 60.0, "--least-batch 256"),
        ({"optimizer": BFSVRG(high_samples=8)}, True, 60.0, "--set optimizer.high_samples=256"),
        ({}, False, 10.0, "--ranks-per-solve 64"),
        ({}, True, 400.0, ""),
    ],
)
def test_the_advice_names_what_would_help(changes, random, solving, words):
    usage, solver = Usage(800, solving, 9.0, 72.0), SimpleNamespace(random=random)
    pool = SimpleNamespace(usage=usage, groups=64, ranks=64, solver=solver)
    advice = idle_advice(replace(Case(MODEL), **changes), pool, 10.0)
    assert words in advice and bool(advice) == bool(words)


def test_a_run_whose_ranks_idled_says_so(tmp_path):
    case = bowl_case(tmp_path, "time.sleep(0.1)", "Adam(samples=1), budget=11, final_samples=2")
    said = command(case, "--out", "run", ranks=3, cwd=tmp_path, timeout=240).stdout
    assert "The 3 ranks were idle" in said and "--set optimizer.samples=12" in said
    assert 0 < pdeopt.load(tmp_path / "run").busy < 1 / 3
