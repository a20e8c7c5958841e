"""The errors that users see, each with its exit status."""

import difflib
from collections.abc import Iterable


class BayesGLMError(Exception):
    """A failure whose message is complete without a traceback."""

    exit_status = 1


class UsageError(BayesGLMError, ValueError):
    """The options are wrong, or contradict each other."""

    exit_status = 2


class NoMatchError(BayesGLMError):
    """The filters select nothing."""

    exit_status = 18


class DataError(BayesGLMError, ValueError):
    """An input exists but cannot be used."""

    exit_status = 65


class MissingInputError(BayesGLMError):
    """An input that the analysis needs does not exist."""

    exit_status = 66


class OutputError(BayesGLMError):
    """An output cannot be written."""

    exit_status = 73


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, quoted, and cut short if there are many."""
    quoted = [f"'{name}'" for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"


def printable(text: str) -> str:
    """Text with its control characters spelt out, so that a name in a file cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the near matches of a name, or else all the known names."""
    names = sorted(set(known))
    near = set(difflib.get_close_matches(name.lower(), [each.lower() for each in names]))
    if near:
        return f"Did you mean {listing(each for each in names if each.lower() in near)}?"
    return f"Available: {listing(names)}."
