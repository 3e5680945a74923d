"""What a workbook shows but does not hold in the cell, and what it holds but should not."""

import gzip
import random
import tracemalloc
import zipfile

import openpyxl
import pytest

from melt_adjoint import InputError
from melt_adjoint.readers.logs.log import read_log

CELSIUS = {"kind": "temperature", "system": "SI-celsius"}
SHEET, STYLES = "xl/worksheets/sheet1.xml", "xl/styles.xml"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "log.xlsx"


def save(path, rows, merged=(), formats=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for span in merged:
        book.active.merge_cells(span)
    for place, number_format in dict(formats).items():
        book.active[place].number_format = number_format
    book.save(path)
    return path


def rewrite(path, part, old, new, padding=0):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts[part]
    parts[part] = parts[part].replace(old, new)
    parts["xl/media/photo.png"] = random.Random(0).randbytes(padding)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("columns", [("time", "TC1"), ("time", "TC2"), (1, 3)])
@pytest.mark.parametrize(
    ("header", "merged"),
    [
        ([["time (min)", "Temperature (°F)"], [None, "TC1", "TC2"]], ["B1:C1"]),
        ([["time (min)", "Temperature (°F)"], [None, "TC1", "TC2"]], ["B1:C1", "A1:A2"]),
        ([[None, "Temperature, °F"], ["time (min)", "TC1", "TC2"]], ["B1:C1"]),
        ([["Rig 4"], ["time", "TC1", "TC2"], ["min", "°F"]], ["A1:C1", "B3:C3"]),
    ],
)
def test_a_merged_cell_stands_for_each_of_its_places(path, header, merged, columns):
    save(path, [*header, [0, 212, 212], [1, 32, 32]], merged)
    log = read_log(path, time=columns[0], value=columns[1], **CELSIUS)
    assert [*log.times, *log.values] == pytest.approx([0, 60, 100, 0], abs=1e-9)


def test_a_merged_reading_holds_and_a_merged_name_means_its_first_column(path):
    save(path, [["time", "flux"], [0, 5, 1], [1, None, 1], [2, 7, 1]], ["B1:C1", "B2:B3"])
    assert read_log(path).values.tolist() == [5, 5, 7]


def test_a_unit_in_the_format_of_the_numbers(path):
    formats = {"A2": '0 "min"', "B2": '0.0"°F"'}
    log = read_log(
        save(path, [["time", "T"], [0, 212], [1, 32]], (), formats), value="T", **CELSIUS
    )
    assert [*log.times, *log.values] == pytest.approx([0, 60, 100, 0], abs=1e-9)


@pytest.mark.parametrize("saved", [b"<v />", b"", b"<v>0</v>"])
@pytest.mark.parametrize(("row", "cell"), [([1, "=B2+50"], "B3"), (["=A2+1", 70], "A3")])
def test_a_formula_with_no_value_is_refused_by_its_cell(path, row, cell, saved):
    rewrite(save(path, [["time", "flux"], [0, 20], row, [2, 20]]), SHEET, b"<v />", saved)
    with pytest.raises(InputError, match=f"cell {cell} has a formula with no saved value"):
        read_log(path)


def test_other_formulas_do_no_harm(path):
    rows = [["time", "flux", "twice"], [0, 20, "=2*B2"], [1, "=B2+50"], [2, '=""'], [3, 20]]
    save(path, [*rows, ["Mean", "=AVERAGE(B2:B5)"]])
    rewrite(path, SHEET, b"B2+50</f><v />", b"B2+50</f><v>70</v>")
    rewrite(path, SHEET, b'<c r="B4">', b'<c r="B4" t="str">')
    assert read_log(path).values.tolist() == [20, 70, 20]


@pytest.mark.parametrize("padding", [0, 200_000])
@pytest.mark.parametrize(
    ("part", "end", "item"),
    [(STYLES, b"</cellXfs>", b"<xf/>"), (SHEET, b"</row></sheetData>", b"<c/>")],
)
def test_a_small_workbook_that_is_huge_inside_is_refused_unread(path, part, end, item, padding):
    rewrite(save(path, [["time", "flux"], [0, 1]]), part, end, item * 900_000 + end, padding)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="XML tags"):
            read_log(path)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("line", "what"), [(b"0,1\n", "lines"), (b"," * 20, "bytes")])
def test_so_is_a_gzip_file(path, line, what):
    path.write_bytes(gzip.compress(b"time,flux\n" + line * 1_000_000))
    with pytest.raises(InputError, match=f"{what}, the limit for a file of"):
        read_log(path)
