"""Problems that are inaccurate on an unrefined mesh. Their readings come from closed forms, and not from jhomog."""

from typing import Any

import numpy as np

import jhomog
from benchmarks.trials import Field, Trial
from benchmarks.workspace import with_noise
from jhomog.problem.formula import Formula

_NOISE = 0.003


def _trial(domain: Any, points: np.ndarray, exact: Field, value: Any, draw: int, keys: Any, **form: Any) -> Trial:
    """Return a trial whose A has the constant `value`. `keys` are arguments of Experiment, and `form` of Problem."""
    experiment = jhomog.Experiment(points, with_noise(exact(*points.T), _NOISE, draw), **keys)
    problem = jhomog.Problem(domain, experiment, varies_with=[], **form)
    return Trial(problem, lambda *x: np.tile(value, (len(x[0]), 1)).squeeze(), solution=exact)


def strip(draw: int) -> Trial:
    """Draw a heated strip that is 20 to 400 times as long as it is wide. A third of its sensors lie near one end."""
    random = np.random.default_rng([draw, 20])
    length, value, k = 20 ** random.uniform(1, 2), np.exp(random.normal()), np.pi * np.arange(1, 400, 2)

    def exact(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        ends = np.exp(-np.outer(y, k)) + np.exp(-np.outer(length - y, k))
        return (x * (1 - x) / 2 - (ends * np.sin(np.outer(x, k))) @ (4 / k**3)) / value

    points = random.uniform(size=(30, 2)) * np.where(np.arange(30)[:, None] < 10, [1, 2], [1, length])
    return _trial([(0, 1), (0, length)], points, exact, value, draw, {"source": 1})


def anisotropic_well(draw: int) -> Trial:
    """Draw a well in an open plane that conducts 10 to 500 times better along y than along x."""
    random = np.random.default_rng([draw, 21])
    value, well = np.array([1, 10 * 50 ** random.uniform()]) * np.exp(random.normal()), random.uniform(-10, 10, 2)

    def exact(*x: np.ndarray) -> np.ndarray:
        return -np.log((np.column_stack(x) - well) ** 2 @ (1 / value)) / (4 * np.pi * np.sqrt(value.prod()))

    domain, keys = {"x": [-50, 50], "y": [-50, 50], "open": True}, {"wells": [{"at": well, "rate": 1}]}
    return _trial(domain, random.uniform(-50, 50, (24, 2)), exact, value, draw, keys, kind="diagonal")


def inclusion(draw: int, is_ball: bool) -> Trial:
    """Draw a ball or an oblique rod in a uniform gradient. It conducts 3 to 15 times better or worse than the rest."""
    random = np.random.default_rng([draw, 22])
    value, radius = float((3 * 5 ** random.uniform()) ** random.choice([-1, 1])), round(random.uniform(0.15, 0.3), 3)
    (a, b, c), tilt = random.uniform(-0.1, 0.1, 3).round(3), round(random.uniform(0.3, 1), 3)
    x, d = f"(x - {a})", 3 if is_ball else 2
    others = f"(y - {b})**2 + (z - {c})**2" if is_ball else f"(y - {b} - {tilt} * z)**2 / (1 + {tilt}**2)"
    squares, strength = f"({x}**2 + {others})", (1 - value) / (value + d - 1)
    formula = f"{x} * (1 + {strength} * ({radius}**2 / max({squares}, {radius}**2))**{d / 2})"
    box = jhomog.Problem([(-0.5, 0.5)] * 3, jhomog.Experiment()).domain
    field, inside = (Formula.parse(each, box.names) for each in (formula, f"{squares} < {radius}**2"))
    points = random.uniform(-0.4, 0.4, (60, 3))
    experiment = jhomog.Experiment(points, with_noise(field(points), _NOISE / 2, draw), boundary=formula)
    zones: Any = [{"name": "inclusion", "where": inside.text}, {"name": "rest", "value": 1}]
    return Trial(
        jhomog.Problem(box.bounds, experiment, zones=zones),
        lambda *x: np.where(inside(np.column_stack(x)), value, 1.0),
        {"inclusion": value},
        solution=lambda *x: field(np.column_stack(x)),
    )


def electrodes(draw: int) -> Trial:
    """Draw a current between an electrode on the ground and a buried one, and read the potential at 12 points."""
    random = np.random.default_rng([draw, 23])
    value, poles = (
        10 ** random.uniform(-3, -1),
        random.uniform([[-25, -5, 0], [10, -5, -8]], [[-10, 5, 0], [25, 5, -2]]),
    )

    def exact(*x: np.ndarray) -> np.ndarray:
        first, second = (
            sum(1 / np.linalg.norm(np.column_stack(x) - pole * [1, 1, side], axis=1) for side in (1, -1))
            for pole in poles
        )
        return np.asarray(first - second) / (4 * np.pi * value)

    points = random.uniform([-30, -15, 0], [30, 15, 0], (40, 3))
    points = points[np.linalg.norm(points - poles[0], axis=1) > 5][:12]
    wells = [{"at": pole, "rate": rate} for pole, rate in zip(poles, (1, -1), strict=True)]
    domain = {"x": [-30, 30], "y": [-15, 15], "z": [-15, 0], "open": True}
    return _trial(domain, points, exact, value, draw, {"wells": wells, "boundary": {"z_max": {"flux": 0}}})


def heater(draw: int) -> Trial:
    """Draw a small rectangular heater on a slab that is cooled from below, and is 1 to 30 times as wide as thick."""
    random = np.random.default_rng([draw, 24])
    value, height = np.exp(random.normal()), 30 ** -random.uniform()
    middle, half, k = (
        random.uniform(0.3, 0.7, 2).round(3),
        random.uniform(0.03, 0.1, 2).round(3),
        np.pi * np.arange(300),
    )
    amounts = [
        np.where(k > 0, 4, 2) * h * np.cos(k * m) * np.sinc(k * h / np.pi) for m, h in zip(middle, half, strict=True)
    ]
    rates = np.maximum(np.hypot(k[:, None], k), 1e-6)

    def exact(*x: np.ndarray) -> np.ndarray:
        def at(a: float, b: float, z: float) -> float:
            decay = -np.exp(rates * (z - height)) * np.expm1(-2 * rates * z) / (1 + np.exp(-2 * rates * height)) / rates
            return (amounts[0] * np.cos(k * a)) @ decay @ (amounts[1] * np.cos(k * b)) / value

        return np.array(list(map(at, *x)))

    points = np.column_stack([middle + random.uniform(-2, 2, (16, 2)) * half, height * random.uniform(0.3, 0.9, 16)])
    patch = f"(abs(x - {middle[0]}) < {half[0]}) * (abs(y - {middle[1]}) < {half[1]})"
    faces = {"z_max": {"flux": patch}, "z_min": 0, "default": {"flux": 0}}
    return _trial([(0, 1), (0, 1), (0, height)], points, exact, value, draw, {"boundary": faces})


FAMILIES = {
    "thin strips": (strip, 12),
    "anisotropic wells": (anisotropic_well, 12),
    "balls and rods in a cube": (lambda draw: inclusion(draw, is_ball=draw % 2 == 0), 8),
    "electrodes in a half-space": (electrodes, 8),
    "heaters on a slab": (heater, 8),
}
"""For each family's name, the function that makes a trial from a draw's number, and the number of draws."""
