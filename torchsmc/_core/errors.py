"""What can go wrong, and the checks of single numbers that enter the library."""

import difflib
import math
import operator
from collections.abc import Iterable
from typing import Any

#: Stated shares may miss a sum of 1 by this much, as three of 0.33 do.
SHARE_ROUNDING = 0.011


class InputError(ValueError):
    """Something that was given cannot be used. The message names the cause and the remedy."""


class SamplingError(RuntimeError):
    """A run stopped without a posterior."""


class SolveError(Exception):
    """Raised by a user's model for a sample that has no solution: its likelihood is zero."""


class BatchSolveError(SolveError):
    """Every sample of the batch has failed."""


class SamplingWarning(UserWarning):
    """A run finished, but there is a reason to doubt it."""


def finite(name: str, value: Any) -> float:
    """Return `value` as a float, or refuse it."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return number


def positive(name: str, value: Any) -> float:
    """Return `value` as a float above zero, or refuse it."""
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return number


def whole(name: str, value: Any, least: int) -> int:
    """Return `value` as an integer of at least `least`, or refuse it."""
    try:
        number = operator.index(value)
    except TypeError:
        number = least - 1
    if number < least or isinstance(value, bool):
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return number


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt `word`, then lists them all."""
    names = list(choices)
    near = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    guess = f"Did you mean {near[0]!r}? " if near else ""
    return f"{guess}The choices are: {', '.join(names)}."
