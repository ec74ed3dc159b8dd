"""The errors and the warning that the package raises on purpose."""

from collections.abc import Iterable


class EpiplumeError(Exception):
    """Base of every error whose message is meant for the user."""


class InputError(EpiplumeError, ValueError):
    """A model, a data file or an option is wrong. The command line exits with 2."""


class ComputationError(EpiplumeError):
    """The input was understood, but the computation failed. The command line exits with 1."""


class EpiplumeWarning(UserWarning):
    """A result was computed, but should not be trusted as it stands."""


def closest(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` is most likely a slip for."""
    from difflib import get_close_matches

    by_case = {name.casefold(): name for name in known}
    matches = get_close_matches(word.casefold()[:100], by_case, n=1, cutoff=0.7)
    return by_case[matches[0]] if matches else None


def listing(words: Iterable[object], most: int = 12) -> str:
    items = [str(word) for word in words]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def unknown(kind: str, word: str, known: Iterable[str]) -> InputError:
    """The error for a choice that is not on offer."""
    choices = list(known)
    guess = closest(word, choices)
    hint = f"Did you mean `{guess}`? " if guess else ""
    offer = f"Choose from: {listing(choices, 20)}." if choices else "There is none to choose."
    return InputError(f"there is no {kind} `{word}`. {hint}{offer}")


class NoGradientError(Exception):
    """Its text says what the log posterior has that keeps it from having a usable gradient."""
