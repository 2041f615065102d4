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


@pytest.fixture
def read(tmp_path):
    def problem(keys, storage="storage = 1", **files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        data = "" if "data" in keys else 'data = "log.csv"'
        (tmp_path / "problem.toml").write_text(
            f"domain.x = [0, 1]\n[coefficient]\n{storage}\n[[experiment]]\n{data}\n{keys}"
        )
        return jhomog.read_problem(tmp_path / "problem.toml")

    return problem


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
def test_every_layout_gives_the_same_readings(read, keys, files):
    assert rows(read(keys, **files)) == READINGS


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
def test_dates_in_their_usual_spellings(read, spelling):
    first = datetime.datetime(2024, 2, 28, 23, 59, 45)
    stamps = [(first + datetime.timedelta(seconds=each)).strftime(spelling) for each in SECONDS]
    log = wide(stamps, "Date;Time" if ";" in spelling else "Timestamp")
    problem = read(SENSORS, log=log)
    assert rows(problem) == READINGS and "from the first row" in " ".join(problem.notes)
    assert read(SENSORS + "\nstart = 2024-02-28 23:59:00", log=log).setups[0].times.min() == 45


def test_a_worksheets_dates(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "TC1", "TC2"])
    for seconds, *values in zip(SECONDS, (20, 21, 23), (19, 19.5, 22), strict=True):
        moment = datetime.datetime(2024, 3, 4) + datetime.timedelta(seconds=seconds)
        book.active.append([moment.date(), moment.time(), *values])
    book.save(tmp_path / "log.xlsx")
    assert rows(read(SENSORS + '\ndata = "log.xlsx"')) == READINGS


def test_a_day_and_month_that_could_be_swapped_is_a_question(read):
    log = wide(["03/04/2024 10:00:00", "03/04/2024 10:00:30", "04/04/2024 11:00:00"])
    with pytest.raises(InputError, match='could be swapped.*dates = "day-first"'):
        read(SENSORS, log=log)
    assert rows(read(SENSORS + '\ndates = "day-first"', log=log)) == READINGS
    assert read(SENSORS + '\ndates = "month-first"', log=log).setups[0].times.max() == 31 * 86_400 + 3600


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
def test_clocks(read, times, expected):
    assert np.unique(read(SENSORS, log=wide(times)).setups[0].times).tolist() == expected


def test_a_stopwatch_and_a_log_without_a_name_for_its_times(read):
    assert rows(read(SENSORS, log=wide(["0:00", "0:30", "1500:00"], "time [mm:ss]"))) == READINGS
    assert rows(read(SENSORS, log=wide(["00:00:00", "00:00:30", "25:00:00"], ""))) == READINGS


def test_a_start_and_a_window_across_midnight(read):
    keys, log = (
        SENSORS + "\nstart = 23:59:30\nwindow = [23:59:40, 00:30:00]",
        wide(["00:00:30", "00:20:00", "01:00:00"]),
    )
    assert np.unique(read(keys, log=log).setups[0].times).tolist() == [60, 1230]


def test_a_sensor_without_a_place_is_not_taken_for_a_row_of_units(read):
    with pytest.raises(InputError, match="line 2, column x: the value is missing"):
        read('sensors = "places.csv"', log=wide(SECONDS), places="name,x\nTC1,\nTC2,0.4")


def test_a_hobo_file(read):
    log = '"Plot Title: P1"\n"#","Date Time, GMT-05:00","Water Level, meters (LGR S/N: 1)","Temp, °C (LGR S/N: 1)"\n'
    log += "1,05/14/24 06:01:00 PM,0.34,10.2\n2,05/14/24 06:02:00 PM,0.45,10.2\n"
    keys = 'data = { P1 = "log.csv" }\nsensors = { P1 = [0.5] }\nstart = 2024-05-14T23:00:00Z\n'
    with pytest.raises(InputError, match="u could be 'Water Level.*and 'Temp"):
        read(keys, log=log)
    assert rows(read(keys + 'columns = { u = "Water Level" }', log=log)) == [(0.5, 60, 0.34), (0.5, 120, 0.45)]


def test_a_series_shares_the_logs_clock(read):
    keys = 'sensors = { TC2 = [0.4] }\nboundary = { x_min.value = { series = "log.csv", column = "TC1" }, x_max = 0 }'
    problem = read(keys + "\nstart = 10:00:00", log=wide(["10:00:00", "10:01:00", "10:02:00"]))
    assert jhomog.solve(problem, 1, times=[30, 120])(0, [30, 120]) == pytest.approx([20.5, 23], rel=1e-4)


def test_a_window_makes_a_wide_log_steady(read):
    keys = 'sensors = { TC2 = [0.4] }\nboundary = { x_min.value = { series = "log.csv", column = "TC1" }, x_max = 0 }'
    problem = read(keys + "\nwindow = [10, inf]", storage="", log=wide(SECONDS))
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
def test_what_is_wrong_with_a_log_is_explained(read, keys, storage, log, message):
    with pytest.raises(InputError, match=message):
        read(keys, storage, log=log)


ONE = "sensors = { P1 = [0.5] }\ndata = { P1 = 'log.csv' }\n"
TWO = "sensors = { P1 = [0.2], P2 = [0.5] }\n"


def own(header, *times):
    return "\n".join([f"{header},head", *(f"{time},{k + 1}" for k, time in enumerate(times))])


def times_of(problem):
    return problem.setups[0].times.tolist()


AUTUMN = [f"2024-10-27 02:{minutes}0:00" for minutes in "345012"]
SPRING = ["2024-03-31 01:40:00", "2024-03-31 01:50:00", "2024-03-31 03:00:00", "2024-03-31 03:10:00"]
HOURLY = [f"2024-11-03 0{hour}:00:00" for hour in "01123"]


@pytest.mark.parametrize(
    ("keys", "log", "expected"),
    [
        ("", own("Date,Elapsed", "2024-05-14,05:00:00", "2024-05-15,07:00:00"), [18_000, 25_200]),
        ('columns.t = "Elapsed"', own("Date,Elapsed", "2024-05-14,0:10:00", "2024-05-15,7:00:00"), [600, 25_200]),
        ("", own("Date,Time [min]", "2024-05-14,10", "2024-05-15,700"), [10, 700]),
        ("", own("Date,Time", "2024-05-14,0", "2024-05-14,60", "2024-05-14,120"), [0, 60, 120]),
        ("columns.date = false", own("Date,Time", "2024-05-14,5", "2024-05-14,100"), [5, 100]),
        ("", own("Date,Time", "2024-05-14,0855", "2024-05-15,1000"), [0, 90_300]),
        ("", own("Date,Time [hhmm]", "2024-05-14,855", "2024-05-14,900"), [0, 300]),
        ("", own("Date,Time", "2024-05-14,23:50:00", ",23:55:00", "2024-05-16,00:00:00"), [0, 300, 87_000]),
        ("", own("Date,Time", "2024-05-14 23:50:00,23:50:00", "2024-05-15,00:00:00"), [0, 600]),
        ("", own("Fecha,Time", "2024-05-14,10:00:00", "2024-05-16,10:00:00"), [0, 172_800]),
        ("", own("Date,Tijd", "2024-05-14,10:00:00", "2024-05-14,10:01:00"), [0, 60]),
        ("", own("Time", "202405141850", "202405141900"), [0, 600]),
        ('dates = "month-first"', own("Time", "05.01.2024 23:55:00", "05.02.2024 00:00:00"), [0, 300]),
        ("", own("Time", "01.05.2024 23:55:00", "02.05.2024 00:00:00"), [0, 300]),
        ('dates = "year-first"', own("Time", "24-May-14 23:55:00", "24-May-15 00:00:00"), [0, 300]),
        ("", own("Time", "14/05/24", "15/05/24"), [0, 86_400]),
        ("start = 1995-05-14 23:00:00", own("Time", "05/14/95 23:50:00", "05/15/95 00:00:00"), [3000, 3600]),
        ("", own("Time", "14/05/2024 11:58:00 a. m.", "14/05/2024 12:02:00 p. m."), [0, 240]),
        ("", own("Time", "31. Mai 2024 23:00:00", "1. Juni 2024 01:00:00"), [0, 7200]),
        ("", own("Time", "mar. 31 déc. 2024 23h00", "mer. 1 janv. 2025 01h00"), [0, 7200]),
        ("", own("Time", "Tue May 14 18:02:00 2024", "Wed May 15 18:02:00 2024"), [0, 86_400]),
        ("start = 06:00:00", own("Time", "2024-05-14 19:00:00", "2024-05-14 20:00:00"), [46_800, 50_400]),
        ("start = 06:00:00", own("Time", "19:00:00", "20:00:00"), [46_800, 50_400]),
        ("start = 19:30:00\nwindow = [0, inf]", own("Time", "19:00:00", "20:00:00"), [1800]),
        (
            "start = 2024-05-14 08:00:00\nwindow = [2024-05-15 09:00:00, 2024-05-15 23:00:00]",
            own("Time", "10:00:00", "21:00:00", "06:00:00", "10:00:00"),
            [93_600],
        ),
        ("start = 2024-05-14T12:00:00+02:00", own("Date Time (GMT+2)", "2024-05-14 18:02:00"), [21_720]),
        ("start = 2024-05-14T16:00:00Z", own("Time", "2024-05-14 18:02:00 GMT+2"), [120]),
        ('start = 2024-05-14T16:00:00Z\ntimezone = "+02:00"', own("Time", "2024-05-14 18:02:00"), [120]),
        ('timezone = "Europe/Berlin"', own("Time", *AUTUMN), [0, 600, 1200, 1800, 2400, 3000]),
        ('timezone = "Europe/Berlin"', own("Time", *AUTUMN[::-1]), [3000, 2400, 1800, 1200, 600, 0]),
        ('timezone = "Europe/Berlin"', own("Time", *SPRING), [0, 600, 1200, 1800]),
        ('timezone = "+01:00"', own("Time", *SPRING), [0, 600, 4800, 5400]),
        ('timezone = "America/Chicago"', own("Time", *HOURLY), [0, 3600, 7200, 10_800, 14_400]),
        ("", own("Time", "01.01.2024", "01.02.2024", "01.03.2024"), [0, 31 * 86_400, 60 * 86_400]),
        ("start = 2024-05-14T18:00:00+02:00", own("Time", "2024-05-14 18:02:00"), [120]),
        ('timezone = "Europe/Berlin"', own("Time (CET/CEST)", *SPRING), [0, 600, 1200, 1800]),
        ("start = 2024-05-14T18:00:00+02:00", own("time_utc", "2024-05-14 16:02:00"), [120]),
        ("start = 2024-05-14T18:00:00Z", own("Time (UTC\N{MINUS SIGN}05:00)", "2024-05-14 13:02:00"), [120]),
        (
            "window = [0, 2024-03-31 03:00:00]",
            own("Time", "2024-03-31 01:50+01:00", "2024-03-31 03:00+02:00", "2024-03-31 03:10+02:00"),
            [0, 600],
        ),
        ("window = [10:00:00, 10:30:00]", own("Time", "10:00:07", "10:20:07", "10:40:07"), [0, 1200]),
        ("", own("time,ms", "10:00:00,250", "10:00:01,750"), [0, 1.5]),
        ("", own("time,ms", "10:00:00,1000", "10:00:10,11000"), [0, 10]),
        ("", own("time,ms", "10:00:00.0,0", "10:00:00.5,500"), [0, 0.5]),
        ("", own("time,mS", "10:00:00,100", "10:00:10,700"), [0, 10]),
        ("", own("Date,Time", "2024-05-14,1899-12-30 08:00:00", "2024-05-15,1899-12-30 09:00:00"), [0, 90_000]),
        ("", own("Date,Time,AM/PM", "2024-05-14,08:00:00,AM", "2024-05-14,09:00:00,PM"), [0, 46_800]),
        ("", own("", "0 days 02:00:00", "1 days 03:00:00"), [7200, 97_200]),
        ("", own("time [mm:ss]", "60:00", "65:00"), [3600, 3900]),
        ("start = 00:04:00", own("Minutes", "05:00", "10:00"), [60, 360]),
        ("", "time,sensor,u\n1,P1,5\n2,P2,6\n3,P1,7", [1, 3]),
        ("columns.u = 3", "1,2024-05-14 10:00:00,1.5\n2,2024-05-14 10:10:00,1.6", [0, 600]),
        ("", own("time", "20240531", "20240601"), [0, 86_400]),
        ("", own("time", "24/05/28", "24/06/04", "24/06/11"), [0, 7 * 86_400, 14 * 86_400]),
        ("", "60\t0.11\n88\t0.15", [60, 88]),
        ("", "sep=,\n60,NaN\n88,0.15\n90,0.16", [88, 90]),
        ("", "Well 1,\n2024-05-14,10:00:00,0.11\n2024-05-15,10:00:00,0.15", [0, 86_400]),
        ("columns = { t = 2, u = 4 }", "Well 1\n1 60 7 0.11\n2 88 7 0.15", [60, 88]),
        ("columns = { t = 2, u = 1 }", "a,b\nm,s\n0.11,60\n0.15,88", [60, 88]),
        ("", ",head\n,m\n,Avg\n2024-05-14 08:01:00,0.11\n2024-05-14 08:02:00,0.15", [0, 60]),
    ],
)
def test_what_a_time_means(read, keys, log, expected):
    assert times_of(read(ONE + keys, log=log)) == expected


@pytest.mark.parametrize(
    ("keys", "log", "message"),
    [
        ("", own("Date,Time", "2024-05-14,850", "2024-05-14,900"), "time of day.*date = false"),
        ("", own("Date,Time", "2024-05-14,0.33", "2024-05-15,0.42"), "time of day"),
        ("", own("Date,Time [h]", "2024-05-14,8", "2024-05-14,20", "2024-05-15,9"), "time of day"),
        ("", own("Time", "05.01.2024 23:55:00", "05.02.2024 00:00:00"), "dates = "),
        ("", own("Time", "01/06/21", "01/06/22", "01/06/23"), "dates = "),
        ('dates = "month-first"', own("Time", "14/05/2024", "15/05/2024"), "cannot all be month-first"),
        ("", own("Time", "2024/5/14 下午 6:02:00"), "is no date or time"),
        ("", own("Elapsed", "10:00", "20:00"), r"\[mm:ss\]"),
        ("", own("Elapsed", "1:02:03:04", "1:03:03:04"), "is no time of day"),
        ("start = 2024-05-14 08:00:00", own("Elapsed", "0:10:00"), "the log has durations"),
        ("start = 2024-05-14T16:00:00Z", own("Time", "2024-05-14 18:02:00"), "only some.*timezone = "),
        ("", own("Time", "2024-05-14 18:02:00", "2024-05-14 18:04:00+02:00"), "only some.*timezone = "),
        ("", own("Time", *AUTUMN), "line 5.*daylight saving on 2024-10-27.*timezone = "),
        ("", own("Time", *SPRING), "line 4.*daylight saving on 2024-03-31"),
        ("", own("Time", *HOURLY), "daylight saving on 2024-11-03"),
        ('timezone = "Europe/Berlin"', own("Time", "2024-03-31 02:30:00"), "line 2: daylight saving skips"),
        ('timezone = "Europe/Berlin"', own("Time", "2024-10-27 02:30:00"), "line 2: daylight saving repeats"),
        ('timezone = "Europe/Berlin"', own("Time", "02:30:00"), "without dates"),
        ('timezone = "Berlin"', own("Time", *SPRING), "no time zone 'Berlin'"),
        ("", own("Time (CET/CEST)", *SPRING), "daylight saving on 2024-03-31"),
        ('start = "04:00"', own("time [mm:ss]", "05:00", "10:00"), "such as 00:30:00"),
        ("", own("hour,minute", "10,0", "10,30"), "t could be 'hour'.*'minute'"),
        ("", own("Day,Time", "1,08:00:00", "2,09:00:00"), "has no dates.*date = false"),
        ("", own("Date,Hr", "2024-05-14,8", "2024-05-15,9"), "time of day"),
        (
            "window = [10:00:00, 12:30:00]",
            own("Time", "2024-05-06 10:00:07", "2024-05-07 11:00:07"),
            "could be on two days",
        ),
        ("", own("Elapsed", "00:00:000", "00:10:500"), "not a plain number"),
        ("columns.u = 0", own("t", 1), "number from 1"),
        ("columns.u = 7", own("t", 1), "no column 7 among the 2 columns"),
    ],
)
def test_an_ambiguous_time_is_refused(read, keys, log, message):
    with pytest.raises(InputError, match=message):
        read(ONE + keys, log=log)


def test_a_change_of_the_clock_that_the_rows_could_hide_gets_a_note(read):
    sparse = own("Time", "2024-03-30 20:00:00", "2024-03-30 22:30:00", "2024-03-31 08:00:00")
    assert "daylight saving" in " ".join(read(ONE, log=sparse).notes)
    unchanged = own("Time", *(f"2024-03-31 0{hour}:30:00" for hour in range(6)))
    assert "daylight saving" not in " ".join(read(ONE, log=unchanged).notes)


def test_all_sensors_share_one_midnight_and_one_zone(read):
    log = "Time,well,head\n23:50:00,P1,1\n00:05:00,P1,2\n00:06:00,P2,3\n00:15:00,P1,4"
    assert times_of(read(TWO, log=log)) == [0, 900, 960, 1500]
    log = "Time,well,head\n08:00:00,P1,1\n19:00:00,P1,2\n06:00:00,P1,3\n09:00:00,P2,4\n10:00:00,P1,5"
    assert times_of(read(TWO, log=log)) == [0, 39_600, 79_200, 90_000, 93_600]
    keys, files = TWO + 'data = ["P2.csv", "P1.csv"]\n', {"P1": own("Time", "23:50:00"), "P2": own("Time", "00:05:00")}
    assert times_of(read(keys, **files)) == [900, 0]
    assert times_of(read(keys + "start = 23:45:00", **files)) == [1200, 300]
    with pytest.raises(InputError, match="which sensor began first. Give `start`"):
        read(keys, P1=own("Time", "08:00:00"), P2=own("Time", "21:00:00"))
    files = {"P1": own("Time", "2024-05-14T18:02:00+02:00"), "P2": own("Time", "2024-05-14T16:03:00Z")}
    assert times_of(read(keys, **files)) == [60, 0]
    with pytest.raises(InputError, match="start: only some"):
        read(keys + "start = 2024-05-14 16:00:00", **files)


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
def test_sensors_with_awkward_names(read, sensors, log):
    assert rows(read(f"sensors = {sensors}", log=log)) == [(0.2, 1, 7), (0.5, 1, 8)]


def test_the_remedy_for_equal_headers_is_valid(read):
    log = '"time","Level, m (S/N: 1)","Level, m (S/N: 1)"\n1,7,8'
    with pytest.raises(InputError, match=r'"Level" = \{ at = \[...\], column = 2 \}'):
        read("sensors = { Level = [0.2] }", log=log)
    assert rows(read("sensors = { Level = [0.2] }\ncolumns = { u = 3 }", log=log)) == [(0.2, 1, 8)]


def test_a_worksheets_durations_run_past_a_day(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Elapsed", "head"])
    for hours in (6, 24, 49):
        book.active.append([datetime.date(2024, 5, 14), hours / 24, hours])
        book.active.cell(book.active.max_row, 2).number_format = "h:mm:ss"
    book.save(tmp_path / "log.xlsx")
    assert times_of(read(ONE.replace("csv", "xlsx"))) == [21_600, 86_400, 176_400]


def test_units_of_time_are_compared(read):
    with pytest.raises(InputError, match=r"times in mixed units \(minutes, seconds\)"):
        read(TWO + 'data = ["P1.csv", "P2.csv"]', P1=own("Minutes", 1, 2), P2=own("Seconds", 60, 120))
    keys = ONE + 'boundary = { series = "face.csv", column = "T" }'
    with pytest.raises(InputError, match="times in mixed units"):
        read(keys, log=own("Elapsed minutes", 1, 2), face="t [s],T\n0,1\n200,2")
    problem = read(keys, log="t,T [°C]\n1,20\n2,21", face="t,T [°F]\n0,68\n2,70")
    assert "a series is in °F, unlike the readings" in " ".join(problem.notes)


def test_dotted_dates_beside_american_ones(read):
    keys, files = TWO + 'data = ["P1.csv", "P2.csv"]\n', {"P1": own("Time", "06.05.2024 10:00")}
    files["P2"] = own("Time", "05/06/2024 10:01 AM")
    assert times_of(read(keys + 'dates = "month-first"', **files)) == [0, 60]
    with pytest.raises(InputError, match="dates = "):
        read(keys, **files)


def test_a_series_that_is_written_by_hand_beside_a_loggers_file(read):
    keys = ONE + 'source = { series = "rates.csv", column = "q", steps = true, before = 0 }'
    problem = read(keys, log=own("Time", "10:00:05", "10:10:05"), rates="time,q\n10:00:00,1")
    assert problem.setups[0].source.times.tolist() == [-5]
    log = own('"Date Time, GMT+02:00"', "2024-05-14 10:00:00", "2024-05-14 10:10:00")
    problem = read(keys, log=log, rates="time,q\n2024-05-14 10:05:00,1")
    assert problem.setups[0].source.times.tolist() == [300] and "taken to be +2 h from UTC" in " ".join(problem.notes)
    rates = "time,q\n2024-10-27 00:00,0\n2024-10-27 02:15,0\n2024-10-27 02:15,1\n2024-10-27 09:00,1"
    with pytest.raises(InputError, match="daylight saving repeats"):
        read(keys + '\ntimezone = "Europe/Berlin"', log=own("Time", "2024-10-27 00:00:00"), rates=rates)


def test_the_column_of_a_series_counts_as_used(read):
    keys = 'sensors = { TC2 = [0.4] }\nboundary = { series = "log.csv", column = "TC1" }'
    assert "not used" not in " ".join(read(keys, log=wide(SECONDS)).notes)


def test_sensors_that_are_named_by_numbers(read, tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", 1, 10, 1.5, 15], [1, 6, 7, 8, 9]):
        book.active.append(row)
    book.save(tmp_path / "run_10.xlsx")
    keys = 'data = "run_10.xlsx"\nsensors = { 10 = { at = [0.2], column = "10" }, "1.5" = [0.5], 15 = [0.7] }'
    assert rows(read(keys)) == [(0.2, 1, 7), (0.5, 1, 8), (0.7, 1, 9)]


def test_a_column_of_times_that_was_missed_gets_a_note(read):
    problem = read(ONE + "columns.u = 3", log="2024-05-14,0800,1.5\n2024-05-14,0900,1.6\n2024-05-15,1000,1.7")
    assert "the time of the row above" in " ".join(problem.notes)
