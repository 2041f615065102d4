"""Decides from a table's header which column has which role, such as the coordinate x, the reading u or the time t."""

import functools
import json
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from jhomog.errors import InputError
from jhomog.io.units import seconds_in

_SYNONYMS = {
    "x": ["x1", "xcoord", "xcoordinate", "xpos", "xposition", "positionx", "posx", "easting", "east", "points0"]
    + ["pointx"],
    "y": ["x2", "ycoord", "ycoordinate", "ypos", "yposition", "positiony", "posy", "northing", "north", "points1"]
    + ["pointy"],
    "z": ["x3", "zcoord", "zcoordinate", "zpos", "zposition", "positionz", "posz", "points2", "pointz"],
    "u": ["t", "temp", "temperature", "temperatur", "h", "head", "hydraulichead", "drawdown", "p", "pressure"]
    + ["potential", "phi", "v", "voltage", "reading", "readings", "value", "measurement", "concentration"]
    + ["level", "waterlevel", "groundwaterlevel", "wl", "gwl", "stage", "depthtowater", "suction"],
    "r": ["radius", "radial", "radialposition", "radialdistance", "rcoordinate", "rho"],
    "A": ["k", "conductivity", "thermalconductivity", "lambda", "λ", "transmissivity", "t", "permeability", "value"],
    "ring": [],
    "t": ["time", "timestamp", "datetime", "date/time", "dateandtime", "zeit", "uhrzeit", "clock", "clocktime"]
    + ["xvalue", "seconds", "minutes", "hours", "days"],
    "date": ["datum", "day", "doy"],
    "ms": [],
    "am/pm": ["ampm"],
    "name": ["sensor", "sensorid", "sensorname", "well", "wellid", "wellname", "piezometer", "probe", "channel", "id"]
    + ["station", "label", "obswell", "observationwell", "thermocouple"],
    "sigma": ["σ"],
}
TIME_ROLES = ("t", "date", "ms", "am/pm")
"""The roles of the columns that make up a time, which a logger may split over several columns."""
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
_PARTS_OF_TIME = ("hour", "hr", "minute", "second", "heure", "hora")
"""A column with one of these names is taken for the time only if there is no better one."""
_ELAPSED = re.compile(r"(time)?elapsed(time)?|runtime|duration|et|stopwatch")
_TEMPERATURE = re.compile(r"(°|deg_?)?[cfk]", re.I)
_BRACKETED = re.compile(r"(.*?)\s*[\[({](.*)[\])}]")
UNIT = re.compile(r"°?[cfk]|deg_?[cf]|[kcmµμun]?m|ft|in|[kmh]?pa|m?bar|psi|m?v|s|meters|metres|feet", re.I)
"""The units that are recognized as such without brackets around them."""
_SUFFIXED = re.compile(rf"(.+?)(?:\s*/\s*|\s+in\s+|,\s*|[_ ])({UNIT.pattern})", re.I)
_INSIDE = re.compile(r"(t|temp|temperature|q|flux|p|pressure|c|u|v)[_ ]in", re.I)
"""Matches names such as T_in, in which "in" means the inner side or the inlet, and not inches."""
_TIME_SUFFIXED = re.compile(
    r"(t|(?i:(?:elapsed[ _]?)?time|elapsed))(?:\s*/\s*|\s+in\s+|,\s*|[_ ])"
    r"(?i:(ms|sec(?:ond)?s?|min(?:ute)?s?|h|hrs?|hours?|d|days?))"
)
"""Matches a time with its unit, such as t_min. A capital T is left out, because T_min is a temperature."""
COMMENT_MARKS = ("#", "%", "//", "!", "```")


@dataclass(frozen=True)
class Label:
    """One cell of a header, with its full text and the name and the unit that were found in it."""

    text: str
    name: str
    unit: str

    @classmethod
    @functools.lru_cache(16_384)  # The search for the header reads the same cells many times.
    def of(cls, cell: str) -> "Label":
        text = " ".join(cell.replace("\u200b", "").split()).strip("\"' ")
        name = text[:200].partition(" @ ")[0]  # COMSOL appends the time or the case.
        name = re.sub(r"\s*\([^()]*S/N[^()]*\)", "", name)  # HOBO loggers append serial numbers.
        match = _BRACKETED.fullmatch(name) or _SUFFIXED.fullmatch(name) or _TIME_SUFFIXED.fullmatch(name)
        if match:
            return cls(text, match[1], "" if _INSIDE.fullmatch(name) else match[2].strip())
        return cls(text, name, name.lower() if len(name) > 3 and seconds_in(name) else "")  # As in "Minutes".

    @functools.cached_property
    def key(self) -> str:
        return _key(self.name)

    @property
    def is_uncertainty(self) -> bool:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", f"{self.name} {self.unit}").lower()
        return bool(_UNCERTAINTY.search(words))

    @property
    def is_elapsed(self) -> bool:
        """Whether the name says that the column counts from the start, and is not the time of day."""
        return bool(_ELAPSED.fullmatch(self.key)) or "elapsed" in self.key

    @property
    def is_time(self) -> bool:
        """Whether the column holds times. A small t is a time and a capital T is not, unless the unit disagrees."""
        if self.key == "t":
            return bool(seconds_in(self.unit)) or (self.name == "t" and not _TEMPERATURE.fullmatch(self.unit))
        named = self.key in _SYNONYMS["t"] or _ELAPSED.fullmatch(self.key)
        return bool(named or re.fullmatch(r"(date ?)?time[ _,].*", self.name, re.I))

    @property
    def is_incidental(self) -> bool:
        """Whether the column is plainly neither a reading nor a coordinate, as an index or a comment is."""
        return bool(_NO_READING.fullmatch(self.key)) or bool(seconds_in(self.unit))


@functools.lru_cache(16_384)
def _key(name: str) -> str:
    return re.sub(r"[\s_:-]|(?<!\d)\.|\.(?!\d)", "", unicodedata.normalize("NFKC", name).casefold())


Column = str | int
"""A column as the user gives it: by its header, or by its number from 1. False means that there is no such column."""


def given_column(given: object) -> Column:
    if not (isinstance(given, str) or (type(given) is int and given > 0)):
        raise InputError(f"a column is given by its header or by its number from 1, not by {given!r}.")
    return given


@dataclass(frozen=True)
class Request:
    """The columns that a reader needs. Each has a role, such as "x", "u" or "t".

    Attributes:
        axes: The names of the coordinates that are needed.
        readings: Whether the reading, "u", is needed.
        names: The columns that the user gave for some roles.
        wanted: Other roles that are needed.
        optional: Roles that are read if the table has them.
        lists_unused: Whether a note names the unused columns. With `readings` it always does.
        elsewhere: Columns that another reader uses, and which that note therefore leaves out.
    """

    axes: tuple[str, ...]
    readings: bool
    names: Mapping[str, Column]
    wanted: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    lists_unused: bool = False
    elsewhere: tuple[Column, ...] = ()

    @property
    def required(self) -> tuple[str, ...]:
        return (*self.axes, *self.wanted, *["u"] * self.readings)

    @property
    def is_log(self) -> bool:
        """Whether the table has times and no coordinates, so that without a header its first column is the time."""
        return "t" in self.optional and not self.axes

    @property
    def numbers(self) -> dict[str, int]:
        """The column number of each role that the user gave by number."""
        return {role: each for role, each in self.names.items() if type(each) is int}

    def candidates(self, roles: Iterable[str], labels: Sequence[Label]) -> dict[str, list[int]]:
        """Return the columns that fit each role best. More than one means that the header is ambiguous."""
        index: dict[tuple[str, str], list[int]] = {}
        for k, label in enumerate(labels):
            for entry in {("text", label.text), ("name", label.name), ("key", label.key), ("key", _key(label.text))}:
                index.setdefault(entry, []).extend([k] * bool(label.text))
        given: dict[str, list[int]] = {}
        for role, name in self.names.items():
            if isinstance(name, str):
                entries = ("text", name.strip()), ("name", name.strip()), ("key", _key(name))
                given[role] = next(filter(None, map(index.get, entries)), [])
            else:
                given[role] = [name - 1] * (0 < name <= len(labels))
        taken = {k for found in given.values() for k in found}
        free = {k: label for k, label in enumerate(labels) if label.text and k not in taken}
        return {role: given[role] if role in given else self._recognized(role, free, labels) for role in roles}

    def _recognized(self, role: str, free: Mapping[int, Label], labels: Sequence[Label]) -> list[int]:
        """Return the unassigned columns that have the role's own name or, failing that, a usual synonym of it."""
        if role == "t":
            times = [k for k, label in free.items() if label.is_time]
            parts = [k for k, label in free.items() if label.key in _PARTS_OF_TIME]
            return [k for k in times if labels[k].key == "t"] or times or parts
        if role == "ms":  # "mS" is millisiemens, not milliseconds.
            return [k for k, label in free.items() if label.key == "ms" and label.name != "mS"]
        synonyms = _SYNONYMS[role] + _ALONG_A_LINE * (self.axes == (role,))
        t_is_time = "t" in self.optional or any(label.name == "T" for label in labels)

        def similar(label: Label) -> bool:
            named = label.key in synonyms or (role == "u" and bool(_QUANTITY.search(label.name)))
            if not named or seconds_in(label.unit) or (role == "u" and t_is_time and label.is_time):
                return False
            return role == "sigma" or not label.is_uncertainty

        # Simulators call the velocity u, so a column u with the unit of a speed has no precedence over the synonyms.
        flow = role == "u" and any(label.key == "u" and _SPEED.fullmatch(label.unit) for label in labels)
        own = [k for k, label in free.items() if label.key == role.lower() or (flow and similar(label))]
        return own or [k for k, label in free.items() if similar(label)]

    def score(self, labels: Sequence[Label]) -> int:
        """Count the needed columns that a row names. Those given by number do not count, since any row has them."""
        roles = {*self.required, *{"t"} & set(self.optional)} - set(self.numbers)
        return sum(map(bool, self.candidates(roles, labels).values()))

    def assign(self, labels: Sequence[Label]) -> dict[str, int]:
        """Return the index of each role's column, and refuse a header that lacks one or is ambiguous."""
        roles = sorted((*self.required, *self.optional), key=lambda role: role not in TIME_ROLES)
        candidates, columns = self.candidates({*roles, "x", "y", "z", "sigma"}, labels), dict[str, int]()
        for role in roles:
            found = candidates[role]
            if role == "u" and "u" not in self.names and [labels[k].text for k in found] in ([], ["t"]):
                # The reading is the one column that is left. A bare t may be the time, so it has no precedence.
                used = {*columns.values(), *(k for other in (*self.axes, *"xyz", "sigma") for k in candidates[other])}
                left = [k for k, c in enumerate(labels) if k not in used and not (c.is_incidental or c.is_uncertainty)]
                found = left if found or len(left) == 1 else []
            if len(found) > 1:
                options = " and ".join(f"{labels[k].text!r} (column {k + 1})" for k in found[:5])
                raise InputError(f"{role} could be {options}. {self._remedy(role, found[0] + 1)}.")
            if found and found[0] in columns.values():
                raise InputError(f"column {found[0] + 1} is named for two things. Name another for {role}.")
            if found:
                columns[role] = found[0]
            elif role not in self.optional or self.names.get(role):
                listed = ", ".join(repr(label.text[:60]) for label in labels[:20] if label.text)
                among = listed if role not in self.numbers else f"the {len(labels)} columns"
                raise InputError(
                    f"there is no column {self.names.get(role, role)!r} among {among}. {self._remedy(role, 2)}."
                )
        return columns

    def _remedy(self, role: str, number: int) -> str:
        if role.startswith("sensor "):
            name = json.dumps(role.removeprefix("sensor "), ensure_ascii=False)
            return f"Give the column's number with the sensor, as in {name} = {{ at = [...], column = {number} }}"
        if role == "series":
            return f"Give its name or its number, as in column = {number}"
        by_key = f', or name it with columns = {{ {role} = "..." }}, or by its number'
        return "Rename the column" + by_key * (self.readings or self.lists_unused)
