"""Case files and tables as people really save them."""

import pytest
from hypothesis import given, settings, strategies as st
from support import cli

from melt_adjoint import InputError, InputWarning, open_run, read_table
from melt_adjoint.cases.load import load_case

CLEAN = "time,flux\n0,1.5\n30,1250.25\n90,-2\n"
EXPECTED = [0, 30, 90], [1.5, 1250.25, -2]


def read(tmp_path, content, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(path, **options)
    return table.times.tolist(), table.values.tolist()


def clocked(*times):
    return "time;flux\n" + "".join(
        f"{time};{value}\n" for time, value in zip(times, EXPECTED[1], strict=True)
    )


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    content = CLEAN.replace("flux", "Wärme (W/m²)").replace("\n", end).encode(encoding)
    assert read(tmp_path, content, value="Wärme (W/m²)") == EXPECTED
    case = end.join(
        ["# 20 °C", "mesh={size=[1],cells=[2]}", "time={step=1,end=2}", '[boundary."kühl"]']
    )
    (tmp_path / "case.toml").write_bytes(case.encode(encoding))
    assert list(load_case(str(tmp_path / "case.toml")).case.boundary) == ["kühl"]


@pytest.mark.parametrize(
    "content",
    [
        "time;flux\n0;1,5\n30;1250,25\n90;-2\n",
        "time;flux\n0;1,5\n30;1.250,25\n90;−2\n",
        "sep=;\ntime;flux;\n0;1,5;\n30;1 250,25;\n90;-2;\n",
        'time,flux\n0,1.5\n30,"1,250.25"\n90,-2\n',
        '"time","flux"\n"0","1,5"\n"30","1250,25"\n"90","-2"\n',
        "time\tflux\n0\t1.5\n30\t1.25025E+03\n90\t-2\n",
        "# time  flux\n0   1.5\n30  1250.25\n90  -2\n",
        "Logger 7, run 2\n\n TIME , Note, Flux "
        "\ns,,W/m2\n0,on,1.5\n,,\n\n30,,1250.25\n30,,1250.25\n90,off,-2\n\n",
        "flux,time\n-2,90\n1250.25,30\n1.5,0",
        clocked("12:00:00", "12:00:30", "12:01:30"),
        clocked("23:59:40", "00:00:10", "00:01:10"),
        clocked("11:59:40 AM", "12:00:10 PM", "12:01:10 PM"),
        clocked("2024-03-31T01:59:45+01:00", "2024-03-31T03:00:15+02:00", "2024-03-31T01:01:15Z"),
        clocked("31.01.2024 23:59:45", "01.02.2024 00:00:15", "01.02.2024 00:01:15"),
        clocked("01/02/2024 10:00", "01/02/2024 10:00:30", "01/02/2024 10:01:30"),
    ],
)
def test_other_layouts_give_the_clean_result(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time;flux\n0;1,500\n30;2,000\n", "line 2: .*decimals or for thousands"),
        ("time;flux\n0;1.500\n30;2.000\n", "line 2: .*decimals or for thousands"),
        ("time;flux\n0;1,5\n30;2.5\n", "line 3: .*'2.5'"),
        ("time,flux\n0,1,5\n30,2,5\n", "line 2 has more cells"),
        ("time,flux\n0,1\n30,\n", "needs two or more times"),
        ("time,flux\n0,1\n30,2O\n", "line 3: .*'2O'"),
        ("time,flux\n0,1\nthirty,2\n60,3\n", "line 3: .*'thirty'"),
        ("time,flux\n0,1\n30,2\n20,3\n", "line 4: the time does not increase"),
        ("time,flux\nm,W\n0,1\n3,2\n", "seems to be in 'm'.*time_scale"),
        ("time,flx\n0,1\n", "no column 'flux'. Did you mean 'flx'"),
        ("time,flux,flux\n0,1,2\n1,1,2\n", "2 columns called 'flux'"),
        ("time,flux\n", "no rows"),
        (clocked("00:00", "00:30", "01:30"), "hours:minutes or minutes:seconds"),
        (
            clocked("01/02/2024 10:00", "01/03/2024 10:00", "01/04/2024 10:00"),
            "day or the month first",
        ),
        (b"PK\x03\x04\x00\x00\x00\x00", "not a text file"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"log.csv.*{cause}"):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    content = "t (min);flux\n0;1,500\n2;2,000\n"
    assert read(tmp_path, content, time="t (min)", decimal=",", time_scale=60) == (
        [0, 120],
        [1.5, 2],
    )
    assert read(tmp_path, content, time="t (min)", decimal=".", time_scale=60) == (
        [0, 120],
        [1500, 2000],
    )


PIECES = [
    "time",
    "flux",
    "x",
    *',;\t"\n\n .:-#',
    "0",
    "1",
    "250",
    "1e999",
    "12:30:00",
    "1/2/2024 ",
    "99/99/9999 ",
    "PM",
]


@pytest.mark.filterwarnings("ignore::melt_adjoint.InputWarning")
@settings(max_examples=300)
@given(
    st.binary(max_size=60)
    | st.builds(
        "{}{}".format,
        st.sampled_from(["", "time,flux\n", "time;flux\n", "time,x,flux\n"]),
        st.lists(st.sampled_from(PIECES), max_size=25).map("".join),
    )
)
def test_any_file_gives_a_table_or_a_clear_error(tmp_path_factory, content):
    try:
        times, _ = read(tmp_path_factory.getbasetemp(), content)
    except InputError as error:
        times = [] if "log.csv" in str(error) else None
    assert times == sorted(set(times))


def test_a_table_drives_a_boundary_and_must_cover_the_run(tmp_path):
    (tmp_path / "log.csv").write_text("t,q\n0,0\n1,2\n")
    case = "mesh={size=[1],cells=[4]}\ntime={step=0.25,end=1}\n"
    case += 'boundary.left.flux={file="log.csv",time="t",value="q"}'
    (tmp_path / "case.toml").write_text(case)
    assert (
        cli("run", tmp_path / "case.toml", "--out", tmp_path / "out", "--set=output.report=false")[
            0
        ]
        == 0
    )
    assert open_run(tmp_path / "out").history["heat_flow_left"] == pytest.approx(
        [0, 0.25, 0.75, 1.25, 1.75]
    )
    status, printed = cli("check", tmp_path / "case.toml", "--set=time.end=2")
    assert status == 2
    assert all(word in printed for word in ("boundary.left.flux", "log.csv", "covers t = 0 to 1"))
    (tmp_path / "log.csv").write_text("t,q\n0.8,0\n0.9,1\n1,2\n")
    assert "covers t = 0.8 to 1" in cli("check", tmp_path / "case.toml")[1]


def test_a_first_reading_within_two_intervals_is_held_back(tmp_path):
    with pytest.warns(InputWarning, match="log.csv: the first reading is at t = 20, and is held"):
        assert read(tmp_path, "time,flux\n20,5\n30,6\n40,7\n") == ([0, 20, 30, 40], [5, 5, 6, 7])
    with pytest.warns(InputWarning, match="held back"):
        assert read(tmp_path, "time,flux\n12:00:00,\n12:00:10,6\n12:00:20,7\n")[0] == [0, 10, 20]
    assert read(tmp_path, "time,flux\n21,5\n31,6\n41,7\n")[0] == [21, 31, 41]


def test_a_saved_control_has_no_codes_for_a_missing_reading(tmp_path):
    (tmp_path / "control.csv").write_text("time,x,flux\n1,0,0\n2,0,9999\n3,0,-127\n4,0,0\n")
    replay = read_table(tmp_path / "control.csv", kind="flux", system="SI")
    assert replay.values.ravel().tolist() == [0, 9999, -127, 0]
    assert "4 times up to t = 4, from -127 to 9999" in replay.understood


def test_a_case_converts_its_table_and_says_what_it_understood(tmp_path):
    rows = ["11:57:30,7", "11:58:30,1", "11:59:30,2", "12:00:00,-1", "12:00:30,3", "12:01:30,4"]
    (tmp_path / "log.csv").write_text(
        "Stamp,q (kW/m2)\n" + "".join(f"2031-05-04 {row}\n" for row in rows)
    )
    table = 'file="log.csv",time="Stamp",value="q",start=2031-05-04T11:58:30,missing=[-1]'
    case = tmp_path / "case.toml"
    case.write_text(
        'units="SI"\nmesh={size=[0.02],cells=[4]}\ntime={step=60,end=180}\noutput.report=false\n'
        "material={conductivity=20,density=8000,heat_capacity=500,latent_heat=0}\n"
        f"initial.temperature=300\nboundary.left.flux={{{table}}}\n"
    )
    said = "5 rows from t = -60 to 180 s; 'q (kW/m2)' from 1000 to 7000 W/m2 (from kW/m2)"
    for arguments in (["check", case], ["run", case, "--out", tmp_path / "out"]):
        status, printed = cli(*arguments)
        assert (status, printed.count(said)) == (0, 1)
        assert "skipped 1 listed as missing (line 5)" in printed
    assert open_run(tmp_path / "out").history["stored_heat"][-1] == pytest.approx(450_000)
    status, printed = cli("check", case, f"--set=heating.source={{{table}}}")
    assert status == 2
    assert all(word in printed for word in ("heating.source", "'kW/m2' is a unit of flux", "W/m3"))
