"""Loggers' files as they are saved."""

import datetime

import numpy as np
import openpyxl
import pytest

import jhomog
from jhomog import InputError

SENSORS = "sensors = { TC1 = [0.1], TC2 = [0.4] }"
SECONDS = [0, 30, 90_000]
READINGS = [(0.1, 0, 20), (0.1, 30, 21), (0.1, 90_000, 23), (0.4, 0, 19), (0.4, 30, 19.5), (0.4, 90_000, 22)]


def rows(problem):
    return sorted(map(tuple, np.column_stack([problem.setups[0].places, problem.setups[0].readings]).tolist()))


def wide(times, header="time"):
    return f"{header};TC1;TC2\n" + "".join(
        f"{t};{a};{b}\n" for t, a, b in zip(times, (20, 21, 23), (19, "19,5", 22), strict=True)
    )


def long(header, pattern, rows=READINGS):
    return "\n".join([header, *(pattern.format(x=x, t=t, u=u, name="TC1" if x < 0.2 else "TC2") for x, t, u in rows)])


ONE_EACH = {"tc1_log": long("t [s],T", "{t},{u}", READINGS[:3]), "tc2_log": long("Time,Temp", "{t},{u}", READINGS[3:])}


@pytest.mark.parametrize(
    ("keys", "files"),
    [
        ("", {"log": long("x,t,T", "{x},{t},{u}")}),
        ("", {"log": long("T [°C],Elapsed time (s),x", "{u},{t},{x}")}),
        ('columns = { t = "when" }', {"log": long("x,when,u", "{x},{t},{u}")}),
        (SENSORS, {"log": long("sensor,t_s,value", "{name},{t},{u}")}),
        (SENSORS, {"log": "Logger 7\nStarted by: timer\n" + wide(SECONDS)}),
        ('sensors = "places.csv"', {"log": wide(SECONDS), "places": "name,x\nTC1,0.1\nTC2,0.4\nTC3,0.9"}),
        (SENSORS + '\ndata = ["tc1_log.csv", "tc2_log.csv"]', ONE_EACH),
        (SENSORS + '\ndata = { TC1 = "a.csv", TC2 = "b.csv" }', dict(zip("ab", ONE_EACH.values(), strict=True))),
        (SENSORS + "\nstart = 100", {"log": wide([100, 130, 90_100])}),
    ],
)
def test_every_layout_gives_the_same_readings(read_experiment, keys, files):
    assert rows(read_experiment(keys, **files)) == READINGS


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%d/%m/%Y %H:%M:%S"]
    + [
        "%m/%d/%y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%b %d, %Y %H:%M:%S",
        "%Y-%m-%d %H:%M:%S+02:00",
        "%Y-%m-%d;%H:%M:%S",
    ],
)
def test_dates_in_their_usual_spellings(read_experiment, spelling):
    first = datetime.datetime(2024, 2, 28, 23, 59, 45)
    stamps = [(first + datetime.timedelta(seconds=each)).strftime(spelling) for each in SECONDS]
    log = wide(stamps, "Date;Time" if ";" in spelling else "Timestamp")
    problem = read_experiment(SENSORS, log=log)
    assert rows(problem) == READINGS and "from the first row" in " ".join(problem.notes)
    assert read_experiment(SENSORS + "\nstart = 2024-02-28 23:59:00", log=log).setups[0].times.min() == 45


def test_a_worksheets_dates(read_experiment, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "TC1", "TC2"])
    for seconds, *values in zip(SECONDS, (20, 21, 23), (19, 19.5, 22), strict=True):
        moment = datetime.datetime(2024, 3, 4) + datetime.timedelta(seconds=seconds)
        book.active.append([moment.date(), moment.time(), *values])
    book.save(tmp_path / "log.xlsx")
    assert rows(read_experiment(SENSORS + '\ndata = "log.xlsx"')) == READINGS


def test_a_day_and_month_that_could_be_swapped_is_a_question(read_experiment):
    log = wide(["03/04/2024 10:00:00", "03/04/2024 10:00:30", "04/04/2024 11:00:00"])
    with pytest.raises(InputError, match='could be swapped.*dates = "day-first"'):
        read_experiment(SENSORS, log=log)
    assert rows(read_experiment(SENSORS + '\ndates = "day-first"', log=log)) == READINGS
    assert read_experiment(SENSORS + '\ndates = "month-first"', log=log).setups[0].times.max() == 31 * 86_400 + 3600


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["23:59:30", "00:00:00", "00:10:00"], [0, 30, 630]),
        (["14:30", "14:45", "16:00"], [0, 900, 5400]),
        (["24/05/14 23:00:00", "24/05/15 01:00:00", "24/05/15 02:00:00"], [0, 7200, 10_800]),
        (["2024-11-03 01.30.00", "2024-11-03 01.45.00", "2024-11-03 02.00.00"], [0, 900, 1800]),
        (["2024-11-03 01:30:00 EDT", "2024-11-03 01:15:00 EST", "2024-11-03 02:00:00 EST"], [0, 2700, 5400]),
        (["00:00:10", "00:00:20.5", "26:00:00"], [10, 20.5, 93_600]),
        (["2024-10-27 02:30:00+02:00", "2024-10-27 02:15:00+01:00", "2024-10-27 03:00:00+01:00"], [0, 2700, 5400]),
    ],
)
def test_clocks(read_experiment, times, expected):
    assert np.unique(read_experiment(SENSORS, log=wide(times)).setups[0].times).tolist() == expected


def test_a_stopwatch_and_a_log_without_a_name_for_its_times(read_experiment):
    assert rows(read_experiment(SENSORS, log=wide(["0:00", "0:30", "1500:00"], "time [mm:ss]"))) == READINGS
    assert rows(read_experiment(SENSORS, log=wide(["00:00:00", "00:00:30", "25:00:00"], ""))) == READINGS


def test_a_start_and_a_window_across_midnight(read_experiment):
    keys, log = (
        SENSORS + "\nstart = 23:59:30\nwindow = [23:59:40, 00:30:00]",
        wide(["00:00:30", "00:20:00", "01:00:00"]),
    )
    assert np.unique(read_experiment(keys, log=log).setups[0].times).tolist() == [60, 1230]


def test_a_sensor_without_a_place_is_not_taken_for_a_row_of_units(read_experiment):
    with pytest.raises(InputError, match="line 2, column x: the value is missing"):
        read_experiment('sensors = "places.csv"', log=wide(SECONDS), places="name,x\nTC1,\nTC2,0.4")


def test_a_hobo_file(read_experiment):
    log = '"Plot Title: P1"\n"#","Date Time, GMT-05:00","Water Level, meters (LGR S/N: 1)","Temp, °C (LGR S/N: 1)"\n'
    log += "1,05/14/24 06:01:00 PM,0.34,10.2\n2,05/14/24 06:02:00 PM,0.45,10.2\n"
    keys = 'data = { P1 = "log.csv" }\nsensors = { P1 = [0.5] }\nstart = 2024-05-14T23:00:00Z\n'
    with pytest.raises(InputError, match="u could be 'Water Level.*and 'Temp"):
        read_experiment(keys, log=log)
    assert rows(read_experiment(keys + 'columns = { u = "Water Level" }', log=log)) == [
        (0.5, 60, 0.34),
        (0.5, 120, 0.45),
    ]


def test_a_series_shares_the_logs_clock(read_experiment):
    keys = 'sensors = { TC2 = [0.4] }\nboundary = { x_min.value = { series = "log.csv", column = "TC1" }, x_max = 0 }'
    problem = read_experiment(keys + "\nstart = 10:00:00", log=wide(["10:00:00", "10:01:00", "10:02:00"]))
    assert jhomog.solve(problem, 1, times=[30, 120])(0, [30, 120]) == pytest.approx([20.5, 23], rel=1e-4)


def test_a_window_makes_a_wide_log_steady(read_experiment):
    keys = 'sensors = { TC2 = [0.4] }\nboundary = { x_min.value = { series = "log.csv", column = "TC1" }, x_max = 0 }'
    problem = read_experiment(keys + "\nwindow = [10, inf]", storage="", log=wide(SECONDS))
    assert rows(problem) == [(0.4, 19.5), (0.4, 22)] and jhomog.solve(problem, 1)(0) == pytest.approx(22)


@pytest.mark.parametrize(
    ("keys", "storage", "log", "message"),
    [
        (SENSORS, "", wide(SECONDS), "no storage.*`window`"),
        (SENSORS + "\nstart = 10", "storage = 1", wide(SECONDS), "before the start"),
        ("", "storage = 1", long("x,t,u", "{x},{t},{u}") + "\n0.1,,3", "line 8: the time is missing"),
        (SENSORS, "storage = 1", wide([1714557600, 1714557630, 1714557660]), "seem not to count from the start"),
        (SENSORS, "storage = 1", wide([0, 30, 10]), "line 4: the time goes back"),
        (SENSORS, "storage = 1", wide(["00:10", "00:20", "00:30"]), "hours and minutes, or minutes and seconds"),
        (SENSORS, "storage = 1", wide(["2024-05-01 10:00", "2024-13-01 10:00", "x"]), "line 3.*is no date or time"),
        (SENSORS.replace("TC2", "TC9"), "storage = 1", wide(SECONDS), "no readings of TC9"),
        ("sensors = { P1 = [0.1] }", "storage = 1", wide(SECONDS), "no sensor .P1. is among its columns"),
        ("sensors = { TC1 = [3] }", "storage = 1", wide(SECONDS), "TC1: sensor 0 at x = 3 lies outside"),
        (
            SENSORS,
            "storage = 1",
            wide(SECONDS) + "90001;-9999;22",
            "line 5, column TC1: -9999 looks like a logger's code",
        ),
    ],
)
def test_what_is_wrong_with_a_log_is_explained(read_experiment, keys, storage, log, message):
    with pytest.raises(InputError, match=message):
        read_experiment(keys, storage, log=log)


@pytest.mark.parametrize(
    ("sensors", "log"),
    [
        ('{ "Temp (top)" = [0.2], "Temp (bottom)" = [0.5] }', "time,Temp (top),Temp (bottom)\n1,7,8"),
        ('{ "#1" = [0.2], "#2" = [0.5] }', "well,time,head\n#1,1,7\n# moved\n#2,1,8"),
        ('{ North = [0.2], "Sum-1" = [0.5] }', "well,time,head\nNorth,1,7\nSum-1,1,8\nMean,,7.5"),
        ("{ A = { at = [0.2], column = 3 }, B = { at = [0.5], column = 4 } }", "No,time,Level,Level\n1,1,7,8"),
        ("{ A = { at = [0.2], column = 3 }, B = { at = [0.5], column = 2 } }", "1 8 7"),
        ('{ A = { at = [0.2], column = "left" }, right = [0.5] }', "time,right [°C],left [Deg C]\n1,8,7"),
    ],
)
def test_sensors_with_awkward_names(read_experiment, sensors, log):
    assert rows(read_experiment(f"sensors = {sensors}", log=log)) == [(0.2, 1, 7), (0.5, 1, 8)]


def test_the_remedy_for_equal_headers_is_valid(read_experiment):
    log = '"time","Level, m (S/N: 1)","Level, m (S/N: 1)"\n1,7,8'
    with pytest.raises(InputError, match=r'"Level" = \{ at = \[...\], column = 2 \}'):
        read_experiment("sensors = { Level = [0.2] }", log=log)
    assert rows(read_experiment("sensors = { Level = [0.2] }\ncolumns = { u = 3 }", log=log)) == [(0.2, 1, 8)]


def test_the_column_of_a_series_counts_as_used(read_experiment):
    keys = 'sensors = { TC2 = [0.4] }\nboundary = { series = "log.csv", column = "TC1" }'
    assert "not used" not in " ".join(read_experiment(keys, log=wide(SECONDS)).notes)


def test_sensors_that_are_named_by_numbers(read_experiment, tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", 1, 10, 1.5, 15], [1, 6, 7, 8, 9]):
        book.active.append(row)
    book.save(tmp_path / "run_10.xlsx")
    keys = 'data = "run_10.xlsx"\nsensors = { 10 = { at = [0.2], column = "10" }, "1.5" = [0.5], 15 = [0.7] }'
    assert rows(read_experiment(keys)) == [(0.2, 1, 7), (0.5, 1, 8), (0.7, 1, 9)]
