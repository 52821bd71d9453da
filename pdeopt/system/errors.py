"""The errors that reach users as a message and an exit status."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The user's mistake, found before it could do harm. The command exits with 2.

    Its message names the cause and the cure. Not collective: raise it on any rank, and `run`
    raises it on all.
    """


class SolveError(RuntimeError):
    """One evaluation has no answer: a diverged solve, an inverted cell, a NaN.

    Raise it in a model. At a design that the optimizer only tries, the step is then shortened.
    Elsewhere the case's `Failures` decide. Collective on the solver's communicator: raise it on
    all ranks that share the solve.
    """


class RunError(RuntimeError):
    """The run cannot go on. The command exits with 1.

    All that the run had reached is in its folder. Not collective, but `run` raises it on all ranks.
    """


def require(condition: object, message: str) -> None:
    """Raise `InputError(message)` unless the condition holds."""
    if not condition:
        raise InputError(message)


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a mistyped name, with the nearest one and all that exist."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Known: {', '.join(names) or 'none'}.")
