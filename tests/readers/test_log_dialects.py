"""A known table, written in any dialect, reads back; and no file breaks the reader."""

import csv
import gzip
import io
from datetime import datetime, timedelta
from itertools import accumulate

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings, strategies as st

from melt_adjoint import InputError
from melt_adjoint.readers.logs.curve import read_curve
from melt_adjoint.readers.logs.log import read_log


def formatted(pattern):
    return lambda first, t: (first + timedelta(seconds=t)).strftime(pattern)


def since(zero, unit):
    return lambda first, t: repr(((first - zero).total_seconds() + t) / unit)


#: What follows the name in the header, and the cell for t seconds after a first moment.
CLOCKS = [
    ("", lambda first, t: str(t)),
    (" (min)", lambda first, t: repr(t / 60)),
    (" [ms]", lambda first, t: str(1000 * t)),
    ("", since(datetime(1970, 1, 1), 1)),
    ("", since(datetime(1970, 1, 1), 1e-3)),
    (" (days)", since(datetime(1899, 12, 30), 86400)),
    *(
        ("", formatted(pattern))
        for pattern in (
            "%H:%M:%S",
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y/%m/%d %H:%M:%S",
            "%d.%m.%Y %H:%M:%S",
            "%d/%m/%y %H:%M:%S",
            "%y-%m-%d %H:%M:%S",
            "%m/%d/%Y %I:%M:%S %p",
            "%d-%b-%y %H:%M:%S",
            "%B %d, %Y %H:%M:%S:000",
            "%Y%m%dT%H%M%S",
        )
    ),
]
UNITS = [("", 1, 0), (" (K)", 1, 0), (" [°C]", 1, -273.15), (" (deg F)", 1.8, -459.67)]


def as_text(rows, separator):
    if separator in ("left", "right"):
        pad = str.ljust if separator == "left" else str.rjust
        return "".join("".join(pad(cell, 36) for cell in row) + "\n" for row in rows)
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(rows)
    return text.getvalue()


@settings(max_examples=400)
@given(
    steps=st.lists(st.integers(1, 4000), min_size=2, max_size=6),
    first=st.datetimes(datetime(2001, 1, 1), datetime(2039, 1, 1)),
    before_midnight=st.booleans(),
    clock=st.sampled_from(CLOCKS),
    unit=st.sampled_from(UNITS),
    separator=st.sampled_from([",", ";", "\t", "|", " ", "left", "right"]),
    mark=st.sampled_from(".,"),
    order=st.permutations(range(3)),
    title=st.sampled_from(["", "Rig 4, time; wall\n\n", '# 3" pipe\n']),
    ending=st.sampled_from(["", "\n\n", "Stopped by user\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "cp850", "mac_roman"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    is_packed=st.booleans(),
)
def test_any_dialect_reads_back(
    tmp_path_factory,
    steps,
    first,
    before_midnight,
    clock,
    unit,
    separator,
    mark,
    order,
    title,
    ending,
    encoding,
    line_end,
    is_packed,
):
    first = first.replace(microsecond=0, **({"hour": 23, "minute": 59} if before_midnight else {}))
    times = [0, *accumulate(steps)]
    kelvins = [280 + t % 97 / 4 for t in times]
    rows = [[f"Time{clock[0]}", f"Inner wall{unit[0]}", "Outer wall"]] + [
        [
            clock[1](first, t)
            if ":" in clock[1](first, t)
            else clock[1](first, t).replace(".", mark),
            f"{unit[1] * kelvin + unit[2]:.4f}".replace(".", mark),
            "7",
        ]
        for t, kelvin in zip(times, kelvins, strict=True)
    ]
    text = title + as_text([[row[i] for i in order] for row in rows], separator) + ending
    data = text.replace("\n", line_end).encode(encoding)
    path = tmp_path_factory.getbasetemp() / "dialect.txt"
    path.write_bytes(gzip.compress(data) if is_packed else data)
    log = read_log(path, value="Inner wall", kind="temperature", system="SI")
    assert log.times == pytest.approx(times, abs=1e-6)
    assert log.values == pytest.approx(kelvins)


HEADERS = [
    "",
    "time,flux\n",
    "time (min);flux (kW/m2)\n",
    "date time  flux\n",
    "date,time,flux\n",
    "LabVIEW Measurement\nX_Columns\tNo\nX_Value\tflux\n",
    "10:00:00.000 -> ",
]
PIECES = [
    *',,;\t"\n\n\n  .:-#%()[]=/\0',
    *[
        "time",
        "flux",
        "time: ",
        "flux=",
        "0",
        "1",
        "2",
        "250",
        "-999",
        "1e999",
        "1e308",
        "NaN",
        "٣",
    ],
    *["12:30:00", "12:30", "1/2/2024", "99/99/9999", "31-Feb-24", "May 5", "PM", "+01:00", "²"],
    *["47000.5", "1900000000", "20310504", "°C", "min", "kW/m2", "0,1\n", "1 2\n", "X_Value"],
]
OPTIONS = {
    "time": [1, 3, "", "date", "a b"],
    "value": [2, "time"],
    "time_scale": [60, 1e300],
    "start": [0, 1e308, "12:00:00", "2024-02-01", "5 min", "x"],
    "date_format": ["%d/%m/%Y", "%M:%S", "%d%d", "%", "%y", "%Y%m", "serial", "epoch", ""],
    "missing": [[], "x", [1]],
    "unit": ["km", "("],
    "kind": ["flux", "temperature"],
    "system": ["SI", "none"],
}


def assert_result_or_refusal(path, **options):
    try:
        log = read_log(path, **options)
    except InputError as error:
        message = str(error)
    else:
        message = log.understood
        assert np.isfinite([log.times, log.values]).all()
        assert (np.diff(log.times) > 0).all()
    assert path.name in message


@pytest.mark.filterwarnings("ignore::melt_adjoint.InputWarning", "error::RuntimeWarning")
@settings(max_examples=500)
@given(
    st.sampled_from(HEADERS),
    st.lists(st.sampled_from(PIECES), max_size=30).map("".join),
    st.lists(
        st.sampled_from([(key, value) for key in OPTIONS for value in OPTIONS[key]]), max_size=3
    ),
)
def test_any_text_gives_a_log_or_a_clear_error(tmp_path_factory, header, body, options):
    path = tmp_path_factory.getbasetemp() / "fuzzed.txt"
    path.write_text(header + body)
    assert_result_or_refusal(path, **dict(options))
    try:
        curve = read_curve(path, temperature="time", value="flux")
    except InputError:
        return
    assert (np.diff(curve.temperatures) >= 0).all()


@pytest.fixture(scope="module")
def saved_workbook():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["time", "flux"], [datetime(2031, 5, 4), 1], [datetime(2031, 5, 5), 2]):
        book.active.append(row)
    book.save(saved)
    return saved.getvalue()


@settings(max_examples=60)
@given(st.fractions(0, 1), st.integers(0, 50), st.binary(max_size=4))
def test_a_damaged_workbook_gives_a_log_or_a_clear_error(
    tmp_path_factory, saved_workbook, share, length, patch
):
    path, place = tmp_path_factory.getbasetemp() / "fuzzed.xlsx", int(share * len(saved_workbook))
    path.write_bytes(saved_workbook[:place] + patch + saved_workbook[place + length :])
    assert_result_or_refusal(path)
