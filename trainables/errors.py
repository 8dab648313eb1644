"""The error for mistakes that the user can fix."""

import difflib
from collections.abc import Iterable


class UserError(ValueError):
    """Bad input. The message says what is wrong, where, and what to do; the CLI prints it and exits 2."""


def did_you_mean(word: str, options: Iterable[str]) -> str:
    """A sentence that points from a mistyped word to the nearest option, or else lists them all."""
    choices = list(options)
    close = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean {close[0]}?" if close else f"Choose from: {', '.join(choices)}."
