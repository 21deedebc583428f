"""Readings, sensor lists, times and TOML files: right values, or an error that names the place."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_runtime import MorfError, Reading, Settings, read_readings
from edge_runtime.config import read_toml
from edge_runtime.readings.times import parse_time
from training.options import TrainingOptions


def written(tmp_path, text, encoding="utf-8"):
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    return tmp_path / "table.csv"


@pytest.mark.parametrize(
    "spelling",
    [
        1700000000.25,
        1700000000250,
        1700000000250000,
        "1700000000250000000",
        "2023-11-14T22:13:20.25Z",
        "2023-11-14 22:13:20.250",
        "2023-11-14T23:13:20.25+01:00",
    ],
)
def test_every_spelling_of_a_time_gives_the_same_instant(spelling):
    assert parse_time(spelling) == 1700000000.25


@given(st.one_of(st.text(), st.floats(), st.integers(), st.none(), st.booleans()))
def test_a_time_is_finite_or_refused(value):
    try:
        seconds = parse_time(value)
    except ValueError:
        return
    assert abs(seconds) < 1e12


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_readings_keep_ids_and_missing_values(tmp_path, encoding):
    path = written(tmp_path, "Time, id ,ä,b\r\n1.5,e1, 2 ,\r\n\r\n,,,\r\n2.5,,NAN,-1e3\r\n", encoding)
    assert read_readings(path) == [
        Reading(1.5, {"ä": 2.0, "b": None}, "e1"),
        Reading(2.5, {"ä": None, "b": -1000.0}, "2500000"),
    ]


def test_other_columns_are_ignored_with_a_warning(tmp_path, caplog):
    path = written(tmp_path, "time,a,B2,note\n1,2,3,windy\n")
    assert read_readings(path, ["a", "b2"]) == [Reading(1, {"a": 2.0})]
    assert 'ignoring B2, note, which the model does not know. Did you mean "b2"?' in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", 'no column "time"'),
        ("time;a\n1;2\n", "comma-separated"),
        ("time,a\n", "no readings"),
        ("time,a,a\n1,2,3\n", '"a" appears twice'),
        ("time,a\n1,2\n2,3,5\n", "line 3: 3 cells under 2 columns"),
        ("time,a\n1,2 mm\n", 'line 2: a is "2 mm"'),
        ("time,a\n01/02/2024,2\n", 'line 2: time "01/02/2024"'),
        ("time,a\n20240101120000,2\n", "line 2: time 20240101120000 looks like a date"),
        ("time,x\n1,2\n", "none of its columns"),
    ],
)
def test_a_bad_readings_file_is_refused_at_its_place(tmp_path, text, message):
    with pytest.raises(MorfError, match=f"table.csv.*{message}"):
        read_readings(written(tmp_path, text), ["a"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sample = 9", 'unknown key "sample".*Did you mean "samples"'),
        ("[history]\nwaiting = 1", 'history: unknown key "waiting".*Did you mean "weighting"'),
        ('steps = "4"', "steps: Expected `int`"),
        ("steps = 0", "steps is 0"),
        ("steps 4", "not valid TOML.*line 1"),
    ],
)
def test_a_bad_config_is_refused_at_its_key(tmp_path, text, message):
    with pytest.raises(MorfError, match=message):
        read_toml(written(tmp_path, text), Settings)


def test_the_sample_training_config_names_every_option_and_changes_nothing():
    path = Path(__file__).parents[2] / "configs/train.toml"
    assert read_toml(path, TrainingOptions) == TrainingOptions()
    assert all(f"# {name} = " in path.read_text() for name in TrainingOptions.__struct_fields__)
