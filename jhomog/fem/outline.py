"""A plane domain's boundary as straight pieces, each of which lies in one face and under one condition."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jhomog.fem.edges import crossings, is_negative
from jhomog.geometry.box import Box
from jhomog.geometry.curves import Circle, Curve
from jhomog.geometry.shape import Shape
from jhomog.problem.formula import Formula
from jhomog.problem.setup import ExperimentSetup

_PROBES = 40_000
_REENTRANT = np.radians(20)
"""The least angle by which the boundary must turn for a re-entrant corner to count as singular."""
_SLIVER = 0.005
"""A condition that wraps around a corner by less than this share of the domain's size is ended at the corner.

So `where = "y < 0.001"` means the side y = 0, without the first 0.001 of the two neighbouring sides.
"""

Test = Callable[[np.ndarray], np.ndarray]


class Ring(NamedTuple):
    """One closed loop of the boundary, in which piece k runs from corner k to the next corner.

    Each piece has the number of its face in `faces`, and a point in `probes` at which its condition is looked up.
    `singular` holds the points at which u is not smooth.
    """

    corners: np.ndarray
    faces: np.ndarray
    probes: np.ndarray
    singular: np.ndarray


def rings(domain: Box, setups: Sequence[ExperimentSetup], sides: int, step: float) -> list[Ring]:
    """Return the outer ring, then the holes' rings. A circle gets at least `sides` sides, none longer than `step`."""
    formulas = [part for setup in setups for each in setup.faces for part in (each.data, each.transfer)]
    tests = [functools.partial(_is_zero, each.where) for setup in setups for each in setup.faces if each.where]
    tests += [
        functools.partial(is_negative, edge)
        for f in formulas
        if isinstance(f, Formula)
        for edge in f.edges
        if not edge.is_constant
    ]
    curves, found = domain.curves if isinstance(domain, Shape) else {}, []
    if domain.faces[0] in domain.sides:
        (left, right), (bottom, top) = domain.reach.bounds
        corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
        found.append(_ring(corners, np.array([2, 1, 3, 0]), None, tests, domain))
    for face, curve in curves.items():
        corners = curve.ring(sides, step)[:: -1 if found else 1]
        found.append(_ring(corners, np.full(len(corners), domain.faces.index(face)), curve, tests, domain))
    return found


def _is_zero(formula: Formula, points: np.ndarray) -> np.ndarray:
    return formula(points) == 0


def _ring(corners: np.ndarray, faces: np.ndarray, curve: Curve | None, tests: Sequence[Test], domain: Box) -> Ring:
    """Cut a polygon wherever one of the `tests` changes its result. The domain lies to the left of the `corners`.

    A place on the ring is a number: 2.5 is the middle of side 2.
    """
    count, sides = len(corners), np.roll(corners, -1, axis=0) - corners
    lengths, sliver = np.linalg.norm(sides, axis=1), _SLIVER * domain.widths.max()

    def along(places: np.ndarray) -> np.ndarray:
        side = np.floor(places).astype(int)
        return corners[side % count] + (places - side)[:, None] * sides[side % count]

    def on_curve(places: np.ndarray) -> np.ndarray:
        points = along(places)
        if isinstance(curve, Circle):
            return curve.centre + (points - curve.centre) / np.sqrt(curve.squares(points))[:, None]
        return points

    def tested(test: Test, places: np.ndarray) -> np.ndarray:
        return test(on_curve(places[:, 0]))

    probes = np.interp(np.linspace(0, lengths.sum(), _PROBES), np.append(0, np.cumsum(lengths)), np.arange(count + 1))
    if domain.open_faces:  # The sides are then very long, but their conditions change near the stated bounds.
        near = domain.interior(_PROBES // 4)[:, None] - corners
        probes = np.append(probes, np.clip(np.sum(near * sides, axis=2) / lengths**2, 0, 1) + np.arange(count))
    probes, cuts = np.union1d(probes, np.arange(0, count, 0.5)), [np.zeros(0)]
    for test in tests:
        changes = np.flatnonzero(np.diff(test(on_curve(probes))))
        places = crossings(functools.partial(tested, test), probes[changes, None], probes[changes + 1, None])[:, 0]
        corner = np.round(places)
        gaps, onward = np.abs(places - corner), np.sign(corner - places)
        short = gaps * lengths[np.floor(places).astype(int) % count] < sliver
        beyond = corner + onward * np.minimum(0.5, sliver / lengths[np.floor(corner + onward / 2).astype(int) % count])
        wraps = short & (gaps < 0.25) & (test(on_curve(beyond)) == test(on_curve(corner)))
        cuts.append(np.where((gaps < 0.01) if isinstance(curve, Circle) else wraps | (gaps < 1e-12), corner, places))
    breaks = np.concatenate(cuts) % count
    places = np.union1d(np.arange(count), breaks.round(12))
    middles = (places + np.append(places[1:], count)) / 2

    turns = np.angle((sides @ [1, 1j]) / np.roll(sides @ [1, 1j], 1))
    corner_is_singular = (turns < -_REENTRANT) & (not isinstance(curve, Circle))
    singular = np.vstack([corners[corner_is_singular], along(np.unique(breaks))])
    return Ring(along(places), faces[places.astype(int)], on_curve(middles), singular)
