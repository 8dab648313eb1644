"""The error for mistakes that the user can fix."""

import difflib
import sys
import traceback
from collections.abc import Iterable
from pathlib import Path


class UserError(ValueError):
    """Bad input that the user can fix. The command line prints the message and exits with status 2.

    It is a `ValueError`, whose message says what is wrong, where, and what to do.

    Example:
        >>> import torch
        >>> from trainables import UserError, clipped_sum
        >>> try:
        ...     clipped_sum(torch.nn.Linear(4, 2), torch.zeros(8, 4), torch.zeros(7))
        ... except UserError as error:
        ...     print(error)
        There are 8 inputs but 7 targets. Give one target per row.
    """


def users_line(error: BaseException) -> str | None:
    """The last line of the user's own code that the error passed through, as `net.py, line 6`."""
    others = ("<", sys.prefix, sys.base_prefix, str(Path(__file__).parent))
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(others) and "site-packages" not in frame.filename
    ]
    return f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}" if frames else None


def any_line(error: BaseException) -> str:
    """The user's line or, if the error never passed through their code, the one that raised it."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return users_line(error) or f"{Path(last.filename).name}, line {last.lineno}"


def did_you_mean(word: str, options: Iterable[str], otherwise: str | None = None) -> str:
    """A sentence that names the option nearest to a mistyped word; failing that, `otherwise` or them all."""
    choices = list(options)
    if close := difflib.get_close_matches(word.lower(), choices, n=1):
        return f"Did you mean {close[0]}?"
    return otherwise or f"Choose from: {', '.join(choices)}."
