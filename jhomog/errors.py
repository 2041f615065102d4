"""jhomog's two errors and its warning, and the functions that compose their messages."""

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
    """The error that jhomog raises for input that it cannot use.

    The message says where in the input the fault lies, what is wrong, and how to correct it. The class is a subclass
    of `ValueError`.

    Examples:
        >>> import jhomog
        >>> try:
        ...     jhomog.Problem((0, 1), jhomog.Experiment([0.5], [0.125], noise=-1))
        ... except jhomog.InputError as error:
        ...     print(error)
        experiment 0: noise must be positive, not -1. Leave it out to have it estimated.
    """


class ConvergenceError(RuntimeError):
    """The error that jhomog raises when a solver fails, so that there is no result to return.

    A result that exists but is doubtful comes with a `JhomogWarning` instead. The class is a subclass of
    `RuntimeError`.

    Examples:
        Catch it to keep a series of computations going when one of them fails. This one succeeds.

        >>> import jhomog
        >>> rod = jhomog.Problem((0, 1), jhomog.Experiment(source=8, boundary=0))
        >>> try:
        ...     middle = jhomog.solve(rod, 1.0)([0.5]).item()
        ... except jhomog.ConvergenceError:
        ...     middle = float("nan")
        >>> round(middle, 3)
        1.0
    """


class JhomogWarning(UserWarning):
    """A warning that a result should not be taken at face value.

    Each kind of warning has a code, by which a program can recognize it. The manual's table of warnings lists the
    codes with their remedies. The class is a subclass of `UserWarning`, so
    `warnings.simplefilter("error", jhomog.JhomogWarning)` turns every such warning into an exception.

    Args:
        code: The kind of warning, such as "poor_fit" or "not_identifiable".
        message: The text that says what was found and what to do about it.

    Attributes:
        code: The kind of warning.
        message: The text of the warning, without the code.

    Examples:
        >>> import jhomog
        >>> warning = jhomog.JhomogWarning("poor_fit", "The model misses the readings.")
        >>> warning.code
        'poor_fit'
        >>> print(warning)
        poor_fit: The model misses the readings.
    """

    def __init__(self, code: str, message: str = "") -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of the message of any InputError that is raised inside the `with` block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def explained(error: OSError, place: object) -> str:
    """Turn an error of the operating system into a message with the place, the cause and a remedy."""
    remedy = _REMEDIES.get(error.errno or 0, "Check the disk and try again, or choose another folder.")
    return f"{place}: {error.strerror or error}. {remedy}"


def unknown_name(what: str, name: object, known: Iterable[str]) -> InputError:
    """Return an error that lists the known names and suggests the nearest one."""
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
    """Return each distinct note once, preceded by the names of the things that it is about.

    `notes` pairs each name with its notes. `noun` says what the things are, in the plural, as in "all 5 tables".
    """
    about: dict[str, dict[str, None]] = {}
    for name, texts in notes:
        for text in texts:
            about.setdefault(text, {})[name] = None
    count = len({name for name, _ in notes})
    return [
        f"{f'all {count} {noun}' if len(names) == count > 2 else ', '.join(names)}: {text}"
        for text, names in about.items()
    ]
