"""Logs as instruments write them. Each holds 15, 25.5 and 40 at 0, 30 and 90 s."""

import datetime
import gzip
import struct
import zipfile

import openpyxl
import pytest

from melt_adjoint import InputError, InputWarning
from melt_adjoint.readers.logs import files, workbook
from melt_adjoint.readers.logs.curve import read_curve
from melt_adjoint.readers.logs.log import read_log

TIMES, VALUES = [0, 30, 90], [15, 25.5, 40]
CELSIUS = {"kind": "temperature", "system": "SI-celsius"}
FLUX = {"kind": "flux", "system": "SI"}


@pytest.fixture
def read(tmp_path):
    def read(content, name="log.csv", reader=read_log, **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(path, **options)

    return read


def assert_known(log):
    assert log.times == pytest.approx(TIMES, abs=1e-9)
    assert log.values == pytest.approx(VALUES, abs=1e-9)


def timed(*times, header="time"):
    return f"{header};flux\n" + "".join(f"{t};{v}\n" for t, v in zip(times, VALUES, strict=True))


def valued(header, *values):
    return f"time;{header}\n" + "".join(f"{t};{v}\n" for t, v in zip(TIMES, values, strict=True))


LABVIEW = (
    "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\nX_Columns\t{}\n"
    "Time\t09:00:00,5\n***End_of_Header***\t\n\t\nChannels\t2\t\nSamples\t3\t3\t\n"
)
INSTRUMENTS = {
    "Campbell": (
        '"TOA5","mast","CR300"\n"TIMESTAMP","RECORD","Air_Avg"\n"TS","RN","Deg F"\n"","","Avg"\n'
        '"2031-05-04 23:59:30",7,59\n"2031-05-04 24:00:00",8,77.9\n"2031-05-05 00:01:00",9,104\n',
        {"time": "TIMESTAMP", "value": "Air_Avg"},
    ),
    "HOBO": (
        '"Plot Title: shed"\n"#","Date Time, GMT-05:00","Temp, °F (LGR S/N: 12, SEN S/N: 12)",'
        '"Stopped (LGR S/N: 12)"\n1,05/04/31 11:59:30 PM,59.0,\n2,05/05/31 12:00:00 AM,77.9,\n'
        "3,05/05/31 12:01:00 AM,104.0,\n4,05/05/31 12:01:07 AM,,Logged\n",
        {"time": "Date Time", "value": "Temp"},
    ),
    "Pico": (
        '"","Channel 1 Last (C)","Channel 1 Ave. (C)"\n"00:00:00","1","15"\n'
        '"00:00:30","1","25.5"\n"00:01:30","1","40"\n',
        {"time": 1, "value": "Channel 1 Ave."},
    ),
    "Keysight": (
        "Name:,Data 1\nTotal Channels:,1\nChannel,Name,Function\n101,Wall,Temp (Type K)\n"
        "Scan,Time,101 <Wall> (C),Alarm 101\n1,5/4/2031 9:00:00:125,+1.5E+01,0\n"
        "2,5/4/2031 9:00:30:125,+2.55E+01,0\n3,5/4/2031 9:01:30:125,+4.0E+01,0\n",
        {"value": "101"},
    ),
    "LabVIEW, a time for each channel": (
        LABVIEW.format("Multi") + "Y_Unit_Label\tVolts\t\tKelvin\n***End_of_Header***\n"
        "X_Value\tU\tX_Value\tWall\tComment\n0,000\t1\t0,000\t288,150\n1,000\t1\t30,000\t298,650\n"
        "Channels\t2\nSamples\t1\t1\t1\nX_Value\tU\tX_Value\tWall\n2,000\t1\t90,000\t313,150\n",
        {"time": "X_Value", "value": "Wall"},
    ),
    "LabVIEW, no times": (
        LABVIEW.format("No") + "X0\t0,0E+0\t0,0E+0\nDelta_X\t1\t30,000\n***End_of_Header***\n"
        "X_Value\tU\tWall\tComment\n\t1\t15\n\t1\t25,5\n\t1\t\n\t1\t40\n",
        {"value": "Wall"},
    ),
    "Arduino, labelled": (
        "Found 1 sensor\nmillis: 0, Temp: 59.0 F, RH: 3%\nmillis: 30000, Temp: 77.9 F, RH: 3%\n"
        "retrying\nmillis: 90000, Temp: 104.0 F, RH: 3%\n",
        {"time": "millis", "value": "Temp"},
    ),
    "Arduino, signs": ("t=0 T=15\nt=30 T=25.5\nt=90 T=40\n", {"time": "t", "value": "T"}),
    "Arduino's monitor, labelled": (
        "10:00:00.250 -> Air temperature = 15.00 *C\n10:00:30.250 -> Air temperature = 25.50 *C\n"
        "10:01:30.250 -> Air temperature = 40.00 *C\n",
        {"value": "Air temperature"},
    ),
    "Arduino's monitor": (
        "09:59:59.000 -> raw,T\n10:00:00.250 -> 1,15\n10:00:30.250 -> 2,25.5\n"
        "10:01:30.250 -> 3,40\n",
        {"value": "T"},
    ),
    "no header, on a card": (
        "starting\n0,1,15\n30000,1,25.5\n90000,1,40\n\0\0\0\0",
        {"time": 1, "value": 3, "time_scale": 1e-3},
    ),
    "PANGAEA": (
        '/* DATA DESCRIPTION:\nCitation:\t"Ice\n' + "\tT ice, by Date/Time\n" * 300 + "*/\n"
        "Date/Time\tT ice unc [°C]\tT ice [°C]\n2031-05-04T10:00\t\t15\n"
        "2031-05-04T10:00:30\t1\t25.5\n2031-05-04T10:01:30\t\t40\n",
        {"time": "Date/Time", "value": "T ice"},
    ),
    "iButton": (
        "Part Number: DS1922L\nDate/Time,Unit,Value\n5/4/31 1:00:00 PM,F,59\n"
        "5/4/31 1:00:30 PM,F,77.9\n5/4/31 1:01:30 PM,F,104\n",
        {"time": "Date/Time", "value": "Value"},
    ),
    "a unit beside each channel": (
        "Time,Ch1_Value,Ch1_Unit,Ch2_Value,Ch2_Unit\n9:00:00,40,%RH,59,DEGREE F\n"
        "9:00:30,40,%RH,77.9,DEGREE F\n9:01:30,40,%RH,104,DEGREE F\n",
        {"value": "Ch2_Value"},
    ),
    "TA Instruments": (
        "CLOSED\nSize\t9.0\tmg\nNsig\t2\nSig1\tTime (min)\nSig2\tTemperature (°C)\nStartOfData\n"
        "-1.0\t69.2\n0.0\t15\n0.5\t25.5\n-2.0\t0\n1.5\t40\n-1.0\t40\n".encode("utf-16"),
        {"value": "Temperature"},
    ),
    "Graphtec": (
        "Model,GL240\nNumber,Date&Time,ms,CH1,Alarm\nNO.,Time,ms,degF,A12\n"
        "1,2031/05/04 9:00:00,500,+ 59,LL\n2,2031/05/04 9:00:30,500,+ 77.9,LL\n"
        "3,2031/05/04 9:01:30,500,+ 104,LL\n",
        {"value": "CH1"},
    ),
    "a footer": (
        "NO,TIME,T(oC)\n1,9:00:00,15\n2,9:00:30,25.5\n3,9:01:30,40\nMax,9:01:30,40.0\n"
        "Min,9:00:00,15\n<Read OK, 3 Lines>\n",
        {"value": "T"},
    ),
    "Shift JIS": (
        "時間,温度(℃)\n0,15\n30,25.5\n90,40\n".encode("cp932"),
        {"time": "時間", "value": "温度"},
    ),
    "gzip": (gzip.compress(timed(*TIMES).encode(), mtime=0), {}),
}


@pytest.mark.parametrize("instrument", INSTRUMENTS)
def test_instruments(read, instrument):
    content, options = INSTRUMENTS[instrument]
    assert_known(read(content, **options, **CELSIUS))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("% flux against time\n% Time   Flux   U\n0 15 1\n30 25.5 1\n90 40 1\n", {}),
        ("#\ttime\tflux\n0\t15\n30\t25.5\n90\t40\n", {}),
        (
            "time  spare  flux  U\n   0      7    15  1\n  30         25.5  1\n  90      7    40\n",
            {},
        ),
        ("time  spare  flux\n0            15\n30           25.5\n90           40\n", {}),
        ("time (s) wall flux (W/m2) U\n0 15 1\n30 25.5 1\n90 40 1\n", {"value": "wall flux"}),
        ("time  outer wall  flux  U\n0 1 15 2\n30 1 25.5 2\n90 1 40 2\n", {}),
        ("time q 1 q 2 q 3\n0 1 15 2\n30 1 25.5 2\n90 1 40 2\n", {"value": "q 2"}),
        ("time U flux\n0 0 15,0\n30 417 25,5\n90 417 40,0\n", {}),
        ("# time flux\n0\t15\n30\t25.5\n90\t40\n", {}),
        ("time outer wall flux\n0 1 15\n30 1 25.5\n90 1 40\n", {}),
        ('time "outer wall" flux U\n0 1 15 2\n30 1 25.5 2\n90 1 40 2\n', {}),
        ("time flux note\n0 15 lid is on\n30 25.5\nchecked it\n90 40 off\n", {}),
        ("time flux\nmin kW/m2\n0 0.015\n0.5 0.0255\n1.5 0.04\n", {}),
        ("time flux\n# min kW/m2\n0 0.015\n0.5 0.0255\n1.5 0.04\n", {}),
        ("time flux\n4/5/31 1:00:00 PM 15\n4/5/31 1:00:30 PM 25.5\n4/5/31 1:01:30 PM 40\n", {}),
        ("day time flux\n4.5.31 1:00:00 15\n4.5.31 1:00:30 25.5\n4.5.31 1:01:30 40\n", {}),
        ("time,flux,note\n0,15,\nChecked, all well, twice, today\n30,25.5,a, b\n90,40,\nEnd\n", {}),
        ("event,time,flux\nStart,0,15\n,30,25.5\nMax flux,90,40\n", {}),
        ("time,flux\n0,15\n10,\n30,25.5\ntime,flux\n90,40\nMean,26.8\n", {}),
        ('time,"flux\n(W/m2)",note\n0,15,"two\nlines"\n30,25.5,\n90,40,\n', {}),
        ("time,flux\n0 s,15 W/m2\n30 s,25.5 W/m2\n90 s,40 W/m2\n", {}),
        ("time,flux\n0.0D+00,+ 15\n3.0D+01,+ 25.5\n9.0D+01,+ 40\n", {}),
    ],
)
def test_layouts(read, content, options):
    assert_known(read(content, **options, **FLUX))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (timed(0, 0.5, 1.5, header="time [min.]"), {}),
        (timed(0, 30000, 90000, header="time_ms"), {}),
        (timed(0, 0.5, 1.5, header="Time/min"), {}),
        (timed(0, 3, 9, header="time (h)"), {"time_scale": 10}),
        (timed(2, 2.5, 3.5, header="time (min)"), {"start": 2}),
        (timed(120, 150, 210), {"start": "2 min"}),
        *(
            (timed(*(f"{1900000000 + t}{zeros}" for t in TIMES)), {})
            for zeros in ("", ".25", "123", "123456")
        ),
        (timed(1893456000, 1893456030, 1893456090), {"start": "2030-01-01T01:00:00+01:00"}),
        (timed(*(47000.5 + t / 86400 for t in TIMES)), {}),
        (timed(47000.5, 47000.50035, 47000.50104), {"date_format": "serial"}),
        (timed(47000.5, 47000.50035, 47000.50104, header="Date"), {"time": "Date"}),
        (timed(20310504235945, 20310505000015, 20310505000115), {}),
        (timed("4 May 31 23:59:45", "5 May 31 00:00:15", "5 May 31 00:01:15"), {}),
        (timed(*(f"Sun May  4 10:{t} CEST 2031" for t in ("00:00", "00:30", "01:30"))), {}),
        (timed(*(f"Oct 4, 2031 12:{t} a.m." for t in ("00:00", "00:30", "01:30"))), {}),
        (timed("31. Okt. 2031 23:59:45", "1. Nov. 2031 0:00:15", "1. Nov. 2031 0:01:15"), {}),
        (timed("31.05.04 23:59:45", "31.05.05 00:00:15", "31.05.05 00:01:15"), {}),
        (timed("04.05.31 23:59:45", "05.05.31 00:00:15", "05.05.31 00:01:15"), {}),
        (timed("2031/5/4 9:0:5", "2031/5/4 9:0:35", "2031/5/4 9:1:35"), {}),
        (timed("4.5.2031 9.00.00", "4.5.2031 9.00.30", "4.5.2031 9.01.30"), {}),
        (timed("09:00:00 4/5/2031", "09:00:30 4/5/2031", "09:01:30 4/5/2031"), {}),
        (timed("59:45.5", "00:15.5", "01:15.5"), {}),
        (timed("0:23:59:45", "1:00:00:15", "1:00:01:15"), {}),
        (timed("0 days 23:59:45", "1 days 00:00:15", "1 days 00:01:15"), {}),
        (timed("00:00", "00:30", "01:30"), {"date_format": "%M:%S"}),
        (timed("00:00", "00:30", "01:30", header="time (mm:ss)"), {}),
        (timed("124 9h00m00", "124 9h00m30", "124 9h01m30"), {"date_format": "%j %Hh%Mm%S"}),
    ],
)
def test_times(read, content, options):
    assert_known(read(content, **options))


@pytest.mark.parametrize("time", ["Date", "Time"])
def test_a_date_and_a_clock_in_two_columns(read, time):
    content = "Date,Time,flux\n2031-05-04,12:00:00,1\n,12:03:00,2\n2031-05-06,12:01:00,3\n"
    assert read(content, time=time).times.tolist() == [0, 180, 172860]


def test_a_date_is_not_joined_to_a_stopwatch(read):
    content = "Date,Clock,time,flux\n4.5.2031,23:59:45,0:00:00,15\n5.5.2031,00:00:15,0:00:30,25.5\n"
    assert_known(read(content + "5.5.2031,00:01:15,0:01:30,40\n"))


def test_keys_settle_the_dates_and_the_start(read):
    content = timed("01/02/2031 10:00", "01/03/2031 10:00", "01/04/2031 10:00")
    days = {"%m/%d/%Y": [0, 1, 2], "%d/%m/%Y": [0, 28, 59], "%d/%m/%Y %H:%M": [0, 28, 59]}
    for date_format, expected in days.items():
        assert (read(content, date_format=date_format).times / 86400).tolist() == expected
    content = timed("01/02/2031 10:00", "01/02/2031 10:01", "01/02/2031 10:02")
    for start in ("10:01:00", "01/02/2031 10:01", datetime.datetime(2031, 2, 1, 10, 1)):
        assert read(content, start=start).times.tolist() == [-60, 0, 60]
    assert read(timed(30000, 40000, 50000)).times.tolist() == [30000, 40000, 50000]


@pytest.mark.parametrize(
    ("header", "values", "options"),
    [
        *(
            (header, (0.015, 0.0255, 0.04), FLUX | {"value": "q"})
            for header in ("q (kW/m2)", "q [kW m-2]", "q, kW/m²", "q_kW_m2", "q / (kW/m^2)")
        ),
        *(
            (header, (59, 77.9, 104), CELSIUS | {"value": header})
            for header in ("T (°F)", "T/°F", "T in °F", "Air °F", "temp_F", "T (degF) (top)")
        ),
        *(
            (header, (59, 77.9, 104), CELSIUS | {"value": header})
            for header in ("Temp_F_Avg", "Air_degF_2", "Wall °F max", "temp_F_1_mean")
        ),
        ("q_kW_m2_Avg", (0.015, 0.0255, 0.04), FLUX | {"value": 2}),
        ("TC1", VALUES, {"value": "TC1", "kind": "temperature", "system": "SI"}),
        ("flux (top)", VALUES, FLUX),
        ("FLUX （KW/M²）", ("０.０１５", 0.0255, 0.04), FLUX),
        ("flux (V)", (0.015, 0.0255, 0.04), FLUX | {"unit": "kW/m2"}),
        ("flux (kW/m2)", VALUES, FLUX | {"unit": "none"}),
        ("flux (W/m2)", VALUES, {}),
        ("flux", (0.015, 0.0255, 0.04), {"unit": "kW/m2", "system": "none"}),
        ("power_kW", VALUES, {"value": "power_kW", "system": "SI"}),
    ],
)
def test_units(read, header, values, options):
    assert_known(read(valued(header, *values), **options))


@pytest.mark.parametrize(
    ("content", "options", "doubt"),
    [
        (valued("flux (kW/m2)", *VALUES), {}, "in 'kW/m2', and is not converted"),
        (valued("zone_F", *VALUES), CELSIUS | {"value": "zone_F"}, 'add unit = "F"'),
        *(
            (valued(name, *VALUES), CELSIUS | {"value": name}, 'add unit = "F"')
            for name in ("TempF", "temp_f", "tmpf", "AirTF_Avg", "Temp_F_wall", "F")
        ),
        *(
            (f"{title}\n{valued('T', *VALUES)}", CELSIUS | {"value": "T"}, "text near it has")
            for title in ("Temperature unit: F", "All readings in deg F", "# Column 2: T (°F)")
        ),
        ("time,Air (°F),\n,a,b\n0,1,15\n30,1,25.5\n90,1,40", CELSIUS | {"value": "b"}, "'°F'"),
        ("time,T,scale\n0,15,F\n30,25.5,F\n90,40,F", CELSIUS | {"value": "T"}, "near it has 'F'"),
        ("min;W/m2\n" + timed(*TIMES), {}, "mentions 'min'"),
        ("Time in minutes\n" + timed(*TIMES), {}, "mentions 'minutes'.*time_scale = 60"),
        (timed(*TIMES, header="t_hr_total"), {"time": 1}, "mentions 'hr'"),
        (timed(*TIMES, header="time (ticks)"), {}, "'ticks' is no known unit.*time_scale"),
        (timed(*TIMES) + ";3\n", {}, "line 5 has a reading but no number or time"),
        ("time,flux,U\n0,15,1\n30,25.5,1\n90,40", {}, "line 4, the last, is shorter"),
        *(
            (
                f"time,flux\n0,15\n10,{code}\n20,{code}\n30,25.5\n90,40\n",
                {},
                "lines 3, 4: .*skipped",
            )
            for code in ("-999", "9999", "-127.00", "+9.9E+37", "NAN", "OVER", "#DIV/0!", "---")
        ),
    ],
)
def test_doubts_are_warned_of(read, content, options, doubt):
    with pytest.warns(InputWarning, match=f"log.csv: .*{doubt}"):
        assert_known(read(content, **options))


def test_millions_are_read_where_the_decimal_mark_is_known(read):
    content = valued("flux", "1.200.000", 0, 5)
    assert read(content, decimal=",").values[0] == 1.2e6
    with pytest.warns(InputWarning, match="'1.200.000' is read as millions"):
        assert read(f"{content}91;0,5").values[0] == 1.2e6


def test_a_setting_above_the_readings_is_not_their_unit(read):
    log = read("Bath;80 °C\nEvery 30 min\n" + timed(*TIMES), kind="temperature", system="SI")
    assert_known(log)


def test_a_code_is_a_reading_among_its_like_or_when_the_case_says_so(read):
    assert read(valued("flux", -120, -127, -125)).values[1] == -127
    assert read(valued("flux", 5000, 9999, 15000)).values[1] == 9999
    assert read(valued("flux", 1, 9999, 2), missing=[]).values[1] == 9999
    log = read(timed(*TIMES) + "91;-1.0\n92;off\n93;\n", missing=[-1, "OFF"], **FLUX)
    assert log.understood.endswith(
        "log.csv: 3 rows from t = 0 to 90 s; 'flux' from 15 to 40 (no unit stated); "
        "skipped 2 listed as missing (lines 5, 6), 1 empty (line 7)."
    )


@pytest.mark.parametrize("name", ["schedule.csv", "copy.csv"])
@pytest.mark.parametrize("value", ["h", "power_kW", "temp_F"])
def test_a_schedule_replays_exactly(read, name, value):
    times, values = [0, 60, 60.000006, 120, 120.000006, 180], [0.1, 0.1, 9999, 9999, -127, -127]
    rows = "".join(f"{t},{v},{v},{v}\n" for t, v in zip(times, values, strict=True))
    log = read(f"time,h,power_kW,temp_F\n{rows}", name, value=value, **CELSIUS)
    assert (log.times.tolist(), log.values.tolist()) == (times, values)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (valued("flux (mV)", *VALUES), FLUX, "'mV' is not a unit of flux.*unit"),
        (valued("flux (°C)", *VALUES), FLUX, "unit of temperature, not of flux"),
        (valued("flux (W/qm2x)", *VALUES), FLUX, "not a known unit"),
        ("time,flux (W/m2)\ns,kW/m2\n0,1\n", FLUX, "states both"),
        (timed(*TIMES), FLUX | {"unit": "kg"}, "unit: 'kg' is not a unit of flux"),
        (valued("flux", 45.8, "45.793.053", 46), {}, "line 3: .*'45.793.053'"),
        (valued("flux", "45.793.053", "45.812", 46), {}, 'line 2: .*millions.*decimal = ","'),
        (valued("flux", "45,8", "45.793.053", 46), CELSIUS, "line 3: .*lost its decimal mark"),
        (valued("flux", 45.8, 45793053, 46), CELSIUS, "line 3: .*lost its decimal mark"),
        ("time,flux,Unit\n0,1,C\n1,2,C\n2,3,F\n", CELSIUS, "line 4: .*from 'C' to 'F'"),
        (valued("flux", "on", "off", "on"), {}, "no readings, but text such as 'on'"),
        ("time,flux (a),flux (b)\n0,1,2\n", {}, "2 columns called 'flux'.*3 for 'flux \\(b\\)'"),
        ("time spare flux\n0 7 15\n30 25.5\n90 7 40\n", {}, "line 3 has 2 cells"),
        ("time outer wall flux U\n0 1 15 2\n30 1 25.5 2\n", {}, "line 1: .*quotes"),
        ("time U flux\nmin kW/m2\n0 1 15\n30 1 25.5\n", {}, "line 2 has units"),
        ("time,flux,note\n0,1,5,on\n1,2,5,off\n", {}, "line 2 has more cells"),
        ('time,flux,note\n0,1,"lid\n1,2,\n2,3,\n', {}, "line 2 opens a quotation"),
        ("time,flux\n0,15\n30,25.5\n\0\x0090,40\n", {}, "line 4 has a NUL byte"),
        ("The flux in time\ntime\theat flux\tU\n0\t1\t2\n", {}, "no column 'flux'.*heat flux"),
        ("0,1\n1,2\n", {}, "no column 'time'.*by its number"),
        (timed(47000.5, 47000.6, 47000.7), {}, 'date_format = "serial".*time_scale'),
        (timed("1/2/31", "1/3/31", "1/4/31"), {}, 'date_format = "%m/%d/%y"'),
        (timed("2031-02-27", "2031-02-28", "2031-02-29"), {}, "not all valid"),
        (timed(*TIMES), {"start": "12:00:00"}, "start: '12:00:00' must be a number"),
        (timed(*TIMES), {"sheet": "one"}, "no workbook"),
        (b"\xd0\xcf\x11\xe0\0\0", {}, "Save it as .xlsx"),
        (gzip.compress(b"time,flux\n0,1\n", mtime=0)[:-9], {}, "damaged gzip"),
    ],
)
def test_refusals(read, content, options, cause):
    with pytest.raises(InputError, match=f"log.csv: .*{cause}"):
        read(content, **options)


def save_workbook(path, **pages):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the time and the flux"])
    for title, rows in pages.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


MOMENTS = [datetime.datetime(2031, 5, 4, 23, 59, 30) + datetime.timedelta(seconds=t) for t in TIMES]


@pytest.mark.parametrize(
    "times",
    [
        [[None, t] for t in TIMES],
        [[None, moment] for moment in MOMENTS],
        [[moment.date(), moment.time()] for moment in MOMENTS],
        [[None, datetime.timedelta(hours=30, seconds=t)] for t in TIMES],
    ],
)
def test_workbooks(tmp_path, times):
    rows = [[*time, value] for time, value in zip(times, [0.015, "0,0255", 0.04], strict=True)]
    rows = [["Rig 2"], [], ["Date", "Time", "Flux"], [None, None, "kW/m²"], *rows]
    assert_known(read_log(save_workbook(tmp_path / "log.xlsx", data=rows), **FLUX))


def test_the_sheet_is_asked_for_when_several_would_do(tmp_path):
    first, second = [["time", "flux"], [0, 1]], [["time", "flux"], *zip(TIMES, VALUES, strict=True)]
    path = save_workbook(tmp_path / "log.xlsx", first=first, second=second)
    with pytest.raises(InputError, match='sheet = "first" or sheet = "second"'):
        read_log(path)
    with pytest.raises(InputError, match=r"no sheet 'secnd'. Did you mean 'second'"):
        read_log(path, sheet="secnd")
    assert_known(read_log(path, sheet="Second"))
    assert_known(read_log(path, sheet=3))


def test_limits_hold_for_what_a_file_unpacks_to(tmp_path, read, monkeypatch):
    path = save_workbook(
        tmp_path / "log.xlsx", data=[["time", "flux"], [0, 1] + [None] * 500 + [1]]
    )
    monkeypatch.setattr(workbook, "MOST_CELLS", 400)
    with pytest.raises(InputError, match="limit of 400 cells"):
        read_log(path)
    monkeypatch.setattr(files, "MOST_BYTES", 1_000_000)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
        read(gzip.compress(b"0" * 3_000_000))
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/large.xml", b"0" * 3_000_000)
    with pytest.raises(InputError, match="unpacks to 3 MB, above the limit of 1 MB"):
        read_log(path)
    understated = path.read_bytes().replace(struct.pack("<I", 3_000_000), struct.pack("<I", 10))
    with pytest.raises(InputError, match="nor a workbook that can be read"):
        read(understated)


@pytest.mark.parametrize("order", [1, -1])
def test_a_curve_is_converted_and_keeps_its_jump(read, order):
    rows = ["20;0", "50;60", "50;260", "50;260", "60;", "80;320,5"][::order]
    content = "\n".join(["#Sample: wax", "##Temp./°C;h/(J/g)", *rows])
    curve = read(
        content, reader=read_curve, temperature="Temp.", value="h", kind="enthalpy", system="SI"
    )
    assert curve.temperatures == pytest.approx([293.15, 323.15, 323.15, 353.15])
    assert curve.values == pytest.approx([0, 60e3, 260e3, 320.5e3])
    assert "4 rows from T = 293.15 to 353.15 K (from °C)" in curve.understood


def test_a_curve_is_sorted_and_refused_where_it_is_no_curve(read):
    options = {"reader": read_curve, "value": "k", "system": "SI-celsius"}
    curve = read("T,k\n212,2\n32,1\n392,3\n", temperature_unit="degF", **options)
    assert curve.temperatures == pytest.approx([0, 100, 200])
    assert curve.values.tolist() == [1, 2, 3]
    with pytest.warns(InputWarning, match="heating and cooling"):
        read("T,k\n" + "".join(f"{T},1\n" for T in (0, 2, 4, 6, 5, 3, 1)), **options)
    for content, cause in {
        "T,k\n1,1\n1,2\n1,3\n2,4\n": "line 4: .*third value",
        "T,k\n1,1\n": "two or more temperatures",
        "T (s),k\n1,1\n2,1\n": "not of temperature.*temperature_unit",
    }.items():
        with pytest.raises(InputError, match=cause):
            read(content, **options)
