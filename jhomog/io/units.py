"""Compares the units that tables state. Nothing is ever converted."""

import re
import unicodedata
from collections.abc import Sequence

from jhomog.errors import InputError

_SPELLINGS = {
    "m": "metre metres meter meters",
    "μm": "um",
    "ft": "feet",
    "c": "°c degc deg_c celsius",
    "f": "°f degf deg_f fahrenheit",
    "ms": "msec millisecond milliseconds",
    "s": "sec secs second seconds",
    "min": "mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
}
_SYMBOLS = {spelling: symbol for symbol, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86_400.0}


def _symbol(unit: str) -> str:
    text = re.sub(r"\s", "", unicodedata.normalize("NFKC", unit).lower())
    return _SYMBOLS.get(text, text)


def seconds_in(unit: str) -> float | None:
    """Return the number of seconds in a unit of time, or None for any other unit."""
    return _SECONDS.get(_symbol(unit))


def same_unit(first: str, second: str) -> bool:
    """Whether two spellings name the same unit. A unit that is not stated agrees with any other."""
    return not first.strip() or not second.strip() or _symbol(first) == _symbol(second)


def one_unit(what: str, units: Sequence[str]) -> str:
    """Return the unit that all the tables share, or "" if none states one. Mixed units are refused."""
    unit = max(units, key=len, default="")
    if others := [each for each in units if not same_unit(unit, each)]:
        raise InputError(f"the tables have {what} in mixed units ({unit}, {others[0]}). Convert them to one unit.")
    return unit
