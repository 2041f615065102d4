"""Detects the codes, such as -9999, that loggers and sensors write in place of a missing reading."""

import numpy as np

from jhomog.errors import InputError

_NINES = [10.0**whole - 10.0**-decimals for whole in range(3, 11) for decimals in range(4)]
_LIMITS = [
    limit / 10**decimals for limit in (32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1) for decimals in range(4)
]
_CODES = np.array([*_NINES, *_LIMITS, 999.25, 6999, 7999, 888, 888.88, 8888, 88888, 7777])
"""Codes that count with either sign: runs of nines, limits of integers, and those of well logs and Campbell loggers."""
_SIGNED_CODES = np.array([-127, -196.6, -273.15, -99, -99.9, -99.99])
"""Codes that count only with this sign. The first two are a one-wire thermometer's, in Celsius and in Fahrenheit."""
_DOUBTFUL_CODES = np.array([85, 185, 99, 99.9, 99.99, 255])
"""Codes that are also ordinary readings. A one-wire thermometer reports the first two at power-on."""
_OVERFLOW = 1e30
"""Any magnitude from here up is a code. Instruments write 9.9e37 on overflow, and some files use the largest float."""


def checked_column(values: np.ndarray, lines: np.ndarray, name: object) -> np.ndarray:
    """Check and return a sensor's column. It may have gaps, but it must have some readings and no codes."""
    if (missing := np.isnan(values)).all():
        raise InputError(f"the column {name!r} has no readings. Leave it out.")
    refuse_codes(values[~missing], lines[~missing], str(name))
    return values


def refuse_codes(readings: np.ndarray, lines: np.ndarray, column: str = "u") -> None:
    """Refuse a code that lies outside the range of the other readings by more than the width of that range.

    One of the `_DOUBTFUL_CODES` must lie outside by more than five times the width.
    """
    doubtful = _among(readings, _DOUBTFUL_CODES)
    codes = _among(np.abs(readings), _CODES) | _among(readings, _SIGNED_CODES) | (np.abs(readings) >= _OVERFLOW)
    rest = readings[~codes & ~doubtful]
    if len(rest) < 3:
        far = (np.abs(readings) >= _OVERFLOW) & (np.abs(rest) < 1e-10 * _OVERFLOW).all()
    else:
        with np.errstate(over="ignore"):
            gaps = np.maximum(readings - rest.max(), rest.min() - readings)
        far = (codes & (gaps > np.ptp(rest))) | (doubtful & (gaps > 5 * np.ptp(rest)))
    if far.any():
        raise InputError(
            f"line {lines[far][0]}, column {column}: {readings[far][0]:.10g} looks like a logger's code for a missing "
            f"reading ({np.count_nonzero(far)} in all). Empty such cells, or delete their rows. If it is a true "
            "reading, add 0.001 to it."
        )


def _among(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Whether each value is one of the codes. They are compared as float32, in which many loggers store them."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), codes.astype(np.float32))
