"""The errors and the warning that jhomog raises, and helpers that word them."""

import difflib
import errno
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from typing import Any

_REMEDIES = {
    errno.ENOSPC: "Free some space on that disk, or choose a folder on another.",
    errno.EDQUOT: "Delete some of your files on that disk, or choose a folder on another.",
    errno.EACCES: "Close any program that has it open, check its permissions, or choose another folder.",
    errno.EROFS: "Choose a folder that can be written.",
    errno.ENAMETOOLONG: "Choose a shorter path.",
    errno.ENOENT: "Check that its folder exists, and that the path is not too long for this system.",
    errno.EMFILE: "Raise the limit on open files, with `ulimit -n`.",
    errno.ENOMEM: "Close other programs, or use a machine with more memory.",
}
_REMEDIES |= dict.fromkeys((errno.EPERM, errno.EBUSY), _REMEDIES[errno.EACCES])


class InputError(ValueError):
    """Input that cannot be used. The message gives the place, the cause and the remedy."""


class ConvergenceError(RuntimeError):
    """A solver stopped short of an answer, so there is no number to return."""


class JhomogWarning(UserWarning):
    """A result that should not be taken at face value. `code` names the kind."""

    def __init__(self, code: str, message: str = "") -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def explained(error: OSError, place: object) -> str:
    """The operating system's error as a message with the place, the cause and a remedy."""
    remedy = _REMEDIES.get(error.errno or 0, "Check the disk and try again, or choose another folder.")
    return f"{place}: {error.strerror or error}. {remedy}"


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """An error that suggests the nearest known name."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.6)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return InputError(f"unknown {what} '{str(name)[:60]}'.{hint} Use one of: {', '.join(names)}.")


def one_of(what: str, name: Any, known: Iterable[str]) -> str:
    names = list(known)
    if name not in names:
        raise unknown_name(what, name, names)
    return name


def whole_number(what: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def merged_notes(noun: str, notes: Sequence[tuple[str, Sequence[str]]]) -> list[str]:
    """Each note once, after the names of all that it is about. `noun` says what they are, in the plural."""
    about: dict[str, dict[str, None]] = {}
    for name, texts in notes:
        for text in texts:
            about.setdefault(text, {})[name] = None
    count = len({name for name, _ in notes})
    return [
        f"{f'all {count} {noun}' if len(names) == count > 2 else ', '.join(names)}: {text}"
        for text, names in about.items()
    ]
