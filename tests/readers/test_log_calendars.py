"""Dates that are split, partial or borrowed, against the standard library's own calendar."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from melt_adjoint import InputError, InputWarning, read_table
from melt_adjoint.readers.logs.log import read_log


@pytest.fixture
def read(tmp_path):
    def read(header, rows, reader=read_log, **options):
        lines = [header, *(f"{row},{n % 7}" for n, row in enumerate(rows))]
        (tmp_path / "log.csv").write_text("\n".join(lines))
        return reader(tmp_path / "log.csv", **{"value": "T"} | options)

    return read


def written(moment, pattern):
    serial = (moment - datetime(1899, 12, 30)) / timedelta(days=1)
    fields = {"serial": int(serial), "part": serial % 1, "ms": moment.microsecond // 1000}
    return moment.strftime(pattern).format(**fields, hours=24 * fields["part"])


LAYOUTS = [
    ("time", "%m.%d.%y %H:%M:%S", {}),
    ("time", "%d.%m.%y %H:%M:%S", {}),
    ("time", "%m/%d/%y %I:%M:%S  %p", {}),
    ("time", "%b %d, %Y %I:%M:%S\u202f%p".join('""'), {}),
    ("time", "%d-%b %H:%M:%S", {}),
    ("time", "%b %d %H:%M:%S", {}),
    ("time", " %m/%d  %H:%M:%S", {}),
    ("time", "%d.%m. %H:%M:%S", {}),
    ("time", "%d|%m %Hh%M", {"date_format": "%d|%m %Hh%M"}),
    ("time", "%Y%m%d:%H%M", {}),
    ("Date,Time", "{serial},%H:%M:%S", {}),
    ("Date,Time", "{serial},%H:%M:%S", {"time": "Date"}),
    ("Date,Time", "{serial},{part}", {"time": "Date"}),
    ("Date,Time", "{serial},{part}", {}),
    ("Date,Time", "%Y-%m-%d,{part}", {}),
    ("Date,Time,", "%m/%d/%Y,%I:%M:%S,%p", {}),
    ("time,half", "%m/%d/%Y %I:%M:%S,%p", {}),
    ("Date,Time", "%Y-%m-%d,%H%M", {}),
    ("Date,Time", "%Y%m%d,%H%M%S", {}),
    ("Date,Time", "%Y-%m-%d 00:00:00,1899-12-30 %H:%M:%S", {}),
    ("Giorno,Time", "{serial},%H:%M:%S", {}),
    ("time", "%m/%d/%y %Ih%Mmin%Ss %p", {}),
    ("time", "%Y年%m月%d日 %H:%M:%S", {}),
    ("Date,Hour", "%Y-%m-%d,{hours}", {"time": "Hour"}),
    ("Date,Time", "%Y%m%d,%H:%M:%S", {}),
    ("Date,Time", "%d/%m,%H:%M:%S", {}),
    ("Year,Month,Day,Hour,Minute", "%Y,%m,%d,%H,%M", {"time": "Year"}),
    ("YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M", {"time": 4}),
    ("Month,Day,Time", "%m,%d,%H:%M:%S", {}),
]


@pytest.mark.parametrize(("header", "pattern", "options"), LAYOUTS)
def test_rows_that_run_through_midnight(read, header, pattern, options):
    random = np.random.default_rng(0)
    eves = [datetime(2023, 2, 28), datetime(2024, 2, 28), datetime(2023, 12, 31)]
    eves += [datetime(2021, 1, 1) + timedelta(days=int(n)) for n in random.integers(0, 2000, 5)]
    for eve in eves:
        times = 60 * np.r_[0, np.cumsum(random.integers(200, 500, 9))]
        moments = [eve + timedelta(hours=22, seconds=int(t)) for t in times]
        log = read(f"{header},T", [written(moment, pattern) for moment in moments], **options)
        assert log.times == pytest.approx(times, abs=1e-3), eve


@pytest.mark.parametrize("days", [(46098, 46098, 46099), (20260317, 20260317, 20260318), (1, 1, 2)])
def test_a_day_passes_though_the_clock_does_not_fall(read, days):
    rows = [f"{day},12:0{n}:00" for n, day in enumerate(days)]
    assert read("Day,Time,T", rows).times.tolist() == [0, 60, 86520]


def test_days_that_cannot_be_read_are_warned_of(read):
    with pytest.warns(InputWarning, match="line 4: column 'Day' changes to 'Tue'"):
        read("Day,Time,T", ["Mon,12:00:00", "Mon,12:01:00", "Tue,12:02:00"])
    assert read("Day,Time,T", ["31,23:59:00", "1,00:00:00"]).times.tolist() == [0, 60]


def test_dots_put_the_day_first_unless_the_month_fits_better(read):
    assert read("time,T", ["04.08.2021", "05.08.2021"]).times.tolist() == [0, 86400]
    with pytest.raises(InputError, match=r'date_format = "%d.%m.%Y" or date_format = "%m.%d.%Y"'):
        read("time,T", ["04.08.2021", "04.09.2021"])


def test_the_start_gives_the_year_that_the_rows_lack(read):
    rows = ["20 Feb 12:00:00", "3 Mar 12:00:00"]
    with pytest.raises(InputError, match=r"no year.*start = "):
        read("time,T", rows)
    for year, days in ((2023, 11), (2024, 12)):
        assert read("time,T", rows, start=f"{year}-02-20 12:00:00").times[1] == days * 86400


def hours_of_a_typical_year():
    """The start of each hour, with each month from a year of its own. February's is a leap year."""
    years = [1988, 1996, 1996, 1980, 1981, 2003, 2003, 1977, 1999, 1990, 1991, 1985]
    moments = (datetime(2001, 1, 1) + timedelta(hours=n) for n in range(8760))
    return [moment.replace(year=years[moment.month - 1]) for moment in moments]


@pytest.mark.parametrize("form", ["TMY3", "PVGIS", "NSRDB"])
def test_a_typical_year(read, form):
    header, time, row = {
        "TMY3": (
            "Date (MM/DD/YYYY),Time (HH:MM)",
            "Date",
            lambda m: f"{m:%m/%d/%Y},{m.hour + 1}:00",
        ),
        "PVGIS": ("time(UTC)", "time", lambda m: f"{m:%Y%m%d:%H%M}"),
        "NSRDB": ("Year,Month,Day,Hour,Minute", "Hour", lambda m: f"{m:%Y,%m,%d,%H},30"),
    }[form]
    log = read(f"{header},T", map(row, hours_of_a_typical_year()), time=time)
    assert log.times.tolist() == list(range(0, 8760 * 3600, 3600))
    assert "typical year" in log.understood


def test_an_epw_file_has_names_units_and_codes(tmp_path):
    rows = [
        f"{m.year},{m.month},{m.day},{m.hour + 1},0,?9,{99.9 if n == 5 else n % 20},1.5,80"
        for n, m in enumerate(hours_of_a_typical_year()[:1500])
    ]
    head = ["LOCATION,Town,-,XXX,made up,0,50,5,1,0", "DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31"]
    (tmp_path / "town.epw").write_text("\n".join(head + rows))
    hours = np.delete(np.arange(1500), 5)
    for columns in ({"value": "Dry bulb temperature"}, {"time": 1, "value": 7}):
        with pytest.warns(InputWarning, match="line 8: .*no reading"):
            log = read_log(tmp_path / "town.epw", **columns, kind="temperature", system="SI")
        assert log.times.tolist() == (3600 * hours).tolist()
        assert log.values == pytest.approx(hours % 20 + 273.15)


def test_rows_for_each_hour_or_month(read):
    assert read("DATUM,T", [2024031723, 2024031800], time=1).times.tolist() == [0, 3600]
    assert (read("time,T", ["Jan-24", "Feb-24", "Mar-24"]).times / 86400).tolist() == [0, 31, 60]


@pytest.mark.parametrize(
    "times", [(0, 10, 20), (1000, 1010, 1020), (0, 10, 50, 100, 110), ("0000", "0001")]
)
def test_seconds_beside_a_date_stay_seconds(read, times):
    found = read("Date,Time,T", [f"2024-03-17,{time}" for time in times]).times
    assert found.tolist() == list(map(int, times))


def test_years_that_truly_pass_are_kept(read):
    rows = ["2020-06-30 12:00", "2021-07-01 12:00", "2022-07-02 12:00"]
    assert (read("time,T", rows).times / 86400).tolist() == [0, 366, 732]


def test_milliseconds_in_a_column_of_their_own(read):
    times = 0.25 * np.arange(9)
    moments = [datetime(2031, 5, 4, 23, 59, 59, 500000) + timedelta(seconds=t) for t in times]
    rows = [written(moment, "%Y/%m/%d %H:%M:%S,{ms}") for moment in moments]
    assert read("time,ms,T", rows).times.tolist() == times.tolist()


def test_two_rows_at_one_time_are_a_jump(tmp_path):
    (tmp_path / "log.csv").write_text("time,flux\n0,1\n60,1\n60,5\n90,5\n90,2\n120,2\n")
    table = read_table(tmp_path / "log.csv")
    assert table.at(np.array([59.999, 60, 60.001, 90, 90.001])).tolist() == [1, 1, 5, 5, 2]
    assert "2 jumps (lines 4, 6)" in table.understood


def test_what_only_looks_like_a_jump_is_said(read):
    with pytest.warns(InputWarning, match="too coarse"):
        read("time,T", [0, 0, 1, 1, 2, 2])
    with pytest.warns(InputWarning, match="put back an hour"):
        read("time,T", [f"2024-10-27 0{hour}:00" for hour in (1, 2, 2, 3)])
    with pytest.raises(InputError, match="line 5: the time does not increase"):
        read("time,T", [0, 1, 1, 1, 2])
