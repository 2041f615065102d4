"""Build a domain from the user's description of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jhomog.errors import InputError, located, one_of
from jhomog.geometry.box import AXES, Box
from jhomog.geometry.curves import curve_of
from jhomog.geometry.meshed import meshed_domain
from jhomog.geometry.shape import Shape

_OUTLINES = ("polygon", "circle", "mesh")
_KEYS = (*AXES, "r", *_OUTLINES, "holes", "symmetry", "open")


def domain_of(given: Any) -> Box:
    """Build a domain from `(a, b)`, a list of such pairs, or a mapping with the keys of a file's [domain]."""
    if not isinstance(given, Mapping):
        return Box.of(given)
    keys = [one_of("key", key, _KEYS) for key in given]
    axes, outlines = {key: given[key] for key in keys if len(key) == 1}, [key for key in keys if key in _OUTLINES]
    if len(outlines) + bool(axes) != 1:
        raise InputError("give one of these: the bounds of x (and y and z), those of r, a polygon, a circle or a mesh.")
    if not isinstance(is_open := given.get("open", False), bool):
        raise InputError(f"open must be true or false, not {is_open!r}.")
    if outlines and is_open:
        raise InputError(f"an open domain has no outline. Give bounds of x and y in place of the {outlines[0]}.")
    if "symmetry" in given and "r" not in axes:
        raise InputError("a symmetry is for a domain in r. Give r = [inner, outer], or drop the symmetry.")
    holes = given.get("holes", [])
    if holes and (outlines == ["mesh"] or (axes and len(axes) != 2)):
        raise InputError(
            "holes are for a polygon, a circle or a box in 2D. A mesh must have its holes cut out already."
        )
    if outlines == ["mesh"]:
        return meshed_domain(given["mesh"])

    outline = curve_of({outlines[0]: given[outlines[0]]}) if outlines else None
    box = Box(outline.bounds) if outline else _radial(axes, given.get("symmetry")) if "r" in axes else Box.of(axes)
    box = replace(box, open_faces=tuple(face.name for face in box.sides)) if is_open else box
    if not (outline or holes):
        return box
    if isinstance(holes, str | Mapping) or not isinstance(holes, Sequence):
        raise InputError("holes is a list, as in holes = [{ circle = { centre = [0.5, 0.5], radius = 0.1 } }].")
    curves = []
    for k, hole in enumerate(holes):
        with located(f"hole_{k}"):
            curves.append(curve_of(hole))
    return Shape(box.bounds, box.symmetry, box.open_faces, outline, tuple(curves)).checked()


def _radial(axes: Mapping[str, Any], symmetry: Any) -> Box:
    symmetry = one_of("symmetry", symmetry or "cylindrical", ("cylindrical", "spherical"))
    if others := set(axes) - ({"r"} if symmetry == "spherical" else {"r", "z"}):
        raise InputError(f"a {symmetry} domain has no {min(others)}. Give r alone or, for a cylinder, r and z.")
    box = Box.with_bounds([axes[name] for name in sorted(axes)], symmetry)
    if box.lower[0] < 0:
        raise InputError(
            f"r is a distance from the axis or the centre, so it starts at 0 or more, not {box.lower[0]:g}."
        )
    return box
