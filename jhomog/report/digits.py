"""Numbers with no more digits than their bands support."""

import math

_MOST_DIGITS = 12


def rounded(value: float, uncertainty: float) -> str:
    """Format a value, rounded to the second significant digit of its uncertainty.

    >>> rounded(0.045313, 0.081), rounded(293.15004, 0.0021), rounded(1729.4, 210), rounded(4.4312e9, 2.1e8)
    ('0.045', '293.1500', '1730', '4.43e+09')
    """
    uncertainty = max(uncertainty, abs(value) * 10.0 ** (1 - _MOST_DIGITS))
    if not (math.isfinite(value) and 0 < uncertainty < math.inf):
        return f"{value:.3g}"
    last = math.floor(math.log10(uncertainty)) - 1
    value = round(value, -last) + 0.0
    first = math.floor(math.log10(abs(value))) if value else last
    if -5 <= first < 6:
        return f"{value:.{max(-last, 0)}f}"
    return f"{value:.{max(first - last, 0)}e}" if value else "0"


def with_band(value: float, lower: float, upper: float) -> tuple[str, str]:
    """Format an estimate and its band. If the band spans a large factor, each number keeps two significant digits.

    >>> with_band(0.045313, -0.0355952, 0.126221), with_band(0.0591, 0.00043, 8.13)
    (('0.045', '-0.036 to 0.126'), ('0.059', '0.00043 to 8.1'))
    """
    by_factor = lower > 0 and upper - value > 2 * (value - lower)
    middle, low, high = (rounded(each, each if by_factor else (upper - lower) / 2) for each in (value, lower, upper))
    return middle, f"{low} to {high}"
