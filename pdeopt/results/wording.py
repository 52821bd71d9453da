"""Numbers and verdicts in words, the same in the terminal and in the report."""

import math
from collections.abc import Mapping
from typing import Any

from pdeopt.results.verdict import check_lines
from pdeopt.system.words import counted

_STATUS = {
    "converged": "Converged",
    "stalled": "Stalled",
    "budget": "Spent its budget",
    "interrupted": "Stopped early",
    "failed": "Failed",
    "running": "Still running",
}


def estimate_text(estimate: Mapping[str, Any]) -> str:
    """The value to the digits that its standard error supports.

    Args:
        estimate: Its `value` and `standard_error`, in the output's units. Either may be None.

    Example:
        >>> estimate_text({"value": 1336.472, "standard_error": 12.9})
        '1336 +- 13'
    """
    value, error = estimate["value"], estimate["standard_error"]
    if value is None or not math.isfinite(value):
        return "not estimated"
    if not error or not math.isfinite(error) or error < 1e-10 * abs(value):
        return f"{value:.7g}"
    last_digit = math.floor(math.log10(error)) - 1
    if -7 <= last_digit <= 4:
        decimals = max(-last_digit, 0)
        return f"{value:.{decimals}f} +- {error:.{decimals}f}"
    digits = max(math.floor(math.log10(abs(value) or error)) - last_digit, 1)
    return f"{value:.{digits}e} +- {error:.1e}"


def samples_text(estimate: Mapping[str, Any], kind: str = "samples") -> str:
    """What follows an estimate to say what it rests on; nothing if it is a single solve.

    Args:
        estimate: Its `samples` and `standard_error`.
        kind: What to call the samples.
    """
    if estimate["samples"] <= 1:
        return ""
    basis = "standard error," if "+-" in estimate_text(estimate) else "on"
    return f" ({basis} {estimate['samples']} {kind})"


def status_text(summary: Mapping[str, Any]) -> str:
    """One sentence on how a run ended and what it spent, from its `summary`."""
    spent = summary["evaluations"]
    count = summary["iterations"]
    unmoved = " and returned its start" if summary.get("returned_start") else ""
    return (
        f"{_STATUS[summary['status']]}{unmoved} after {counted(count, 'iteration')},"
        f" at a cost of {summary['cost']:.6g} ({spent['high']} high- and {spent['low']}"
        f" low-fidelity evaluations), in {duration_text(summary['seconds']['optimize'])}."
    )


def remarks(summary: Mapping[str, Any]) -> list[str]:
    """What the user must not miss: the method's message, unmet constraints, failures, checks."""
    lines = [summary["message"]] if summary["message"] else []
    if unmet := [entry["name"] for entry in summary["constraints"] if not entry["satisfied"]]:
        lines.append(f"The design is not feasible: it violates {', '.join(unmet)}.")
    if summary["failed_samples"] or summary["retried_samples"]:
        trials = summary.get("failed_trials")
        harmless = f" ({trials} at trial designs, which shortened a step)" if trials else ""
        lines.append(
            f"Evaluations that failed: {summary['failed_samples']}{harmless}; retried:"
            f" {summary['retried_samples']}."
        )
    return lines + check_lines(summary)


def parameter_lines(summary: Mapping[str, Any]) -> list[str]:
    """A line for each of the design's named variables, or short vectors of them."""
    lines = []
    for name, values in summary.get("parameters", {}).items():
        numbers = values if isinstance(values, list) else [values]
        text = ", ".join("nan" if number is None else f"{number:.6g}" for number in numbers)
        lines.append(f"Design: {text}" if name == "design" else f"Design {name}: {text}")
    return lines


def part_lines(summary: Mapping[str, Any]) -> list[str]:
    """The outputs of the part, if the design has one."""
    if not (part := summary.get("part")):
        return []
    return [
        f"Part, cut at {part['level']:.3g} from a design that is {part['grey']:.0%} grey:"
        f" objective {estimate_text(part['objective'])}",
        *(f"Part's constraint {c['name']}: {estimate_text(c)}" for c in part["constraints"]),
    ]


def duration_text(seconds: float) -> str:
    """A time in seconds, or from 100 `seconds` on as H:MM:SS."""
    if seconds < 100:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"
