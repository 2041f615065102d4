"""Which column of a table holds what."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jhomog.errors import InputError

_SYNONYMS = {
    "x": ["x1", "xcoord", "xcoordinate", "xpos", "xposition", "positionx", "posx", "easting", "east", "points0"],
    "y": ["x2", "ycoord", "ycoordinate", "ypos", "yposition", "positiony", "posy", "northing", "north", "points1"],
    "z": ["x3", "zcoord", "zcoordinate", "zpos", "zposition", "positionz", "posz", "points2"],
    "u": ["t", "temp", "temperature", "temperatur", "h", "head", "hydraulichead", "drawdown", "p", "pressure"]
    + ["potential", "phi", "v", "voltage", "reading", "readings", "value", "measurement", "concentration"]
    + ["level", "waterlevel", "groundwaterlevel", "wl", "gwl", "stage", "depthtowater", "suction"],
    "r": ["radius", "radial", "radialposition", "radialdistance", "rcoordinate", "rho"],
    "A": ["k", "conductivity", "thermalconductivity", "lambda", "λ", "transmissivity", "t", "permeability", "value"],
    "ring": [],
    "t": ["time", "elapsed", "elapsedtime", "timeelapsed", "timestamp", "datetime", "date/time", "dateandtime", "zeit"]
    + ["uhrzeit", "clock", "clocktime", "runtime", "duration", "seconds", "minutes", "hours", "days", "et", "xvalue"],
    "date": ["datum"],
    "ms": [],
    "name": ["sensor", "sensorid", "sensorname", "well", "wellid", "wellname", "piezometer", "probe", "channel", "id"]
    + ["station", "label", "obswell", "observationwell", "thermocouple"],
    "sigma": ["σ"],
}
TIME_ROLES = ("t", "date", "ms")
"""A logger may write a time in several columns."""
_QUANTITY = re.compile(r"^(?=.{0,30}$).*(?<![a-z])(temp|temperature?|head|drawdown|pressure|potential)(?![a-z])", re.I)
_ALONG_A_LINE = ["position", "pos", "distance", "depth"]
_UNCERTAINTY = re.compile(
    r"±|\+/?-|(?<![a-z])(s\.?[de]|sem|std|stde?v|stddev|stderr|dev|deviation|err|errors?|unc|uncert\w*|weights?|wt|"
    r"variance|sigma|precision|accuracy|tolerance|noise|rmse?)(?![a-z])"
)
_NO_READING = re.compile(
    r"|index|id|no|nr|sensor|name|time|date|datetime|timestamp|ms|record|unnamed0|notes?|comments?|arclength|vtk\w+|"
    r"(node|cell)number|(point|cell)id"
)
_SPEED = re.compile(r"([kcmµμu]?m|ft|in) ?(/ ?(s|h|d|day)|[ .*·]?s\^?[-−⁻][1¹])", re.I)
_TIME_UNITS = {
    "s",
    "sec",
    "ms",
    "min",
    "h",
    "hr",
    "d",
    "day",
    "days",
    "secs",
    "seconds",
    "mins",
    "minutes",
    "hrs",
    "hours",
}
_TEMPERATURE = re.compile(r"(°|deg_?)?[cfk]", re.I)
_BRACKETED = re.compile(r"(.*?)\s*[\[({](.*)[\])}]")
_SUFFIXED = re.compile(
    r"(.+?)(?:\s*/\s*|\s+in\s+|,\s*|[_ ])"
    r"(°?[cfk]|deg_?[cf]|[kcmµμun]?m|ft|in|[kmh]?pa|m?bar|psi|m?v|s|meters|metres|feet)",
    re.I,
)
_TIME_SUFFIXED = re.compile(
    r"(t|(?i:(?:elapsed[ _]?)?time|elapsed))(?:\s*/\s*|\s+in\s+|,\s*|[_ ])(ms|sec|min|hr?|d|days?)"
)
"""T_min is a temperature."""
_SAME_UNIT = {"metre": "m", "metres": "m", "meter": "m", "meters": "m", "um": "μm", "feet": "ft"}
_SAME_UNIT |= {"sec": "s", "secs": "s", "seconds": "s", "mins": "min", "minutes": "min", "day": "d", "days": "d"}
_SAME_UNIT |= {"hr": "h", "hrs": "h", "hours": "h"}
COMMENT_MARKS = ("#", "%", "//", "!", "```")


@dataclass(frozen=True)
class Label:
    """A header cell: as written, its name, and its unit."""

    text: str
    name: str
    unit: str

    @classmethod
    def of(cls, cell: str) -> "Label":
        text = " ".join(cell.replace("\u200b", "").split()).strip("\"' ")
        name = text[:200].partition(" @ ")[0]  # COMSOL adds the time or the case, and HOBO serial numbers.
        name = re.sub(r"\s*\([^()]*S/N[^()]*\)", "", name)
        match = _BRACKETED.fullmatch(name) or _SUFFIXED.fullmatch(name) or _TIME_SUFFIXED.fullmatch(name)
        return cls(text, match[1], match[2].strip()) if match else cls(text, name, "")

    @property
    def key(self) -> str:
        return _key(self.name)

    @property
    def is_uncertainty(self) -> bool:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", f"{self.name} {self.unit}").lower()
        return bool(_UNCERTAINTY.search(words))

    @property
    def is_time(self) -> bool:
        """t is a time and T a temperature, unless its unit says otherwise."""
        named = self.key in _SYNONYMS["t"] or bool(re.fullmatch(r"(date ?)?time[ _,].*", self.name, re.I))
        return (
            named
            or self.name == "t"
            and not _TEMPERATURE.fullmatch(self.unit)
            or (self.key == "t" and self.unit.lower() in _TIME_UNITS)
        )

    @property
    def is_incidental(self) -> bool:
        """Whether it is plainly neither a reading nor a coordinate."""
        return bool(_NO_READING.fullmatch(self.key)) or self.unit.lower() in _TIME_UNITS


def _key(name: str) -> str:
    return re.sub(r"[\s_.:-]", "", unicodedata.normalize("NFKC", name).casefold())


def same_unit(first: str, second: str) -> bool:
    a, b = (unicodedata.normalize("NFKC", unit).lower().replace(" ", "") for unit in (first, second))
    return not a or not b or _SAME_UNIT.get(a, a) == _SAME_UNIT.get(b, b)


@dataclass(frozen=True)
class Request:
    """The columns that a reader needs: coordinates, perhaps readings, and any names that the user gave for them.

    It also needs the roles in `wanted`, and takes those in `optional` if they are there. The other columns get a
    note if there are readings, or with `lists_unused`.
    """

    axes: tuple[str, ...]
    readings: bool
    names: Mapping[str, str]
    wanted: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    lists_unused: bool = False

    @property
    def required(self) -> tuple[str, ...]:
        return (*self.axes, *self.wanted, *["u"] * self.readings)

    def candidates(self, role: str, labels: Sequence[Label]) -> list[int]:
        """The columns that fit a role best: more than one means that the header is ambiguous."""
        if role in self.names:
            given = self.names[role].strip()
            tests = [
                lambda c: given == c.text,
                lambda c: given == c.name,
                lambda c: _key(given) in (c.key, _key(c.text)),
            ]
        elif role == "t":
            tests = [lambda c: c.is_time and c.key == "t", lambda c: c.is_time]
        else:
            synonyms = _SYNONYMS[role] + _ALONG_A_LINE * (self.axes == (role,))

            def similar(label: Label) -> bool:
                named = label.key in synonyms or (role == "u" and bool(_QUANTITY.search(label.name)))
                if role == "u" and label.is_time and ("t" in self.optional or any(c.name == "T" for c in labels)):
                    return False
                return named and label.unit.lower() not in _TIME_UNITS and (role == "sigma" or not label.is_uncertainty)

            # Simulators call the velocity u, and then it is only one of the candidates.
            flow = role == "u" and any(label.key == "u" and _SPEED.fullmatch(label.unit) for label in labels)
            tests = [lambda c: c.key == role.lower() or (flow and similar(c)), similar]
        taken = {_key(name) for other, name in self.names.items() if other != role and role not in self.names}
        for test in tests:
            if found := [k for k, label in enumerate(labels) if label.text and label.key not in taken and test(label)]:
                return found
        return []

    def score(self, labels: Sequence[Label]) -> int:
        return sum(bool(self.candidates(role, labels)) for role in {*self.required, *{"t"} & set(self.optional)})

    def assign(self, labels: Sequence[Label]) -> dict[str, int]:
        columns: dict[str, int] = {}
        listed = ", ".join(repr(label.text[:60]) for label in labels[:20] if label.text)
        for role in sorted((*self.required, *self.optional), key=lambda role: role not in TIME_ROLES):
            found = self.candidates(role, labels)
            if not found and role == "u" and "u" not in self.names:
                found = self._others(labels, columns)
                found = found if len(found) == 1 else []
            elif role == "u" and "u" not in self.names and [labels[k].text for k in found] == ["t"]:
                found = self._others(labels, columns)  # A bare t may be the time.
            remedy = "Rename the column" + f', or name it with columns = {{ {role} = "..." }}' * (
                self.readings or self.lists_unused
            )
            if len(found) > 1:
                options = " and ".join(f"{labels[k].text!r} (column {k + 1})" for k in found[:5])
                raise InputError(f"{role} could be {options}. {remedy}.")
            if found and found[0] in columns.values():
                raise InputError(
                    f"the column {labels[found[0]].text!r} is named for two things. Name another for {role}."
                )
            if found:
                columns[role] = found[0]
            elif role not in self.optional or role in self.names:
                raise InputError(f"there is no column {self.names.get(role, role)!r} among {listed}. {remedy}.")
        return columns

    def _others(self, labels: Sequence[Label], columns: dict[str, int]) -> list[int]:
        """The columns that are left, less those that are plainly no reading."""
        used = {
            *columns.values(),
            *(k for role in (*self.axes, "x", "y", "z", "sigma") for k in self.candidates(role, labels)),
        }
        return [k for k, c in enumerate(labels) if k not in used and not c.is_incidental and not c.is_uncertainty]
