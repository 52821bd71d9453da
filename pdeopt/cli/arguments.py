"""The commands and their flags."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

import pdeopt
from pdeopt.system.errors import InputError, unknown

_EXITS = "exit status: 0 done, 1 the run failed, 2 bad input, 75 stopped early and can be resumed"
COMMANDS = {
    "run": "optimize; the word run may be left out",
    "evaluate": "estimate the objective and constraints of a design",
    "check": "test the gradients, and tell whether the coarse model pays",
    "verify": "solve a run's design and part on a finer mesh, to tell the mesh's error",
    "compare": "run several optimizers and seeds at one budget",
    "report": "write report.html for a run, finished or not",
    "replay": "repeat an evaluation that failed in a run",
    "mesh": "list the faces of a mesh or CAD file, with their numbers and places",
    "new": "write a case to edit",
    "list": "list the bundled cases and the optimizers",
    "doctor": "check the installation",
}


class Parser(argparse.ArgumentParser):
    """Raises `InputError`, so that one rank reports a mistake in one line."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    @property
    def flags(self) -> list[str]:
        return [flag for action in self._actions for flag in action.option_strings]


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser, commands = make_parsers()
    words = list(words) or ["--help"]
    if words[0] not in (*COMMANDS, "-h", "--help", "--version"):
        words.insert(0, "run")
    arguments, extra = parser.parse_known_args(words)
    if extra and extra[0].startswith("--"):
        raise unknown("option", extra[0].partition("=")[0], commands[arguments.command].flags)
    if extra and words[0] == "run" and not arguments.case.endswith(".py"):
        raise InputError(f"unexpected {extra[0]!r}, or an {unknown('command', words[1], COMMANDS)}")
    if extra:
        commands[arguments.command].error(f"unexpected {extra[0]!r}")
    return arguments


def make_parsers() -> tuple[Parser, dict[str, Parser]]:
    parser = Parser(
        prog="pdeopt",
        usage="pdeopt CASE [options]\n       pdeopt COMMAND ...",
        description="Optimize designs governed by differential equations, under uncertainty."
        " CASE is a Python file, or the name of a bundled case. Put mpirun -n N in front for N"
        " ranks. `pdeopt run --help` lists the options: --out, --seed, --budget, --optimizer,"
        " --set, --start, --least-batch, --ranks-per-solve, --resume, --walltime, -v.",
        epilog=_EXITS,
    )
    parser.add_argument("--version", action="version", version=f"pdeopt {pdeopt.__version__}")
    group = parser.add_subparsers(dest="command", metavar="COMMAND", prog="pdeopt")
    commands = {
        name: group.add_parser(name, help=text, description=text, epilog=_EXITS, allow_abbrev=False)
        for name, text in COMMANDS.items()
    }
    for name in ("run", "evaluate", "check", "compare"):
        _add_case_flags(commands[name])
    for name in ("run", "evaluate", "check", "compare", "replay", "verify"):
        commands[name].add_argument(
            "-v",
            "--verbose",
            action="count",
            default=0,
            help="tell what was chosen and where the time went; -vv adds each solve",
        )
    for name in ("run", "compare"):
        _add_run_flags(commands[name])
    _add_evaluate_flags(commands["evaluate"])

    add = commands["check"].add_argument
    add("--design", metavar="FILE", help="check near this design, in place of the start")
    add("--samples", type=count, default=16, metavar="N", help="samples to compare (16)")
    add = commands["compare"].add_argument
    add(
        "--optimizers",
        required=True,
        metavar="A,B",
        help="names, calls such as Adam(step=0.1), or case",
    )
    add("--seeds", type=count, default=3, metavar="N", help="runs of each optimizer (3)")
    add(
        "--samples",
        type=count,
        metavar="N",
        help="fresh samples that judge each design (up to 100)",
    )
    for name in ("report", "replay", "verify"):
        commands[name].add_argument("folder", metavar="DIR", help="a run folder")
    add = commands["replay"].add_argument
    add("--failure", type=count, metavar="K", help="its number in failures.csv (the latest)")
    add = commands["verify"].add_argument
    add("--samples", type=count, metavar="N", help="of those that judged the design (all)")
    for name in ("replay", "verify"):
        add = commands[name].add_argument
        add("--ranks-per-solve", type=count, metavar="K", help="ranks that share one mesh")
    commands["new"].add_argument("name", metavar="NAME", help="NAME.py is written")
    add = commands["mesh"].add_argument
    add("file", metavar="FILE", help="any file that MeshFile takes")
    add("--facets", metavar="FILE", help="a second XDMF file, with the tagged facets")
    add("--scale", type=float, default=1.0, metavar="FACTOR", help="multiplies all lengths (1)")
    add("--json", action="store_true", help="print the faces as one JSON list")
    return parser, commands


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} must be a whole number, 1 or more")
    return int(text)


def counts(text: str) -> tuple[int, ...]:
    first, *others = text.split(",")
    return count(first), *(0 if part == "0" else count(part) for part in others)


def _add_case_flags(parser: Parser) -> None:
    add = parser.add_argument
    add("case", metavar="CASE", help="a case file, or the name of a bundled case")
    add("--seed", type=int, metavar="N", help="the seed of all samples (0)")
    add("--budget", type=float, metavar="COST", help="in high-fidelity evaluations")
    add("--optimizer", metavar="NAME", help="another method, with its defaults")
    add(
        "--set",
        action="append",
        default=[],
        metavar="PATH=VALUE",
        help="change a setting, as in model.cells=240,80; repeatable",
    )
    add("--ranks-per-solve", type=count, metavar="K", help="ranks that share one mesh (by size)")


def _add_run_flags(parser: Parser) -> None:
    add = parser.add_argument
    add("--out", metavar="DIR", help="the folder to write (a new one under results/)")
    add("--start", metavar="FILE", help="begin from a design: .npy, .csv, .txt or a run folder")
    add(
        "--least-batch",
        type=count,
        metavar="N",
        help="begin with batches of at least N samples, to keep many ranks busy",
    )
    add("--resume", action="store_true", help="continue what is in --out, or begin there")
    add("--walltime", metavar="HH:MM:SS", help="stop with a checkpoint before this time is up")


def _add_evaluate_flags(parser: Parser) -> None:
    add = parser.add_argument
    add("--design", metavar="FILE", help=".npy, .csv, .txt or a run folder (the start)")
    add("--baseline", metavar="FILE", help="also the change from this design, on common samples")
    add(
        "--samples",
        type=counts,
        metavar="N[,N...]",
        help="fresh samples (as for a run's summary), or those of each level from the finest",
    )
    add("--fidelity", choices=("high", "low"), default="high")
    add(
        "--estimator",
        choices=("monte-carlo", "multifidelity", "multilevel"),
        default="monte-carlo",
        help="the last two share --budget among the levels, as a pilot run advises",
    )
    add("--pilot", type=count, metavar="N", help="samples of that run (a tenth of the budget)")
    add("--sampling", choices=("random", "antithetic", "sobol", "lhs"), default="random")
    add("--json", action="store_true", help="print one JSON object")
