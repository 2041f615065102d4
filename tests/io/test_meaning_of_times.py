"""What the times of an experiment's files mean, and which of them are refused as ambiguous."""

import datetime

import openpyxl
import pytest

from jhomog import InputError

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
def test_what_a_time_means(read_experiment, keys, log, expected):
    assert times_of(read_experiment(ONE + keys, log=log)) == expected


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
def test_an_ambiguous_time_is_refused(read_experiment, keys, log, message):
    with pytest.raises(InputError, match=message):
        read_experiment(ONE + keys, log=log)


def test_a_change_of_the_clock_that_the_rows_could_hide_gets_a_note(read_experiment):
    sparse = own("Time", "2024-03-30 20:00:00", "2024-03-30 22:30:00", "2024-03-31 08:00:00")
    assert "daylight saving" in " ".join(read_experiment(ONE, log=sparse).notes)
    unchanged = own("Time", *(f"2024-03-31 0{hour}:30:00" for hour in range(6)))
    assert "daylight saving" not in " ".join(read_experiment(ONE, log=unchanged).notes)


def test_all_sensors_share_one_midnight_and_one_zone(read_experiment):
    log = "Time,well,head\n23:50:00,P1,1\n00:05:00,P1,2\n00:06:00,P2,3\n00:15:00,P1,4"
    assert times_of(read_experiment(TWO, log=log)) == [0, 900, 960, 1500]
    log = "Time,well,head\n08:00:00,P1,1\n19:00:00,P1,2\n06:00:00,P1,3\n09:00:00,P2,4\n10:00:00,P1,5"
    assert times_of(read_experiment(TWO, log=log)) == [0, 39_600, 79_200, 90_000, 93_600]
    keys, files = TWO + 'data = ["P2.csv", "P1.csv"]\n', {"P1": own("Time", "23:50:00"), "P2": own("Time", "00:05:00")}
    assert times_of(read_experiment(keys, **files)) == [900, 0]
    assert times_of(read_experiment(keys + "start = 23:45:00", **files)) == [1200, 300]
    with pytest.raises(InputError, match="which sensor began first. Give `start`"):
        read_experiment(keys, P1=own("Time", "08:00:00"), P2=own("Time", "21:00:00"))
    files = {"P1": own("Time", "2024-05-14T18:02:00+02:00"), "P2": own("Time", "2024-05-14T16:03:00Z")}
    assert times_of(read_experiment(keys, **files)) == [60, 0]
    with pytest.raises(InputError, match="start: only some"):
        read_experiment(keys + "start = 2024-05-14 16:00:00", **files)


def test_a_worksheets_durations_run_past_a_day(read_experiment, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Elapsed", "head"])
    for hours in (6, 24, 49):
        book.active.append([datetime.date(2024, 5, 14), hours / 24, hours])
        book.active.cell(book.active.max_row, 2).number_format = "h:mm:ss"
    book.save(tmp_path / "log.xlsx")
    assert times_of(read_experiment(ONE.replace("csv", "xlsx"))) == [21_600, 86_400, 176_400]


def test_units_of_time_are_compared(read_experiment):
    with pytest.raises(InputError, match=r"times in mixed units \(minutes, seconds\)"):
        read_experiment(TWO + 'data = ["P1.csv", "P2.csv"]', P1=own("Minutes", 1, 2), P2=own("Seconds", 60, 120))
    keys = ONE + 'boundary = { series = "face.csv", column = "T" }'
    with pytest.raises(InputError, match="times in mixed units"):
        read_experiment(keys, log=own("Elapsed minutes", 1, 2), face="t [s],T\n0,1\n200,2")
    problem = read_experiment(keys, log="t,T [°C]\n1,20\n2,21", face="t,T [°F]\n0,68\n2,70")
    assert "a series is in °F, unlike the readings" in " ".join(problem.notes)


def test_dotted_dates_beside_american_ones(read_experiment):
    keys, files = TWO + 'data = ["P1.csv", "P2.csv"]\n', {"P1": own("Time", "06.05.2024 10:00")}
    files["P2"] = own("Time", "05/06/2024 10:01 AM")
    assert times_of(read_experiment(keys + 'dates = "month-first"', **files)) == [0, 60]
    with pytest.raises(InputError, match="dates = "):
        read_experiment(keys, **files)


def test_a_series_that_is_written_by_hand_beside_a_loggers_file(read_experiment):
    keys = ONE + 'source = { series = "rates.csv", column = "q", steps = true, before = 0 }'
    problem = read_experiment(keys, log=own("Time", "10:00:05", "10:10:05"), rates="time,q\n10:00:00,1")
    assert problem.setups[0].source.times.tolist() == [-5]
    log = own('"Date Time, GMT+02:00"', "2024-05-14 10:00:00", "2024-05-14 10:10:00")
    problem = read_experiment(keys, log=log, rates="time,q\n2024-05-14 10:05:00,1")
    assert problem.setups[0].source.times.tolist() == [300] and "taken to be +2 h from UTC" in " ".join(problem.notes)
    rates = "time,q\n2024-10-27 00:00,0\n2024-10-27 02:15,0\n2024-10-27 02:15,1\n2024-10-27 09:00,1"
    with pytest.raises(InputError, match="daylight saving repeats"):
        read_experiment(keys + '\ntimezone = "Europe/Berlin"', log=own("Time", "2024-10-27 00:00:00"), rates=rates)


def test_a_column_of_times_that_was_missed_gets_a_note(read_experiment):
    problem = read_experiment(
        ONE + "columns.u = 3", log="2024-05-14,0800,1.5\n2024-05-14,0900,1.6\n2024-05-15,1000,1.7"
    )
    assert "the time of the row above" in " ".join(problem.notes)
