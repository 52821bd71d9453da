"""Samples go to whichever group is free, and no result depends on who solved what."""

import itertools
import shutil
import signal
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launch import finish, script, start
from toy_cases import bowl_case

import pdeopt
from pdeopt.core.job import Job
from pdeopt.core.model import Request
from pdeopt.core.sampling import Sample
from pdeopt.parallel.lanes import Claims, Lanes
from pdeopt.parallel.share import Share
from pdeopt.parallel.sums import Sums


class PlainCounters:
    """The counters of takers that take turns in one process."""

    def __init__(self, values):
        self.values = values

    def add(self, host, place, amount):
        self.values[place] += amount
        return int(self.values[place]) - amount

    def read(self, host, first, count):
        return self.values[first : first + count].copy()


def job_of(levels, design_of=None):
    rows = np.arange(len(levels))
    design_of = 0 * rows if design_of is None else np.array(design_of)
    designs = dict.fromkeys(design_of.tolist(), np.zeros(1))
    return Job(Request(np.zeros(0), Sample()), designs, design_of, rows, np.array(levels))


def dealt(job, takers, seconds, welcome=lambda level, designs, left: left > 0):
    """Each taker's rows and the time of its end, if a row takes `seconds(taker, row)`."""
    lanes = Lanes(job, takers)
    claims = Claims(PlainCounters(lanes.first_counts()), 0, lanes.made_of(job.designs), welcome)
    working = {taker: lanes.places(taker, claims) for taker in range(takers)}
    rows, clocks = [[] for _ in range(takers)], [0.0] * takers
    while working:
        taker = min(working, key=clocks.__getitem__)
        if (place := next(working[taker], None)) is None:
            del working[taker]
        else:
            rows[taker].append(int(lanes.rows[place]))
            clocks[taker] += seconds(taker, rows[taker][-1])
    return rows, clocks


@given(st.lists(st.integers(0, 2), min_size=1, max_size=60), st.integers(1, 12), st.integers(0, 99))
def test_each_sample_is_taken_once_and_no_group_rests_while_one_is_left(levels, groups, seed):
    seconds = np.random.default_rng(seed).lognormal(0, 1, len(levels))
    takers = min(groups, len(levels))
    rows, ends = dealt(job_of(levels), takers, lambda taker, row: seconds[row])
    assert sorted(itertools.chain(*rows)) == list(range(len(levels))) and all(rows)
    last_starts = [end - seconds[own[-1]] for own, end in zip(rows, ends, strict=True)]
    assert max(last_starts) <= min(ends) + 1e-9


def test_the_samples_of_a_design_stay_together():
    job = job_of([0] * 64, np.arange(64) // 8)
    rows, _ = dealt(job, 4, lambda taker, row: 1.0)
    assert rows == [list(range(first, first + 16)) for first in range(0, 64, 16)]


def test_a_group_helps_with_another_design_only_if_that_is_worth_a_factorization():
    job = job_of([0] * 32, np.arange(32) // 16)
    for factorization, helped in ((0.0, 4), (20.0, 0)):
        pace = {(0, False): 1 + factorization, (0, True): 1.0}
        rows, _ = dealt(job, 2, lambda taker, row: 1 + 0.7 * taker, Share(job, 1, pace).welcome)
        assert len(rows[0]) == 16 + helped


@given(st.lists(st.integers(1, 40), min_size=1, max_size=4), st.integers(0, 99))
def test_sums_have_the_same_bits_whoever_holds_the_rows_in_whatever_order(bins, seed):
    rng, bins = np.random.default_rng(seed), np.array(bins)
    rows = rng.lognormal(0, 5, (bins.sum(), 2, 3)) * rng.choice([-1, 1], (bins.sum(), 2, 3))
    failed = rng.random(len(rows)) < 0.1

    def totals(order, groups):
        first, *others = held = [Sums(bins, weighted=False) for _ in range(groups)]
        for row in order:
            held[rng.integers(groups)].add_row(row, 0.0 if failed[row] else rows[row].copy())
        for other in others:
            first.absorb(other)
        return np.array([np.broadcast_to(total, (2, 3)) for total in first.totals()])

    alone = totals(range(len(rows)), 1)
    assert alone.tobytes() == totals(rng.permutation(len(rows)).tolist(), 5).tobytes()
    plain = np.add.reduceat(rows * ~failed[:, None, None], np.cumsum(bins) - bins)
    assert alone == pytest.approx(plain, abs=1e-13 * np.abs(rows).sum())


def test_one_group_holds_a_logarithm_of_its_gradients():
    sums, most = Sums(np.array([1024]), weighted=False), 0
    for row in range(1024):
        sums.add_row(row, np.ones(1))
        most = max(most, len(sums.nodes))
    assert most == 10 and sums.totals() == [1024]


TOY = """
import os, time, tracemalloc
from dataclasses import dataclass, replace
from pathlib import Path
import numpy as np, pytest
from mpi4py import MPI
from pdeopt import Case, Constraint, DesignSpace, Failures, Model, Outcome, SolveError, Solver
from pdeopt.core.failures import SampleError
from pdeopt.parallel import post
from pdeopt.parallel.group import Group
from pdeopt.parallel.leader import lead
from pdeopt.parallel.pool import Pool
from pdeopt.uncertainty import CVaR

RANK, RANKS = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
post._BRANCHES = 2  # so that a few ranks make a tree of several steps

class ToySolver(Solver):
    random_size, constraints = 1, (Constraint("sum"),)
    def __init__(self, toy):
        self.toy, self.space = toy, DesignSpace.of(np.linspace(1, 2, toy.size), -9, 9)
    def evaluate(self, request):
        x, (z,) = request.design, request.sample.normals(1) + 0.1 * request.level
        if self.toy.before:
            self.toy.before(request)
        if z > self.toy.fails_above:
            raise SolveError("too far")
        values = [np.sum((x - z) ** 2), z * z * (1 - x.mean())]
        return Outcome(np.array(values), np.array([2 * (x - z), 0 * x - z * z / x.size]))

@dataclass(frozen=True)
class Toy(Model):
    size: int = 3
    fails_above: float = np.inf
    before: object = None
    costs = (1.0, 0.1)
    def build(self, comm):
        return ToySolver(self)

def alone(model):
    model = replace(model, before=None)
    return Pool(model, Group(model.build(None)))
"""


def test_dealing_sums_and_failures_on_four_ranks(tmp_path):
    source = """
def unevenly(request):
    time.sleep(np.random.default_rng().exponential(2e-4))

def finished(case, pool):
    search = case.search(pool)
    while search.iteration < 4 and search.advance():
        pass
    return search.design.tobytes(), search.evaluator.ledger

def same_runs(pool):
    for name in ("auto", "adam", "svrg", "sam", "mma", "bf-svrg"):
        for risk in ({}, CVaR(0.8)):
            case = Case(pool.model, name, 1e5, risk, failures=Failures(skip=0.3), least_batch=37)
            found = finished(case, pool)
            assert found == finished(case, alone(pool.model)) and found[1].failed, (name, risk)

def same_failure(pool):
    def ending(pool, skip):
        judge, seen = Case(pool.model, failures=Failures(skip=skip)).judge(pool), []
        judge.on_failure = lambda failure: seen.append(failure.request.sample.number)
        with pytest.raises(SampleError) as caught:
            judge.evaluate(np.zeros(3), range(300), np.arange(300) % 2)
        assert caught.value.failure.request.design.size == 3
        return seen, judge.ledger
    for skip in (0.0, 0.01, 0.04):
        assert ending(pool, skip) == ending(alone(pool.model), skip)

for size in (1, 2):
    model = Toy(fails_above=1.5, before=unevenly)
    lead(model, lambda pool: (same_runs(pool), same_failure(pool)), size)

# Rank 0's first solve lasts until the others have solved all the rest.
def stuck(request):
    while RANK == 0 and len(os.listdir()) < 39:
        time.sleep(0.01)
    Path(f"{request.sample.number} by {RANK}").touch()

lead(Toy(before=stuck), lambda pool: Case(pool.model).judge(pool).sums(np.zeros(3), range(40)))
assert len(os.listdir()) == 40 and [n for n in os.listdir() if n.endswith("by 0")] == ["0 by 0"]

def traffic(pool):
    judge, design = Case(pool.model).judge(pool), pool.solver.space.start
    own = Case(pool.model).judge(alone(pool.model))
    total = own.sums(design, range(512)).gradients[0]
    assert np.array_equal(total, judge.sums(design, range(512)).gradients[0])

    # With fixed shares, as what a helper holds of another's lane is left to chance.
    counters, pool.worker.counters = pool.worker.counters, None
    tracemalloc.start()
    assert np.array_equal(total, judge.sums(design, range(512)).gradients[0])
    assert tracemalloc.get_traced_memory()[1] < 16 * total.nbytes
    tracemalloc.stop()
    pool.worker.counters = counters

    # Designs too large to share: each group gets its own, and helps where it has all it needs.
    designs = np.arange(60.0)[:, None] * design
    found, expected = (each.sums(designs, range(120), bins=[2] * 60) for each in (judge, own))
    assert np.array_equal(found.gradients, expected.gradients)

lead(Toy(20_000, before=lambda request: time.sleep(0.002 * (RANK == 1))), traffic)
"""
    script(TOY + source, ranks=4, cwd=tmp_path, timeout=240)


@pytest.mark.parametrize("fixed", [False, True])
def test_where_claims_would_wait_for_rank_0_it_takes_no_samples_or_shares_are_fixed(fixed):
    source = f"""
from pdeopt.parallel import counters, pool
counters.Counters._probe = lambda self, comm: True
pool._GROUPS_TO_SPARE_ONE = 3
solved = []

def task(pool):
    judges = [Case(pool.model).judge(p) for p in (pool, alone(pool.model))]
    assert np.array_equal(*(judge.sums(np.ones(3), range(90)).gradients for judge in judges))

lead(Toy(before=solved.append), task)
counts = MPI.COMM_WORLD.allgather(len(solved))
assert sum(counts) == 90 and (counts == [30] * 3 if {fixed} else counts[0] == 0), counts
"""
    script(TOY + source, ranks=3, env={"PDEOPT_FIXED_SHARES": str(int(fixed))}, timeout=240)


SETTINGS = "'auto', budget=2500, least_batch=96, checkpoint_seconds=0, final_samples=4"
# The signal comes at a given design, since how many samples a rank solves is left to chance. Only
# a rank's first sample of a batch is sure to be its own, so the others wait there for rank 2.
TROUBLE = """
if x.tobytes().hex() == os.environ.get("AT"):
    if MPI.COMM_WORLD.rank == 2 and not os.path.exists("pids/struck"):
        number, whom = os.environ["BLOW"].split()
        for rank in [os.getpid()] if whom == "rank" else map(int, os.listdir("pids")):
            os.kill(rank, int(number))
        open("pids/struck", "w").close()
    while not os.path.exists("pids/struck"):
        time.sleep(0.01)
    time.sleep(0.2)
elif os.environ.get("LIST"):
    print(x.tobytes().hex())
"""
PROLOGUE = """
os.makedirs("pids", exist_ok=True)
open(f"pids/{os.getpid()}", "w").close()
"""


def test_blows_in_the_middle_of_a_batch_hang_nothing_and_change_no_bit(
    tmp_path, monkeypatch, capsys
):
    case = bowl_case(tmp_path, TROUBLE, SETTINGS)
    case.write_text(case.read_text() + PROLOGUE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LIST", "1")
    alone = pdeopt.run(case, "alone", quiet=True)
    monkeypatch.delenv("LIST")
    solves = Counter(capsys.readouterr().out.split())
    designs = [design for design, count in solves.items() if count >= 96]

    words, reached = ["-m", "pdeopt", case, "--out", "run", "--resume"], 0
    blows = (signal.SIGKILL, "rank"), (signal.SIGTERM, "job"), (signal.SIGUSR1, "rank")
    for (number, whom), design in zip(blows, designs[1:4], strict=True):
        shutil.rmtree("pids")
        env = {"BLOW": f"{int(number)} {whom}", "AT": design}
        done = finish(start(words, 3, tmp_path, env), 240)
        assert done.returncode == 75 or (number == signal.SIGKILL and done.returncode), done.stderr
        stopped = pdeopt.load("run")
        assert stopped.status == "interrupted" and stopped.iterations > reached
        if number != signal.SIGKILL:
            assert stopped.evaluations["high"] % 96, "the batch was not cut short"
        reached = stopped.iterations

    resumed = pdeopt.run(case, "run", resume=True, quiet=True)
    assert resumed.iterations == alone.iterations > stopped.iterations
    assert resumed.design.tobytes() == alone.design.tobytes()
    assert np.array_equal(resumed.history["objective"], alone.history["objective"])
