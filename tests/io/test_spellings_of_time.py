"""A known log, written in random spellings of date, clock, zone and layout, is read right or refused."""

import datetime
import random
import zoneinfo

import numpy as np
import openpyxl
import pytest

import jhomog

PLACES = {"P1": 0.2, "P2": 0.5, "P3": 0.8}
GERMAN = "Januar Februar März April Mai Juni Juli August September Oktober November Dezember".split()  # noqa: SIM905
DATES = {
    "%Y-%m-%d": "year-first",
    "%Y/%m/%d": "year-first",
    "%Y%m%d": "year-first",
    "%d/%m/%Y": "day-first",
    "%m/%d/%Y": "month-first",
    "%d.%m.%Y": "day-first",
    "%m.%d.%Y": "month-first",
    "%d-%m-%y": "day-first",
    "%m/%d/%y": "month-first",
    "%y/%m/%d": "year-first",
    "%d.%m.%y": "day-first",
    "%y.%m.%d": "year-first",
    "%d-%b-%y": "day-first",
    "%y-%b-%d": "year-first",
    "%d %B %Y": "day-first",
    "%a %b %d %Y": "month-first",
    "%d. {german} %Y": "day-first",
}
CLOCKS = ["%H:%M:%S", "%H:%M:%S.%f", "%H:%M", "%I:%M:%S %p", "%I:%M %p", "%I:%M:%S {half}"]
ZONES = ["UTC", "Europe/Berlin", "America/New_York", "Australia/Sydney", "Asia/Kolkata"]
DAYS = [(1995, 5, 14), (2023, 12, 31), (2024, 2, 28), (2024, 3, 4), (2012, 11, 12), (2024, 5, 1), (2024, 7, 19)]
CHANGES = [(2024, 3, 30), (2024, 10, 26), (2024, 3, 9), (2024, 11, 2), (2024, 4, 6), (2024, 10, 5)]
"""The days before those on which the clocks of these zones are changed."""


class Experiment:
    """Up to three sensors that log at regular steps. Each reading is a different number, which identifies its row."""

    def __init__(self, seed):
        self.random = pick = random.Random(seed)
        self.style = pick.choice(["stamp", "stamp", "two columns", "date once", "worksheet", "clock", "elapsed"])
        self.layout = pick.choice(["wide", "files", "bare files", "long", "long by sensor"])
        self.zone, self.step = zoneinfo.ZoneInfo(pick.choice(ZONES)), 60 * pick.choice([1, 7, 10, 45, 60, 150])
        self.date, self.clock = pick.choice(list(DATES)), pick.choice(CLOCKS)
        self.marks = pick.choice(["", "", "%z", " GMT%z", "header"]) if self.style in ("stamp", "two columns") else ""
        self.marks = "" if self.layout == "bare files" and self.marks == "header" else self.marks
        # Neither a header's one offset nor a clock without a date can tell of daylight saving.
        day = pick.choice(DAYS if self.style == "clock" or self.marks == "header" else DAYS + CHANGES)
        local = datetime.datetime(*day, pick.randrange(6, 24), pick.randrange(60), tzinfo=self.zone)
        self.start, self.says_start, self.says_all = local.timestamp(), pick.random() < 0.5, pick.random() < 0.5
        first, count = pick.randrange(3), pick.randrange(8, 40)
        self.rows = []
        for name in list(PLACES)[: pick.randint(1, 3)]:
            late = pick.randrange(3) if self.rows else 0
            self.rows += [(k * self.step, name, 10.0 + len(self.rows) + k / 64) for k in range(first + late, count)]
        self.newest_first = pick.random() < 0.15 and self.style != "date once"

    def local(self, elapsed):
        return datetime.datetime.fromtimestamp(self.start + elapsed, self.zone)

    def time_header(self):
        zone = f" (GMT{self.local(0):%z})" if self.marks == "header" else ""
        if self.style == "elapsed":
            return ["Elapsed"] if self.layout == "bare files" else ["Date", "Elapsed"]
        return ["Time" + zone] if self.style in ("stamp", "clock") else ["Date", "Time" + zone]

    def time_cells(self, elapsed, above):
        moment = self.local(elapsed)
        words = {"german": GERMAN[moment.month - 1], "half": "p. m." if moment.hour >= 12 else "a. m."}
        date = moment.strftime(self.date).format(**words)
        clock = moment.strftime(self.clock + self.marks.replace("header", "")).format(**words)
        is_new_day = above is None or self.local(above).date() != moment.date()
        return {
            "stamp": [f"{date} {clock}"],
            "two columns": [date, clock],
            "date once": [date if is_new_day else "", clock],
            "worksheet": [moment.replace(tzinfo=None), moment.time()],
            "clock": [clock],
            "elapsed": [date, f"{elapsed // 3600}:{elapsed // 60 % 60:02}:00"],
        }[self.style][-len(self.time_header()) :]

    def tables(self):
        """For each file, the header after the time's, and the rows as the elapsed time and the other cells."""
        names, rows = list(dict.fromkeys(name for _, name, _ in self.rows)), sorted(self.rows)
        if self.layout == "wide":
            found = {(t, name): u for t, name, u in rows}
            times = sorted({t for t, _ in found})
            return {"log": (names, [(t, [found.get((t, name), "") for name in names]) for t in times])}
        if "files" in self.layout:
            return {own: (["head"], [(t, [u]) for t, name, u in rows if name == own]) for own in names}
        return {"log": (["well", "head"], [(t, [n, u]) for t, n, u in (rows if self.layout == "long" else self.rows)])}

    def write(self, folder):
        files, delimiter = [], self.random.choice(",;\t")
        for name, (header, rows) in self.tables().items():
            rows = rows[::-1] if self.newest_first else rows
            above = [None, *(t for t, _ in rows)]
            lines = [self.time_cells(t, last) + cells for (t, cells), last in zip(rows, above, strict=False)]
            lines = lines if self.layout == "bare files" else [self.time_header() + header, *lines]
            files.append(name + (".xlsx" if self.style == "worksheet" else ".csv"))
            if self.style == "worksheet":
                book = openpyxl.Workbook()
                for line in lines:
                    book.active.append(line)
                book.save(folder / files[-1])
            else:
                (folder / files[-1]).write_text("\n".join(delimiter.join(map(str, line)) for line in lines), "utf-8")
        sensors = ", ".join(f"{name} = [{PLACES[name]}]" for name in dict.fromkeys(name for _, name, _ in self.rows))
        keys = [f"data = {files}", f"sensors = {{ {sensors} }}"]
        if self.says_start and self.style != "elapsed":
            keys.append(f"start = {self.local(0):{'%H:%M:%S' if self.style == 'clock' else '%Y-%m-%d %H:%M:%S'}}")
        if self.says_all and self.style not in ("clock", "elapsed"):
            keys += [f'dates = "{DATES[self.date]}"', f'timezone = "{self.zone.key}"']
        head = "domain.x = [0, 1]\ncoefficient.storage = 1\n[[experiment]]\n"
        (folder / "problem.toml").write_text(head + "\n".join(keys))
        return folder / "problem.toml"


def outcome(seed, folder):
    """ "right", "refused", or "noted" where a note says which assumption made the times wrong."""
    made = Experiment(seed)
    try:
        problem = jhomog.read_problem(made.write(folder))
    except jhomog.InputError as error:
        assert any(key in str(error) for key in ("dates =", "timezone", "`start`", "[hh:mm]")), (seed, error)
        return "refused"
    setup, notes = problem.setups[0], " ".join(problem.notes)
    expected = np.array(sorted((u, PLACES[name], t) for t, name, u in made.rows))
    found = np.array(sorted(zip(setup.readings, setup.points[:, 0], setup.times, strict=True)))
    if "from the first row" in notes:
        expected[:, 2] -= expected[:, 2].min()
    elif "count from 0:00:00" in notes and made.style == "clock":
        expected[:, 2] += (made.local(0).hour * 3600 + made.local(0).minute * 60) - 86_400
    if np.array_equal(found, expected):
        return "right"
    # A change of the clock between rows that are over an hour apart, and uneven there, leaves no trace but the note.
    assert np.array_equal(found[:, :2], expected[:, :2]) and "daylight saving" in notes, (seed, notes)
    return "noted"


@pytest.mark.parametrize("batch", range(4))
def test_a_log_is_read_right_or_refused(batch, tmp_path):
    outcomes = [outcome(seed, tmp_path) for seed in range(100 * batch, 100 * batch + 100)]
    assert outcomes.count("right") > 75
