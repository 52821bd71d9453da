"""Machines as clusters have them: read-only homes, cold caches, other launchers, several hosts."""

import os
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
from launch import MPIRUN, ROOT, command, finish, lacking, python, start
from toy_cases import bowl_case

from pdeopt.system import health

SMALL_BEAM = [
    *("beam_svrg", "--set", "model.cells=24,8", "--set", "model.coarse_cells=12,4"),
    *("--budget", "150"),
]
PDEOPT = [sys.executable, "-m", "pdeopt"]


def shell(text, *arguments, cwd, env=None, unshare=()):
    """Run a script, in namespaces of its own if asked: what it mounts and links ends with it."""
    user = ["--map-root-user"] if os.getuid() else []
    prefix = ["unshare", *user, *unshare] if unshare else []
    if unshare and subprocess.run(shlex.join([*prefix, "true"]), shell=True).returncode:
        lacking("the right to make namespaces")
    process = subprocess.Popen(
        [*prefix, "bash", "-euc", text, "script", *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path]), **(env or {})},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    return finish(process)


def succeeded(done):
    assert done.returncode == 0, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done


@pytest.fixture(scope="module")
def cold(tmp_path_factory):
    """A folder with two runs that started at once on an empty cache, on one and two ranks."""
    folder = tmp_path_factory.mktemp("cold")
    env = {"XDG_CACHE_HOME": str(folder / "home" / ".cache")}
    arguments = ["-m", "pdeopt", *SMALL_BEAM, "--out"]
    for process in [start([*arguments, f"on{n}"], n, folder, env) for n in (1, 2)]:
        succeeded(finish(process))
    return folder


def assert_same_design(folder, cold):
    assert np.array_equal(np.load(folder / "design.npy"), np.load(cold / "on1" / "design.npy"))


def test_two_runs_at_once_on_a_cold_cache(cold):
    assert list((cold / "home").rglob("*.so"))
    assert_same_design(cold / "on2", cold)


def test_a_read_only_home_lends_what_it_has_compiled(cold, tmp_path):
    """The compiler here fails, so nothing can be compiled again."""
    done = shell(
        """
        mount --bind -o ro "$HOME" "$HOME"
        unset XDG_CACHE_HOME XDG_CONFIG_HOME MPLCONFIGDIR
        exec "$@"
        """,
        *(MPIRUN, "-n", 2, *PDEOPT, *SMALL_BEAM, "--out", "run"),
        cwd=tmp_path,
        env={"HOME": str(cold / "home"), "TMPDIR": str(tmp_path), "CC": "false"},
        unshare=["--mount"],
    )
    assert "Matplotlib" not in succeeded(done).stderr
    assert_same_design(tmp_path / "run", cold)
    assert list(tmp_path.rglob("*.so"))


def test_caches_that_cannot_be_made_move_to_a_private_folder(tmp_path):
    (tmp_path / "file").touch()
    names = ("HOME", "XDG_CACHE_HOME", "MPLCONFIGDIR", "NUMBA_CACHE_DIR")
    source = """if True:
        from pdeopt.system.health import prepare_process
        prepare_process()
        from mpi4py import MPI
        import dolfinx.jit, matplotlib, numba
        print(dolfinx.jit.get_options()["cache_dir"], matplotlib.get_cachedir(), sep="\\n")
        print(numba.config.CACHE_DIR)
    """
    env = dict.fromkeys(names, str(tmp_path / "file" / "home")) | {"TMPDIR": str(tmp_path)}
    done = python("-c", source, env=env)
    spare = tmp_path / f"pdeopt-cache-{os.getuid()}"
    assert [line.startswith(str(spare)) for line in done.stdout.splitlines()] == [True] * 3
    assert spare.stat().st_mode & 0o077 == 0
    assert not done.stderr


def on_two_hosts(ranks, *arguments, tmp_path):
    """Run a command in two network namespaces. The output ends with the bytes the second sent."""
    if not shutil.which("ip"):
        lacking("ip, of iproute2")
    remote = tmp_path / "remote"
    remote.write_text(
        """#!/bin/bash
        while [[ $1 == -* ]]; do shift; done
        host=$1; shift
        exec ip netns exec "$host" unshare --uts --ipc \\
            bash -c "hostname $host; mount -t tmpfs tmpfs /dev/shm; $*"
        """
    )
    remote.chmod(0o755)
    done = shell(
        """
        mount -t tmpfs tmpfs /run
        for n in 1 2; do ip netns add 192.0.2.$n; done
        ip link add wire netns 192.0.2.1 type veth peer name wire netns 192.0.2.2
        for n in 1 2; do
            ip -n 192.0.2.$n address add 192.0.2.$n/24 dev wire
            ip -n 192.0.2.$n link set wire up
            ip -n 192.0.2.$n link set lo up
        done
        for n in 1 2; do
            until ip -n 192.0.2.$n link show wire | grep -q "state UP"; do sleep 0.1; done
        done
        ip netns exec 192.0.2.1 "$@"
        ip netns exec 192.0.2.2 cat /sys/class/net/wire/statistics/tx_bytes
        """,
        *(MPIRUN, "-launcher", "ssh", "-launcher-exec", remote, "-iface", "wire"),
        *("-hosts", "192.0.2.1,192.0.2.2", "-n", ranks, *arguments),
        cwd=tmp_path,
        env={"UCX_TLS": "self,tcp", "UCX_NET_DEVICES": "wire", "FI_PROVIDER": "tcp"},
        unshare=["--net", "--mount"],
    )
    succeeded(done)
    return done


def test_two_hosts_over_tcp_give_the_design_of_one(cold, tmp_path):
    done = on_two_hosts(2, *PDEOPT, *SMALL_BEAM, "--out", "run", tmp_path=tmp_path)
    assert_same_design(tmp_path / "run", cold)
    gradients = 40 * 24 * 8 * 8
    assert int(done.stdout.split()[-1]) > gradients, "the second host sent no gradients"


@pytest.mark.long
def test_over_tcp_rank_0_only_serves_the_claims_of_eight_groups(tmp_path):
    trouble = 'open(f"solved by {MPI.COMM_WORLD.rank}", "a").write(".")'
    case = bowl_case(tmp_path, trouble, "'adam', budget=640, least_batch=64, final_samples=2")
    done = on_two_hosts(8, *PDEOPT, case, "--out", "run", "-v", tmp_path=tmp_path)
    assert "groups can claim samples only while rank 0 calls MPI" in done.stderr
    first, *others = (len((tmp_path / f"solved by {rank}").read_text()) for rank in range(8))
    assert first < 40 and sum(others) >= 640  # it takes part in the small batches of the checks
    command(case, "--out", "alone", cwd=tmp_path)
    designs = [(tmp_path / name / "design.npy").read_bytes() for name in ("run", "alone")]
    assert designs[0] == designs[1]


@pytest.mark.parametrize("pmix", [{}, {"PMIX_NAMESPACE": "job"}])
def test_a_launcher_of_another_mpi_stops_the_run_with_one_message(tmp_path, pmix):
    # Each process gets what Open MPI's launcher gives it. MPICH runs alone, or aborts on PMIx.
    arguments = ["-m", "pdeopt", "polynomial", "--out", "run"]
    given = [{"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": rank} for rank in "01"]
    first, second = map(finish, [start(arguments, cwd=tmp_path, env=env | pmix) for env in given])
    assert first.returncode == second.returncode == 2
    assert "does not belong to this MPI library" in first.stderr
    assert second.stdout + second.stderr == ""
    assert not (tmp_path / "run").exists()


def test_slurm_counts_only_where_it_started_the_ranks(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "8")
    assert health.check_launcher().fatal
    monkeypatch.setenv("SLURM_PTY_PORT", "1")  # a shell on a compute node
    assert not health.check_launcher().fatal


def test_too_many_threads_are_a_warning_at_the_start(monkeypatch):
    from mpi4py import MPI

    assert health.check_start(MPI.COMM_SELF) == []
    monkeypatch.setenv("OMP_NUM_THREADS", "9999")
    (warning,) = health.check_start(MPI.COMM_SELF)
    assert "Unset OMP_NUM_THREADS" in warning


@pytest.mark.parametrize(("ranks", "setting"), [("1", None), ("9999", "1")])
def test_mpich_yields_only_where_ranks_outnumber_cores(monkeypatch, ranks, setting):
    monkeypatch.setattr(os, "environ", {**os.environ, "MPI_LOCALNRANKS": ranks})
    os.environ.pop("MPIR_CVAR_ENABLE_HEAVY_YIELD", None)
    health.prepare_process()
    assert os.environ.get("MPIR_CVAR_ENABLE_HEAVY_YIELD") == setting


def test_doctor_starts_two_ranks_and_solves_on_them():
    report = " ".join(command("doctor").stdout.split())
    assert "ran a PDE on 2 ranks" in report
    assert "PROBLEM" not in report


def test_doctor_prints_once_and_knows_dockers_shared_memory(tmp_path):
    text = 'mount -t tmpfs -o size=64m tmpfs /dev/shm; exec "$@"'
    done = shell(text, MPIRUN, "-n", 2, *PDEOPT, "doctor", cwd=tmp_path, unshare=["--mount"])
    assert succeeded(done).stdout.count("--shm-size") == 1


def test_doctor_names_the_cure_for_each_thing_that_is_missing(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise RuntimeError('cannot load MPI library')")
    (tmp_path / "gmsh.py").write_text("import ctypes; ctypes.CDLL('libGLU.so.99')")
    report = command("doctor", cwd=tmp_path, env={"CC": "no-such-cc"}, status=1)
    for cure in ("pip install mpi4py", "pdeopt[solver]", "install gcc", "libglu1-mesa"):
        assert cure in " ".join(report.stdout.split())
    assert not report.stderr


def test_the_job_script_requeues_itself_and_resumes(cold, tmp_path):
    scheduler = {
        "srun": f'shift 2; exec {" ".join(PDEOPT)} "$@" $LIMIT',
        "scontrol": 'echo "$@" >> requests',
    }
    for name, text in scheduler.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    job = [ROOT / "containers" / "job.slurm", SMALL_BEAM[0], "run", *SMALL_BEAM[1:]]
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "17"}
    for limit, status in (("--walltime 00:00:00.01", 75), ("", 0)):
        done = shell('bash "$@"', *job, cwd=tmp_path, env=env | {"LIMIT": limit})
        assert done.returncode == status, done.stderr
        assert (tmp_path / "requests").read_text() == "requeue 17\n"
    assert_same_design(tmp_path / "run", cold)
