"""The comparisons of the bi-fidelity paper, with its settings, through `pdeopt compare`."""

import subprocess
import sys
import tempfile


def published(step: float, low: int, high: int) -> str:
    return f"BFSVRG(step={step}, low_samples={low}, high_samples={high}, published=True)"


BEAM = [
    "SAG(step=0.05, samples=100, high_samples=25)",
    "BFSAG(step=0.05, samples=100, low_samples=20, high_samples=5)",
    "BFSAG(step=0.05, samples=100, low_samples=95, high_samples=5)",
    "SVRG(step=0.05, samples=80)",
    published(0.05, 20, 4),
    published(0.05, 20, 8),
    "BFSVRG(step=0.05, low_samples=20, high_samples=8)",
]
PLATE = [
    "SAG(step=0.02, samples=100, high_samples=10)",
    "BFSAG(step=0.02, samples=100, low_samples=5, high_samples=5)",
    "SVRG(step=0.025, samples=15)",
    published(0.025, 5, 2),
    "BFSVRG(step=0.025, low_samples=5, high_samples=2)",
]
STUDIES = {
    "plate_svrg": (PLATE, 500),
    "beam_load": (BEAM, 1000),
    "beam_two_loads": (BEAM, 1000),
    "beam_svrg": (BEAM, 1000),
}


def main() -> None:
    for case in sys.argv[1:] or STUDIES:
        optimizers, budget = STUDIES[case]
        with tempfile.TemporaryDirectory() as out:
            flags = ["--optimizers", ",".join(optimizers), "--budget", str(budget), "--out", out]
            command = ["mpirun", "-n", "2", sys.executable, "-m", "pdeopt", "compare", case]
            command += [*flags, "--samples", "50"]
            done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
        print(
            f"\n{case}, budget {budget}\n\n{done.stdout.split(2 * chr(10))[-1].split('Files')[0]}"
        )


if __name__ == "__main__":
    main()
