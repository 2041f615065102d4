"""Readings gathered into stations, each of which has an error of its own.

A sensor that is read many times is one station: its own error is the same in every repeat, so repeats average away
only the noise between them. Very many sensors are gathered into small clusters, which bounds the cost of the error
model and loses next to nothing, because each station is compared with the model's mean over its sensors.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.numerics.arrays import Array, namespace

_MOST_STATIONS = {1: 512, 2: 2048, 3: 2048}
"""In one experiment, by the dimension. Each is more than the nodes of A, and a power of two."""
_ENOUGH_REPEATS = 4
"""To estimate the noise between them, and to look for errors of the sensors' own beyond a stated one."""
_MEDIAN_SIZE = 0.6745
"""Of a standard normal number."""


@dataclass(frozen=True, eq=False)
class Stations:
    """Variances are in the readings' units.

    Attributes:
        index: The station of each reading.
        shares: Each reading's weight in its station's mean. A stray among the others of its station has none.
        points: Each station's middle.
        known: The variance of each station's mean that the stated noise, the repeats and the rounding account for.
        own: Its variance for a unit error of each sensor.
        estimated: Whether the sensors may have errors beyond what is known.
        repeat_noise: The standard deviation between a sensor's repeats, or 0 if there are too few.
        step: What the readings are rounded to, or 0.
    """

    index: np.ndarray
    shares: np.ndarray
    points: np.ndarray
    known: np.ndarray
    own: np.ndarray
    estimated: bool
    repeat_noise: float
    step: float

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        readings: np.ndarray,
        sigma: np.ndarray | None,
        widths: np.ndarray,
        independent: bool = False,
    ) -> "Stations":
        """With `independent`, each reading counts as a sensor of its own, and none as a stray."""
        if not len(readings):
            return cls(np.zeros(0, dtype=int), readings, points, readings, readings, False, 0.0, 0.0)
        _, first, sensor = np.unique(points, axis=0, return_index=True, return_inverse=True)
        sensor = np.argsort(np.argsort(first))[sensor.ravel()]  # In the order of the table.
        places = points[np.sort(first)]
        if independent:
            sensor, places = np.arange(len(points)), points
        most = _MOST_STATIONS[points.shape[1]]
        station = _clusters(places / widths, most)
        index, step = station[sensor], rounding_step(readings)
        precision = np.ones(len(readings)) if sigma is None else (np.median(sigma) / sigma) ** 2
        if not independent:
            precision *= ~_strays(index, readings, np.sqrt(precision), step, 0.5 if len(places) <= most else 0.8)
        shares = precision / np.bincount(index, precision)[index]

        sensor_shares = np.bincount(sensor, shares)
        own = np.bincount(station, sensor_shares**2)
        repeats = np.count_nonzero(precision) - np.count_nonzero(sensor_shares)
        means = np.bincount(sensor, shares * readings) / np.where(sensor_shares > 0, sensor_shares, 1)
        repeat_noise = (
            float(np.sqrt(precision @ (readings - means[sensor]) ** 2 / repeats)) if repeats >= _ENOUGH_REPEATS else 0.0
        )
        known = np.bincount(index, (shares * (repeat_noise if sigma is None else sigma)) ** 2)
        middles = np.column_stack([np.bincount(station, sensor_shares * axis) for axis in places.T])
        estimated = sigma is None or bool(
            repeats >= max(_ENOUGH_REPEATS, len(places) / 10)
        )  # Own errors are never stated.
        return cls(index, shares, middles, np.maximum(known, own * step**2 / 12), own, estimated, repeat_noise, step)

    def __len__(self) -> int:
        return len(self.known)

    @functools.cached_property
    def matrix(self) -> Any:
        """The sparse map from values at the readings to the stations' means."""
        from scipy import sparse

        return sparse.csc_array((self.shares, (self.index, np.arange(len(self.index)))), (len(self), len(self.index)))

    def mean(self, values: Array) -> Array:
        """Of one value for each reading. They may be traced."""
        xp = namespace(values)
        if xp is np:
            return np.bincount(self.index, self.shares * values, len(self))
        return xp.zeros(len(self), values.dtype).at[self.index].add(self.shares * values)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """Each station's precision relative to a typical one, as far as that is known before a fit."""
        variances = self.own if self.estimated else self.known
        return np.sqrt(np.median(variances) / variances) if len(self) else np.zeros(0)


def rounding_step(readings: np.ndarray) -> float:
    """The last decimal place that the readings use, or a multiple of it that they cannot all be by chance."""
    values = np.unique(readings)
    for digits in range(-min(0, int(np.log10(np.abs(values).max() or 1.0))), 300) if len(values) > 1 else []:
        scaled = values * 10.0**digits
        if np.abs(scaled).max() > 1e9:
            break
        if np.abs(scaled - np.rint(scaled)).max() < 1e-6 and np.ptp(np.rint(scaled)):
            whole = np.rint(scaled).astype(np.int64)
            common, gaps = int(np.gcd.reduce(whole)), np.diff(whole)
            # Evenly spaced readings share a divisor because the sensors are evenly spaced.
            return 10.0**-digits * (common if len(values) >= 12 and len(np.unique(gaps)) > 1 else 1)
    return 0.0


def _clusters(places: np.ndarray, most: int) -> np.ndarray:
    """A label for each place. Beyond `most` of them, every cluster is halved across its longest side, in turns."""
    if len(places) <= most:
        return np.arange(len(places))
    labels = np.zeros(len(places), dtype=int)
    order = np.arange(len(places))
    while labels.max() + 1 < most:
        sizes = np.bincount(labels)
        starts = np.cumsum(sizes) - sizes
        sides = np.maximum.reduceat(places[order], starts) - np.minimum.reduceat(places[order], starts)
        order = np.lexsort((places[np.arange(len(places)), np.argmax(sides, axis=1)[labels]], labels))
        rank = np.argsort(order) - starts[labels]
        labels = 2 * labels + (rank >= sizes[labels] // 2)
    return labels


def _strays(index: np.ndarray, readings: np.ndarray, weights: np.ndarray, step: float, quantile: float) -> np.ndarray:
    """The readings that lie far from the others of their station, for its own scatter and for a typical one's.

    Its own is judged by this `quantile` of the gaps. A cluster needs a high one, because u itself may kink in it.
    """
    sizes = np.bincount(index)
    judged = sizes[index] >= 3
    if not judged.any():
        return judged

    def quantiles(values: np.ndarray, share: float) -> np.ndarray:
        ordered = values[np.lexsort((values, index))]
        return ordered[np.cumsum(sizes) - sizes + np.clip((share * sizes).astype(int), 0, np.maximum(sizes - 2, 0))][
            index
        ]

    gaps = weights * np.abs(readings - quantiles(readings, 0.5))
    others = gaps[judged & (gaps > 0)]
    if not len(others):
        return np.zeros_like(judged)
    scale = np.maximum(max(np.median(others), step), quantiles(gaps, quantile)) / _MEDIAN_SIZE
    return judged & (gaps > (np.sqrt(2 * np.log(len(readings))) + 2 + 15 / np.sqrt(len(others))) * scale)
