"""A failure on one rank ends all of them, with one message, and loses nothing."""

import csv
import json
import re

import numpy as np
import pytest
from launch import command, script
from toy_cases import bowl_case

import pdeopt
from pdeopt.cli.main import main

RANK = "MPI.COMM_WORLD.rank"
SPLIT_CASE = """
from dataclasses import dataclass
import numpy as np
from mpi4py import MPI
from pdeopt import Case, DesignSpace, Model, Outcome, SolveError, Solver
from pdeopt.optimizers import SGD

class Sum(Solver):
    space, random_size = DesignSpace.of([1.0, 2.0]), 1
    def __init__(self, comm, trouble):
        self.comm, self.trouble = comm, trouble
    def evaluate(self, request):
        if request.sample.number == 13 and self.trouble == "one" and self.comm.rank == 1:
            raise KeyError("lost")
        if self.trouble == "fragile" and request.sample.number % 10 == 3 and not request.safe:
            raise SolveError("diverged")
        x = request.design
        share = np.sum(x**2) / self.comm.size
        return Outcome(np.array([self.comm.allreduce(share)]), 2 * x[None])

@dataclass(frozen=True)
class Split(Model):
    trouble: str = ""
    def build(self, comm):
        if self.trouble == "build" and MPI.COMM_WORLD.rank == 1:
            raise OSError("no mesh here")
        return Sum(comm, self.trouble)

case = Case(Split(), SGD(step=0.1), budget=40)
"""


@pytest.mark.parametrize(
    "rank, trouble, cause, traces",
    [
        (2, "1 / 0", "ZeroDivisionError", 1),
        (0, "raise SolveError('the solve diverged')", "the solve diverged", 0),
        (1, "return np.nan", "NaN", 0),
    ],
)
def test_a_failed_sample_ends_every_rank_and_is_named(tmp_path, rank, trouble, cause, traces):
    case = bowl_case(tmp_path, f"if x[0] > 0.3 and {RANK} == {rank}: {trouble}")
    done = command(case, "--out", "run", ranks=3, cwd=tmp_path, status=1)
    result = pdeopt.load(tmp_path / "run")
    (number,) = re.findall(rf"sample (\d+) failed at high fidelity on rank {rank}", done.stderr)
    assert int(number) // 4 == result.iterations
    assert cause in done.stderr and done.stderr.count("Traceback") == traces
    assert (result.status, result.failed_samples) == ("failed", 1)
    assert result.history["iteration"].size == result.iterations >= 5 and result.design[0] > 0.3
    assert (result.folder / "report.html").exists()


@pytest.mark.parametrize("failing", [0, 1])
def test_a_failure_does_not_wait_for_a_rank_in_an_endless_solve(tmp_path, failing):
    case = bowl_case(tmp_path, f"if x[0] > 0.3: 1 / 0 if {RANK} == {failing} else time.sleep(999)")
    done = command(case, "--out", "run", ranks=2, cwd=tmp_path, status=1, timeout=240)
    assert done.stderr.count(f"on rank {failing}: ZeroDivisionError") == 1
    result = pdeopt.load(tmp_path / "run")
    assert result.status == "failed" and result.history["iteration"].size >= 5
    assert (result.folder / "design.npy").exists()


def test_a_rank_that_leaves_its_group_in_a_collective_call_ends_them_all(tmp_path):
    (tmp_path / "split.py").write_text(SPLIT_CASE)
    words = ["split.py", "--out", "run", "--ranks-per-solve", 2, "--set", "model.trouble=one"]
    done = command(*words, ranks=4, cwd=tmp_path, status=1, timeout=240)
    assert done.stderr.count("sample 13 failed at high fidelity on rank 1: KeyError") == 1
    assert json.loads((tmp_path / "run/summary.json").read_text())["iterations"] == 3


def test_a_model_that_one_rank_cannot_build(tmp_path):
    (tmp_path / "split.py").write_text(SPLIT_CASE)
    done = command("split.py", "--set", "model.trouble=build", ranks=3, cwd=tmp_path, status=1)
    assert done.stderr.count("Traceback") == 1 and "rank 1 failed" in done.stderr


def test_a_retry_takes_the_safe_solver_on_all_ranks_of_a_group(tmp_path):
    (tmp_path / "split.py").write_text(SPLIT_CASE)
    settings = ["--set", "model.trouble=fragile", "--set", "failures.retry=True"]
    command("split.py", "--out", "run", "--ranks-per-solve", 2, *settings, ranks=4, cwd=tmp_path)
    result = pdeopt.load(tmp_path / "run")
    assert result.failed_samples == 0 and result.retried_samples >= 4
    assert result.design == pytest.approx([0.8**10, 2 * 0.8**10])


def test_failures_are_skipped_up_to_the_share_counted_and_can_be_replayed(tmp_path, capsys):
    case = str(bowl_case(tmp_path, "if shift > 1.4: raise SolveError('=too far')"))
    assert main([case, "--out", str(tmp_path / "a"), "--set", "failures.skip=0.3"]) == 0
    with (tmp_path / "a/failures.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert pdeopt.load(tmp_path / "a").failed_samples == len(rows) > 10
    assert rows[0]["cause"] == "'=too far"

    assert main([case, "--out", str(tmp_path / "b"), "--set", "failures.skip=0.01"]) == 1
    assert "more than failures.skip allows" in capsys.readouterr().err
    assert main(["replay", str(tmp_path / "a"), "--failure", "2"]) == 1
    assert f"sample {rows[1]['sample']} failed" in capsys.readouterr().err


def test_python_callers_get_the_result_or_the_error_on_every_rank(tmp_path):
    bowl_case(tmp_path)
    bowl_case(tmp_path, f"if {RANK} == 1: return np.inf", name="broken.py")
    script(
        """
        import pdeopt, pytest
        from mpi4py import MPI
        result = pdeopt.run("bowl.py", out="good", seed=1, quiet=True)
        seen = MPI.COMM_WORLD.allgather((result.objective["value"], result.design.tobytes()))
        assert len(set(seen)) == 1 and result.status == "budget" and result["seed"] == 1
        with pytest.raises(pdeopt.RunError, match="on rank 1"):
            pdeopt.run("broken.py", out="bad", quiet=True)
        with pytest.raises(pdeopt.InputError, match="already holds"):
            pdeopt.run("bowl.py", out="good")
        """,
        ranks=3,
        cwd=tmp_path,
    )


def test_trials_without_an_answer_give_the_same_run_on_any_number_of_ranks(tmp_path):
    trouble = "if x[0] > 0.5: raise SolveError('inverted')"
    case = bowl_case(tmp_path, trouble, "'tao', budget=100, final_samples=4")
    assert main([str(case), "--out", str(tmp_path / "1")]) == 0
    command(case, "--out", "2", ranks=2, cwd=tmp_path)
    alone, shared = (pdeopt.load(tmp_path / ranks) for ranks in "12")
    assert alone.failed_trials == shared.failed_trials > 0 and alone.cost == shared.cost
    assert np.array_equal(alone.design, shared.design) and not alone.returned_start
