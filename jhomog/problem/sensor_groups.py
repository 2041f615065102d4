"""Sensor groups: readings that are averaged before the fit, and whose mean has an error of its own.

A sensor that is read many times is one group. Its own error is the same in every repeat, so repeats average away only
the noise between them. Very many sensors are gathered into small clusters, which bounds the cost of the error model.
That loses almost nothing, because each group is compared with the model's mean over the same sensors. In a log, a group
is one sensor over a short stretch of time.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jhomog.numerics.arrays import Array, clipped, distinct_rows, namespace
from jhomog.numerics.grid import Grid
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.timeline import Timeline

_MOST_GROUPS = {1: 512, 2: 2048, 3: 2048}
"""The most sensor groups in a steady experiment, by the dimension.

Each number exceeds the number of nodes of A, and is a power of two because clusters are made by halving.
"""
_MOST_LOGGED = 128
"""The most sensors in one experiment that keep a log of their own. More sensors than this are clustered."""
_STRETCHES = (240, 12, 48)
"""The number of stretches of time that an experiment's logs share, and the least and the most that one log gets."""
_STRETCHES_IF_SWINGING = (1024, 256)
"""The most stretches in all logs together, and in one log, if the drives go up and down repeatedly."""
_ENOUGH_REPEATS = 4
"""The fewest repeats from which their noise is estimated, and with which a sensor's own error is looked for."""
_MEDIAN_SIZE = 0.6745
"""The median of the absolute value of a standard normal variable."""


class Logs(NamedTuple):
    """The sensor groups of an experiment in time, ordered by their log and then by their time.

    Attributes:
        places: The sensors' positions.
        pooling: The sparse map from values at the sensors to the logs' values. A cluster of sensors has one log.
        numbers: The index of each group's log.
        timing: The sparse map from values at the timeline's times to each group's mean.
        progress: The mean of `Timeline.progress` over each group's readings.
    """

    places: np.ndarray
    pooling: Any
    numbers: np.ndarray
    timing: Any
    progress: np.ndarray


@dataclass(frozen=True, eq=False)
class SensorGroups:
    """The sensor groups of one experiment. Variances are in the square of the readings' unit.

    Attributes:
        index: The group of each reading.
        shares: Each reading's weight in its group's mean. An outlier within its group has the weight 0.
        points: The centre of each group.
        known: The variance of each group's mean that the stated noise, the repeats and the rounding account for.
        own: The variance of each group's mean if each sensor has an independent error of variance 1.
        estimated: Whether the sensors may have errors beyond the `known` ones, whose size must be estimated.
        repeat_noise: The standard deviation among a sensor's repeats, or 0 if there are too few.
        step: The step to which the readings are rounded, or 0.
        parts: For named sensors, the groups of each kind. `repeat_noise` and `step` then describe the first kind.
    """

    index: np.ndarray
    shares: np.ndarray
    points: np.ndarray
    known: np.ndarray
    own: np.ndarray
    estimated: bool
    repeat_noise: float
    step: float
    logs: Logs | None = None
    parts: tuple["SensorGroups", ...] = ()

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        readings: np.ndarray,
        sigma: np.ndarray | None,
        widths: np.ndarray,
        independent: bool = False,
    ) -> "SensorGroups":
        """Group steady readings. With `independent`, each counts as a sensor of its own, and none as an outlier."""
        if not len(readings):
            return cls(np.zeros(0, dtype=int), readings, points, readings, readings, False, 0.0, 0.0)
        places, sensor = distinct_rows(points)
        if independent:
            sensor, places = np.arange(len(points)), points
        most = _MOST_GROUPS[points.shape[1]]
        group = _clusters(places / widths, most)
        index, step = group[sensor], rounding_step(readings)
        precision = _precision(
            index, readings, sigma, step, None if independent else 0.5 if len(places) <= most else 0.8
        )
        shares = precision / np.bincount(index, precision)[index]

        sensor_shares = np.bincount(sensor, shares)
        own = np.bincount(group, sensor_shares**2)
        repeats = np.count_nonzero(precision) - np.count_nonzero(sensor_shares)
        means = np.bincount(sensor, shares * readings) / np.where(sensor_shares > 0, sensor_shares, 1)
        repeat_noise = (
            float(np.sqrt(precision @ (readings - means[sensor]) ** 2 / repeats)) if repeats >= _ENOUGH_REPEATS else 0.0
        )
        known = np.bincount(index, (shares * (repeat_noise if sigma is None else sigma)) ** 2)
        middles = np.column_stack([np.bincount(group, sensor_shares * axis) for axis in places.T])
        # A stated noise does not cover the error that a sensor's repeats share.
        estimated = sigma is None or bool(repeats >= max(_ENOUGH_REPEATS, len(places) / 10))
        return cls(index, shares, middles, np.maximum(known, own * step**2 / 12), own, estimated, repeat_noise, step)

    @classmethod
    def of_logs(
        cls,
        points: np.ndarray,
        readings: np.ndarray,
        sigma: np.ndarray | None,
        widths: np.ndarray,
        independent: bool,
        times: np.ndarray,
        timeline: Timeline,
    ) -> "SensorGroups":
        from scipy import sparse

        places, sensor = distinct_rows(points)
        cluster = _clusters(places / widths, _MOST_LOGGED)
        log, progress, step = cluster[sensor], timeline.progress(times), rounding_step(readings)
        index = _stretches(log, progress, timeline.swings)
        precision = _precision(index, readings, sigma, step, None if independent else 0.8)
        # On a steep flank, a good reading may lie far from its group's median. So a reading is an outlier only if it
        # is also far from its neighbours in time.
        if not precision.all():
            from scipy import ndimage

            order, spikes = np.lexsort((times, sensor)), np.zeros(len(times))
            spikes[order] = readings[order] - ndimage.median_filter(readings[order], 7, mode="nearest")
            precision = np.maximum(precision, _precision(index, spikes, sigma, step, 0.8))
        shares = precision / np.bincount(index, precision)[index]
        own, numbers = np.bincount(index, shares**2), np.bincount(index, log) // np.bincount(index)
        known = np.maximum(np.bincount(index, (shares * (0.0 if sigma is None else sigma)) ** 2), own * step**2 / 12)
        counts = np.bincount(sensor)
        pooling = sparse.csr_array((counts / np.bincount(cluster, counts)[cluster], (cluster, np.arange(len(places)))))
        timing = sparse.csr_array(_averaging(index, shares) @ Grid((timeline.times,), 1).matrix(times[:, None]))
        logs = Logs(places, pooling, numbers.astype(int), timing, np.bincount(index, shares * progress))
        return cls(index, shares, (pooling @ places)[logs.numbers], known, own, sigma is None, 0.0, step, logs)

    @classmethod
    def of_named(
        cls,
        sensors: NamedSensors,
        readings: np.ndarray,
        sigma: np.ndarray | None,
        gather: Callable[..., "SensorGroups"],
    ) -> "SensorGroups":
        """Group each kind of sensor separately, and keep readings with a stated noise apart from those without.

        Args:
            gather: A function that returns the groups, given a mask of the readings and their points, values and noise.
        """
        from scipy import sparse

        sigma = np.full(len(readings), np.nan) if sigma is None else sigma
        groups, parts = 2 * sensors.kinds[sensors.numbers] + np.isnan(sigma), list[SensorGroups]()
        index, shares, logs = np.zeros(len(readings), int), np.zeros(len(readings)), list[Logs]()
        for mask in (groups == group for group in np.unique(groups)):
            numbers, stated = sensors.numbers[mask], None if np.isnan(sigma[mask][0]) else sigma[mask]
            part = gather(mask, 1.0 * numbers[:, None], readings[mask], stated)  # The index serves as a position.
            index[mask], shares[mask] = part.index + sum(map(len, parts)), part.shares
            middles = sensors.places[numbers[np.unique(part.index, return_index=True)[1]]]
            parts.append(replace(part, points=middles, known=part.known / sensors.scales[numbers[0]] ** 2))
            if own := part.logs:
                pooling = own.pooling @ sparse.eye_array(len(sensors.each), format="csr")[np.unique(numbers)]
                logs.append(own._replace(pooling=pooling, numbers=own.numbers + sum(len(e.places) for e in logs)))
                logs[-1] = logs[-1]._replace(places=pooling @ sensors.places)
        joined = None
        if logs:
            _, poolings, numbering, timings, progress = zip(*logs, strict=True)
            pooling, timing = (sparse.vstack(each, format="csr") for each in (poolings, timings))
            joined = Logs(sensors.places, pooling, np.concatenate(numbering), timing, np.concatenate(progress))
        points, known, own_errors = (
            np.concatenate([getattr(p, key) for p in parts]) for key in ("points", "known", "own")
        )
        scale, is_estimated = sensors.scales[sensors.numbers[np.argmin(index)]], any(each.estimated for each in parts)
        first = parts[0].repeat_noise / scale, parts[0].step / scale
        return cls(index, shares, points, known, own_errors, is_estimated, *first, joined, tuple(parts))

    @functools.cached_property
    def part_numbers(self) -> np.ndarray:
        """The index of the entry of `parts` that each group belongs to."""
        sizes = list(map(len, self.parts or [self]))
        return np.repeat(np.arange(len(sizes)), sizes)

    def clipped(self, values: Array) -> Array:
        """Clip the groups' values where they lie far outside the range of the same kind of sensor."""
        parts = [clipped(values[self.part_numbers == number]) for number in range(len(self.parts))]
        return namespace(values).concatenate(parts) if parts else clipped(values)

    @functools.cached_property
    def noise_groups(self) -> np.ndarray:
        """A label for each group. Groups with the same label share one estimated noise, and -1 means a known noise."""
        flags = np.array([each.estimated for each in self.parts or [self]])
        return np.where(flags, np.cumsum(flags) - 1, -1)[self.part_numbers]

    def __len__(self) -> int:
        return len(self.known)

    @functools.cached_property
    def matrix(self) -> Any:
        """The sparse map from values at the readings to the groups' means."""
        return _averaging(self.index, self.shares)

    def mean(self, values: Array) -> Array:
        """Return each group's weighted mean of `values`, which has an entry for each reading and may be traced."""
        xp = namespace(values)
        if xp is np:
            return np.bincount(self.index, self.shares * values, len(self))
        return xp.zeros(len(self), values.dtype).at[self.index].add(self.shares * values)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """A typical standard deviation over that of each group, as far as these are known before a fit."""
        if self.parts:
            return np.concatenate([each.weights for each in self.parts])
        variances = self.own if self.estimated else self.known
        return np.sqrt(np.median(variances) / variances) if len(self) else np.zeros(0)


def _averaging(index: np.ndarray, shares: np.ndarray) -> Any:
    from scipy import sparse

    return sparse.csc_array((shares, index, np.arange(len(index) + 1)), (index.max(initial=-1) + 1, len(index)))


def _precision(
    index: np.ndarray, readings: np.ndarray, sigma: np.ndarray | None, step: float, quantile: float | None
) -> np.ndarray:
    """Return each reading's inverse variance, relative to a typical one. With a `quantile`, outliers get 0."""
    precision = np.ones(len(readings)) if sigma is None else (np.median(sigma) / sigma) ** 2
    return (
        precision if quantile is None else precision * ~_outliers(index, readings, np.sqrt(precision), step, quantile)
    )


def _stretches(log: np.ndarray, progress: np.ndarray, swings: float) -> np.ndarray:
    """Cut the logs into stretches of time, and return each reading's group. A short log has a group for each time."""
    count, index, first = log.max() + 1, np.zeros(len(log), int), 0
    in_all, in_one = _STRETCHES_IF_SWINGING
    most = int(max(np.clip(_STRETCHES[0] / count, *_STRETCHES[1:]), min(6 * swings, in_all / count, in_one)))
    for rows in np.split(np.argsort(log, kind="stable"), np.cumsum(np.bincount(log))[:-1]):
        own = progress[rows]
        if len(rows) > most:
            own = np.minimum(np.floor((own - own.min()) / (np.ptp(own) or 1.0) * most), most - 1)
        index[rows] = first + np.unique(own, return_inverse=True)[1]
        first = index[rows].max() + 1
    return index


def rounding_step(readings: np.ndarray) -> float:
    """Return the step to which the readings seem to be rounded, or 0.

    The step is the last decimal place that they use, or a multiple of it that divides too many of them for chance.
    """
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
    """Return each position's cluster. If there are more than `most`, halve the clusters across their longest sides."""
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


def _outliers(index: np.ndarray, readings: np.ndarray, weights: np.ndarray, step: float, quantile: float) -> np.ndarray:
    """Mark the readings that lie far from their group's median, by both that group's scatter and a typical group's.

    A group's own scatter is this `quantile` of the distances from its median. A cluster of sensors needs a high
    quantile, because u itself may have a kink inside it.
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
