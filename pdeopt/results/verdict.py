"""A run's checks in words: how far its gradient, its optimum and its mesh can be trusted."""

from collections.abc import Mapping
from typing import Any

from pdeopt.core.optimality import OPTIMAL

Entries = Mapping[str, Any]

_NEARLY_OPTIMAL = 10 * OPTIMAL
_BLINDING_NOISE = 0.25  # three times this hides nearly any optimality
_SLOW_RATIO = 0.4  # of two refinements' changes; beyond it the first is under 60% of the error


def check_lines(summary: Entries) -> list[str]:
    """A line for each check in a run's `summary`: of the gradient, the optimum and the mesh."""
    checks = summary.get("checks") or {}
    lines = [_gradient_line(checks["gradient"])] if checks.get("gradient") else []
    if checks.get("optimality") is not None:
        lines.append(_optimality_line(checks, summary["status"], has_wrong_gradient(summary)))
    return lines + mesh_lines(summary)


def mesh_lines(summary: Entries) -> list[str]:
    """What `pdeopt verify` has found; nothing if it has not been run."""
    mesh = (summary.get("checks") or {}).get("mesh")
    if not mesh:
        return []
    count, (own, finer) = mesh["design"]["objective"]["samples"], mesh["unknowns"]
    samples = f", on the same {count} samples" * (count > 1)
    lines = [f"Mesh: refined once, from about {own:,} to {finer:,} unknowns{samples}."]
    doubts: dict[str, str] = {}
    for name in filter(mesh.get, ("design", "part")):
        found = mesh[name]
        for new, change in zip(
            [found["objective"], *found["constraints"]], found["changes"], strict=True
        ):
            lines.append(_change_line(name, new, change))
            if change["converges"] is False:
                doubts.setdefault(change["name"], _divergence_line(name, change))
        if unmet := [entry["name"] for entry in found["constraints"] if not entry["satisfied"]]:
            lines.append(f"ON THE FINER MESH THE {name.upper()} VIOLATES {', '.join(unmet)}.")
    return [*lines, *doubts.values()]


def _change_line(name: str, new: Entries, change: Entries) -> str:
    old, error = change["own"]["value"], change["standard_error"]
    objective = change["name"] == "objective"
    start = f"The {name}'s {'' if objective else 'constraint '}{change['name']}"
    if change["value"] is None:
        return f"{start} could not be estimated."
    if change["unchanged"]:
        return f"{start} does not change."
    spread = f" +- {error:.1g}" if error else ""
    share = f" ({abs(change['value'] / old):.2%})" if objective and old else ""
    meaning = "a change of" if change["converges"] is False else "the mesh's error is about"
    size = f"{abs(change['value']):.2g}{spread}{share}"
    line = f"{start} goes from {old:.6g} to {new['value']:.6g}: {meaning} {size}."
    if change["converges"] and (ratio := change["ratio"] or 0.0) > _SLOW_RATIO:
        whole = abs(change["value"]) / (1 - ratio)
        line += f" A second refinement adds {ratio:.0%} of that, so it may be {whole:.2g} in all."
    return line


def _divergence_line(name: str, change: Entries) -> str:
    if change["singular"]:
        return (
            f"The figure for {change['name']} cannot converge: it is read under a point load, and"
            " changes with each refinement. Compare designs on one mesh, or spread the load."
        )
    return (
        f"The {name}'s figure for {change['name']} does not converge: a second refinement changes"
        " it about as much again, or more. Look for a point load or support, a stress at a sharp"
        " corner, or a mesh that is far too coarse."
    )


def has_wrong_gradient(summary: Entries) -> bool:
    """Whether a check in the run's `summary`, at the start or at the end, found an error."""
    checks = (summary.get("checks") or {}).get("gradient") or {}
    return any(check and check["wrong"] for check in checks.values())


def wrong_gradient(checks: Entries) -> str:
    """The alarm for the checks, by their places, of which at least one has found an error."""
    failed = {place: check for place, check in checks.items() if check and check["wrong"]}
    names = dict.fromkeys(name for check in failed.values() for name in check["wrong"])
    errors = (f"{100 * check['error']:.3g}% at the {place}" for place, check in failed.items())
    return (
        f"THE GRADIENT IS WRONG: that of {', '.join(names)} disagrees with differences by"
        f" {' and '.join(errors)}. `pdeopt check` tests it further."
    )


def _gradient_line(checks: Entries) -> str:
    made = {place: check for place, check in checks.items() if check and check["error"] is not None}
    if any(check["wrong"] for check in made.values()):
        return wrong_gradient(checks)
    if not made:
        return "Gradient: not checked, as differences gave no clear answer or the time ran out."
    errors = (f"{check['error']:.0e} at the {place}" for place, check in made.items())
    gaps = [f"at the {place}" for place in checks if place not in made]
    gaps += [
        f"for {', '.join(check['untold'])} at the {place}"
        for place, check in made.items()
        if check["untold"]
    ]
    rest = f" It could not be checked {' or '.join(gaps)}." if gaps else ""
    return f"Gradient: agrees with differences, to {' and '.join(errors)}.{rest}"


def _optimality_line(checks: Entries, status: str, wrong: bool) -> str:
    found, noise, count = (checks[f"optimality{end}"] for end in ("", "_noise", "_samples"))
    beside = f", beside a noise of {noise:.2g} on {count} samples" if count > 1 else ""
    if wrong:
        advice = "It rests on the wrong gradient, so mend that before spending more budget."
    elif status == "failed":
        advice = "The method has failed: more budget would not help."
    elif found <= OPTIMAL and status == "stalled":
        advice = "There is no slope to follow, but the method has stalled: this may be no minimum."
    elif found <= OPTIMAL:
        advice = "The design is stationary: more budget would not help."
    elif checks["stationary"] and noise > _BLINDING_NOISE:
        advice = "The noise is too large to tell whether more budget would help."
    elif checks["stationary"]:
        advice = "No slope stands out from the noise: these samples show no gain from more budget."
    elif status in ("converged", "stalled"):
        advice = "Some slope is left, but the method has ended: more budget would not help."
    elif found <= _NEARLY_OPTIMAL:
        advice = "The design is nearly stationary: more budget would gain little."
    else:
        advice = "The design is not yet stationary: more budget should help."
    return f"Optimality: {found:.2g} (0 is stationary, 1 far from it){beside}. {advice}"
