"""One set of readings, saved in the ways that people save it. Each way must give those readings."""

from datetime import date, datetime, time
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_runtime import Bundle, MorfError, Reading, read_readings
from edge_runtime.readings.table import open_readings

T = 1706708710.0  # 2024-01-31 13:45:10 UTC
MODEL = {"S1": "mm", "Süd": "kN"}
CLEAN = "time,S1,Süd\n1706708710,0.5,-1234.5\n1706708711,,2\n"
EXPECTED = [
    Reading(T, {"S1": 0.5, "Süd": -1234.5}),
    Reading(T + 1, {"S1": None, "Süd": 2.0}),
]
HEADER, FIRST, SECOND = CLEAN.splitlines(keepends=True)


@pytest.fixture
def read(tmp_path):
    def written_and_read(content, sensors=MODEL, **options):
        (tmp_path / "r.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_readings(tmp_path / "r.csv", sensors, **options)

    return written_and_read


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{name: CLEAN.encode(name) for name in ("cp1252", "cp850", "mac-roman")},
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "CR": CLEAN.replace("\n", "\r"),
    "CR LF, and a DOS end": CLEAN.replace("\n", "\r\n") + "\x1a",
    "NULs after a power cut": CLEAN + "\0" * 500,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": "Time  S1 [mm]  Süd\n2024-01-31 13:45:10  0.5  -1234.5\n2024-01-31 13:45:11  NaN  2\n",
    "spaces, date and time": "Date Time S1 Süd\n31.01.2024 13:45:10 0,5 -1234,5\n31.01.2024 13:45:11 - 2\n",
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": HEADER + '1706708710,"0,5","-1234,5"\n' + SECOND,
    "thousands commas": CLEAN.replace("-1234.5", '"-1,234.5"'),
    "thousands points": "time;S1;Süd\n1706708710;0,5;-1.234,5\n1706708711;;2\n",
    "thousands spaces": "time;S1;Süd\n1706708710;0,5;\u22121\u202f234,5\n1706708711;;2\n",
    "Fortran exponents": CLEAN.replace("0.5", "5.0D-01"),
    "letter case": CLEAN.upper(),
    "words": CLEAN.replace("time,S1", "Time Stamp , s_1 "),
    "column order": "Süd,S1,time\n-1234.5,0.5,1706708710\n2,,1706708711\n",
    "titles": "Bridge 7, north span, time history,,\n\nDate,2024-01-31\nTime,13:45\nUnit,CR6\nSite,A\n"
    + CLEAN,
    "comments": '# by "x\n' + HEADER + "// on\n" + FIRST + '# check, "this\n#1706708710.5,9,9\n' + SECOND,
    "commented header": "# " + CLEAN,
    "group names": "Time,Gauges,\n,S1,Süd\n" + FIRST + SECOND,
    "empty rows": "\n" + HEADER + ",,\n" + FIRST + "   \n" + SECOND + ",,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "an index": ",time,S1,Süd\n0," + FIRST + "1," + SECOND,
    "an unnamed time": ",S1,Süd\n2024-01-31 13:45:10,0.5,-1234.5\n2024-01-31 13:45:11,,2\n",
    "remarks on some rows": "time,S1,Süd,Remarks\n" + FIRST.strip() + ',"wind,\nrain"\n' + SECOND,
    "joined files": HEADER + "s,mm,kN\n" + FIRST + "\ufeff" + HEADER + "s,mm,kN\n" + SECOND,
    "totals": CLEAN + "Total,0.5,-1232.5\nEnd of file\n",
    "a cut last line": CLEAN + "1706708712,0.",
    "units in brackets": "Time (ms),S1 [m],Süd (N)\n1706708710000,5e-4,-1234500\n1706708711000,,2000\n",
    "units as endings": "time_s,S1_um,Süd in MN\n1706708710,500,-1.2345\n1706708711,,0.002\n",
    "a row of units": HEADER + "-,[cm],KN\n,Avg,Smp\n1706708710,0.05,-1234.5\n" + SECOND,
    "units among the details": "Channel,S1,Süd\nUnit,cm,kN\nRate,1,1\n"
    + HEADER
    + "1706708710,0.05,-1234.5\n"
    + SECOND,
    "details under the names": "Name,S1,Süd\nUnit,cm,kN\nRate,1,1\n"
    "2024-01-31 13:45:10,0.05,-1234.5\n2024-01-31 13:45:11,,2\n",
    "units in a comment": HEADER + "# units: s,cm,kN\n1706708710,0.05,-1234.5\n" + SECOND,
    "names and units in comments": "# time S1 Süd\n# in situ\n# in mm\n# Units: [s] [cm] [kN]\n"
    "1706708710 0.05 -1234.5\n1706708711 nan 2\n",
    "joined files with commented headers": f"# {HEADER}#,mm,kN\n{FIRST}# {HEADER}#,mm,kN\n{SECOND}",
    "units after a comma": "time;S1, m;Süd,N\n1706708710;5e-4;-1234500\n1706708711;;2000\n",
    "units after a slash": "t/s,S1/m,Süd in N\n1706708710,5e-4,-1234500\n1706708711,,2000\n",
    "units above the names": "Unit,cm,kN\n" + HEADER + "1706708710,0.05,-1234.5\n" + SECOND,
    **{
        f"missing as {mark}": CLEAN.replace(",,", f",{mark},")
        for mark in (
            "NAN",
            '"NaN"',
            "n/a",
            "#N/A",
            "#DIV/0!",
            "NULL",
            "--",
            "-INF",
            "1.#QNAN",
            "-9999",
        )
    },
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_way_of_saving_gives_the_clean_readings(read, content):
    assert read(content) == EXPECTED


@pytest.mark.parametrize("way", ["semicolons", "spaces", "titles", "remarks on some rows", "an index"])
def test_without_a_model_the_columns_of_numbers_are_the_sensors(read, way):
    assert read(SAME[way], None) == EXPECTED


@pytest.mark.parametrize(("name", "page"), [("Датчик", "cp1251"), ("ひずみ", "cp932"), ("Průhyb", "cp1250")])
def test_a_code_page_is_told_by_the_sensors_names_or_by_an_option(read, caplog, name, page):
    content = f"time,{name}\n1,2\n".encode(page)
    assert read(content, [name]) == read(content, None, encoding=page) == [Reading(1, {name: 2})]
    assert not caplog.text
    try:
        read(content, None)
    except MorfError as error:
        caplog.handler.stream.write(str(error))
    assert "give --encoding" in caplog.text


SETTLED = [
    (
        "time;S1\n1;1,234\n",
        'line 2: S1 is "1,234". That may be 1.234 or 1234. Give --decimal',
        {"decimal": "comma"},
    ),
    ("time\tS1\n1\t1.234\n", "--decimal", {"decimal": "point"}),
    (
        "time,S1 [kg]\n1,1.234\n",
        'S1: "kg" cannot be converted to "mm".*--unit S1=',
        {"units": {"S1": "mm"}},
    ),
    (
        "time,S1\ns,counts\n1,1.234\n",
        '"counts" is not a known unit',
        {"units": {"*": "mm"}},
    ),
    (
        "time,S1 [m]\ns,mm\n1,1.234\n",
        'in "m" by its name and in "mm"',
        {"units": {"S1": "mm"}},
    ),
    (
        "time,LVDT\n1,1.234\n",
        "none of its columns.*--column SENSOR=COLUMN",
        {"columns": {"S1": "lvdt"}},
    ),
    ("time,LVDT {cm} avg\n1,0.1234\n", "none of its columns", {"columns": {"S1": "2"}}),
    ("time,S1_N\n1,1.234\n", 'Did you mean "S1"', {"columns": {"S1": "S1_N"}}),
    (
        "time,S1,S1\n1,9,1.234\n",
        "appears twice.*--column S1=2",
        {"columns": {"S1": "3"}},
    ),
    ("1,1.234\n", "none of its columns", {"columns": {"time": "1", "S1": "2"}}),
    (
        "when,S1\n1,1.234\n",
        'no column "time".*--column time=',
        {"columns": {"time": "when"}},
    ),
    (
        "Zeit,Timestamp,S1\n1,2,1.234\n",
        "may each be the time",
        {"columns": {"time": "Zeit"}},
    ),
    ("S1\n1.234\n", "--interval and --start", {"interval": 0.1, "start": 1, "decimal": "point"}),
]


@pytest.mark.parametrize(("content", "message", "options"), SETTLED)
def test_a_doubt_is_refused_with_the_option_that_settles_it(read, content, message, options):
    with pytest.raises(MorfError, match=f"r.csv.*{message}"):
        read(content)
    assert read(content, **options) == [Reading(1, {"S1": 1.234})]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no table"),
        (HEADER, "no readings"),
        ("id,time,S1\n#a,1,2\n", "taken for comments. Put the time first"),
        (HEADER + "1,0,5,3\n", "line 2: 4 cells under 3 columns"),
        (HEADER + "1,3\n" + SECOND, "line 2: 2 cells under 3 columns"),
        (HEADER + "1,2 mm,3\n", 'line 2: S1 is "2 mm"'),
        (HEADER + "1,1_0,3\n", 'line 2: S1 is "1_0"'),
        (HEADER + "1,10²,3\n", 'line 2: S1 is "10²"'),
        (HEADER + "1,1.2\0\0" + "34,3\n", "line 2: S1 is"),
        (HEADER + "T+1,2,3\nT+2,2,3\n", "line 2: .*no date or number for a time"),
        ("time,Date,S1\n134510,2024-01-31,2\n", '"time", "Date" may each be the time'),
        (HEADER + ",2,3\n", "line 2: the time is empty"),
        (HEADER + FIRST + "#REF!,2,3\n", 'line 3: time "#REF!"'),
        (
            HEADER + FIRST + "time,Süd,S1\n" + SECOND,
            "line 3: .* stands among the readings",
        ),
        (
            HEADER + "s,mm,kN\n" + FIRST + HEADER + "s,m,kN\n" + SECOND,
            "line 5: .* stands among the readings",
        ),
        (f"# {HEADER}{FIRST}# time,Süd,S1\n{SECOND}", "line 3: .* stands among the readings"),
        ("time,S1\n1,2\n" + CLEAN, "line 3: .* stands among the readings"),
        (
            'time,S1,note\n1,2,"windy\n2,3,calm\n3,4,calm\n',
            "line 2: a quote .* is not closed",
        ),
        ("time;S1\n1;0,5\n2;0.5\n", "line 3: .*decimal mark is a comma"),
        ("time;S1\n1;0,5\n2;1.234\n", "line 3: .*may be 1.234 or 1234"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "an .xls"),
        (b"PK\x03\x04junk", "is damaged"),
        (b"TDSm" + bytes(range(60)), "TDMS"),
        (bytes(range(256)), "not text"),
    ],
)
def test_a_broken_file_is_refused_at_its_place(read, content, message):
    with pytest.raises(MorfError, match=f"r.csv.*{message}"):
        read(content)


def test_the_decimal_mark_may_show_only_far_down_the_file(read):
    rows = "".join(f"{second};1,250\n" for second in range(2000))
    assert read(f"time;S1\n{rows}2000;0,5\n")[0].values == {"S1": 1.25}
    assert read(f"time;S1\n{rows}2000;1,000.5\n")[0].values == {"S1": 1250}


def test_names_that_differ_only_a_little_are_kept_apart(read):
    content = "time,m1,M1,S1_1,T,Strain(2)\n1,2,3,4,5,6\n"
    values = read(content, ["M1", "m1", "S11", "T", "Strain"])[0].values
    assert values == {"m1": 2, "M1": 3, "T": 5}


@pytest.mark.parametrize(
    ("content", "sensors", "warning"),
    [
        (
            SAME["units in brackets"],
            MODEL,
            "converting S1 from m to mm; Süd from N to kN",
        ),
        (SAME["units in brackets"], None, "values stay in N, m"),
        (SAME["missing as -9999"], MODEL, "-9999, first in S1 at line 3"),
        (SAME["totals"], MODEL, 'line 4 ("Total'),
        (SAME["a cut last line"], MODEL, "line 4"),
        ("id,time,S1\n#a,1,2\nb,2,3\n", MODEL, 'line 2 ("#a") and any like it are taken for comments'),
        (HEADER + SECOND, MODEL, "no value at all for S1"),
        (HEADER + FIRST + FIRST, MODEL, "line 3 has the time of the one before it"),
        ("t [s],S1\n0,1\n", MODEL, "Give --start"),
        (
            "time,S1,Sud\n1,2,3\n",
            MODEL,
            'ignoring Sud, which the model does not know. Did you mean "Süd"?',
        ),
    ],
)
def test_whatever_is_changed_or_left_out_is_said(read, caplog, content, sensors, warning):
    read(content, sensors)
    assert warning in caplog.text


@pytest.mark.parametrize("value", [-999.0, -9999.0, -99999.0, 9999.0, 7999.0])
def test_a_usual_mark_within_the_models_range_is_a_measurement(read, site, caplog, value):
    """The beam's moments reach 750 kN m, and its deflections 25 mm."""
    bundle, marked = Bundle.load(site.bundle), value < 0
    assert read(f"time,M12,w12\n0,{value},-999\n", bundle)[0].values == {"M12": value, "w12": None}
    assert (f"give --missing {value:g}" in caplog.text) == marked
    assert read(f"time,M12 [MN m]\n0,{value}\n", bundle)[0].values == {"M12": None if marked else value * 1e6}
    assert read(f"time,M12\n0,{value}\n", bundle, missing=value)[0].values == {"M12": None}


def test_a_usual_mark_near_its_columns_other_values_is_a_measurement(read):
    rows = read("time,a,b,c\n0,-999,-999,-999\n1,-700,-7,-9999\n2,200,2,\n", None)
    assert rows[0].values == {"a": -999, "b": None, "c": None}


@pytest.mark.parametrize(("repeats", "lowest", "value"), [(2, -900, -999), (3, -900, None), (3, -1000, -999)])
def test_an_extreme_that_keeps_coming_is_a_mark(read, repeats, lowest, value):
    cells = [-999] * repeats + [lowest, *range(9)]
    assert read("time,a\n" + "".join(f"0,{cell}\n" for cell in cells), ["a"])[0].values == {"a": value}


def test_a_letter_in_a_sensors_own_name_is_no_unit(read):
    model = dict.fromkeys(["D(M)", "D(N)", "A (V)", "E", "F [m]"], "mm")
    values = read("time,D(M),d(n),A (V),E (m),F [m]\n0,1,2,3,4,5\n", model)[0].values
    assert values == dict(zip(model, [1, 2, 3, 4000, 5000], strict=True))


def test_options_from_python_need_not_be_text(read):
    options = {"columns": {"S1": 2}, "timezone": ZoneInfo("Europe/Berlin"), "units": None}
    start = datetime(2024, 1, 31, 14, 45, 10)
    assert read("time,x\n1,2\n", **options, start=start) == [Reading(T + 1, {"S1": 2})]
    with pytest.raises(MorfError, match='Did you mean "timezone"'):
        read(CLEAN, time_zone="UTC")
    with pytest.raises(MorfError, match="Give a dict"):
        read(CLEAN, units="mm")


def test_marks_for_no_value_can_be_given(read):
    content = "time,S1\n1,-9999\n2,ERR\n3,-1\n"
    assert [row.values["S1"] for row in read(content, missing=["none", "err"])] == [
        -9999,
        None,
        -1,
    ]
    assert [row.values["S1"] for row in read(content, missing=["ERR", -1])] == [
        -9999,
        None,
        None,
    ]


def test_a_workbook_gives_the_clean_readings_from_the_sheet_that_holds_them(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "r.xlsx"
    book.active.append(["Exported by", "the logger"])
    for name, rows in {
        "Data": [
            ["Bridge 7"],
            [],
            [None, "Date", "Time", "S1", "Süd"],
            [None, None, None, "m", "kN"],
            [None, date(2024, 1, 31), time(13, 45, 10), 0.0005, "-1234,5"],
            [None, date(2024, 1, 31), time(13, 45, 11), "#N/A", 2, None, "checked"],
        ],
        "Later": [["time", "S1"], [datetime(2024, 1, 31, 13, 45, 10, 250000), 1.234]],
    }.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        book.save(path)
        if name == "Data":
            assert read_readings(path, MODEL) == EXPECTED
    with pytest.raises(MorfError, match=r"sheets Data, Later .* --sheet"):
        read_readings(path, MODEL)
    assert read_readings(path, MODEL, sheet="later") == [Reading(T + 0.25, {"S1": 1.234})]


def test_a_file_that_grows_or_shrinks_after_its_check_is_not_misread(tmp_path):
    (path := tmp_path / "r.csv").write_text(CLEAN, "utf-8")
    file = open_readings(path, MODEL)
    path.write_text(CLEAN + "1706708712,1,2\n17", "utf-8")
    assert (len(file), list(file), file.units) == (2, EXPECTED, MODEL)
    path.write_text(HEADER + FIRST, "utf-8")
    with pytest.raises(MorfError, match="became shorter"):
        list(file)


@settings(max_examples=60)
@given(
    st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=3),
    st.sampled_from([";", "\t", " "]),
    st.sampled_from(["{!r}", "{:.3f}", "{:,.0f}", "{:,.3f}", "{:e}"]),
    st.booleans(),
)
def test_a_number_is_read_rightly_or_not_at_all(tmp_path_factory, values, separator, form, german):
    cells = [form.format(value) for value in values]
    marks = str.maketrans(".,", ",.") if german else {}
    rows = "".join(f"{second}{separator}{cell.translate(marks)}\n" for second, cell in enumerate(cells))
    (path := tmp_path_factory.getbasetemp() / "numbers.txt").write_text(f"time{separator}a\n{rows}")
    try:
        found = [reading.values["a"] for reading in read_readings(path, ["a"], missing=["none"])]
    except MorfError as error:
        found = str(error)
    assert "--decimal" in found or found == [float(cell.replace(",", "")) for cell in cells]
