"""`compare` runs its seeds side by side where ranks would idle."""

import csv

from launch import command
from toy_cases import bowl_case

from pdeopt.cli.main import main
from pdeopt.parallel.teams import count_teams

# Rank 3, which is no team's head, gets a signal in its second run. Rank 4 is left over.
TROUBLE = """
if os.environ.get("SIGNAL") and MPI.COMM_WORLD.rank == 3:
    solves.append(1)
    if len(solves) == 50:
        os.kill(os.getpid(), int(os.environ["SIGNAL"]))
    time.sleep(0.002)
"""


def standings(folder):
    with (folder / "compare.csv").open() as file:
        return [row | {"seconds": ""} for row in csv.DictReader(file)]


def test_teams_are_made_only_where_they_save_a_turn():
    assert count_teams(groups=8, batch=8, items=6) == count_teams(4, 8, 6) == 1
    assert count_teams(groups=64, batch=8, items=3) == 3
    assert count_teams(groups=40, batch=8, items=6) == 3  # five would take two turns too
    assert count_teams(groups=64, batch=8, items=0) == 1


def test_teams_stop_together_and_give_the_bits_of_one_run_after_another(tmp_path):
    case = bowl_case(tmp_path, TROUBLE, "Adam(), budget=60")
    case.write_text(case.read_text() + "solves = []\n")
    optimizers = "Adam(samples=2),mma,BFSVRG(low_samples=10000000000)"  # the last cannot fit
    words = ["compare", str(case), "--optimizers", optimizers, "--samples", "4"]
    teams = [*words, "--out", "teams", "--resume"]
    stopped = command(*teams, ranks=5, cwd=tmp_path, env={"SIGNAL": "10"}, status=75, timeout=240)
    assert "2 runs go side by side, on 2 ranks each" in stopped.stdout
    assert "Stopped by SIGUSR1" in stopped.stdout
    assert command(*teams, ranks=5, cwd=tmp_path, timeout=240).stdout.count(", seed ") == 9

    assert main([*words, "--out", str(tmp_path / "alone")]) == 0
    assert standings(tmp_path / "teams") == standings(tmp_path / "alone")
    designs = [sorted(tmp_path.glob(f"{name}/runs/*/design.npy")) for name in ("teams", "alone")]
    assert len(designs[0]) >= 6
    assert [path.read_bytes() for path in designs[0]] == [path.read_bytes() for path in designs[1]]
