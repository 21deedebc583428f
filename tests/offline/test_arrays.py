"""Snapshots from arrays and tables: the same numbers from every format, or a refusal."""

import tracemalloc
from itertools import permutations
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from edge_runtime import MorfError
from tests.structures import write_table
from training.snapshots import read_snapshots, stored
from training.snapshots.matlab import matlab_variables

FIELDS = np.random.default_rng(0).standard_normal((7, 2, 5))
COORDS = np.c_[np.arange(5.0), [0, 1, 0, 1, 0]]
LABELS = {"channels": ["w", "Mx"], "units": ["m", "kN·m"], "coords": COORDS, "run": [3, 3, 3, 3, 8, 8, 8]}
AXES = np.array(["events", "channels", "points"])


def everything(snapshots):
    return snapshots.read(np.arange(len(snapshots)))


def described(folder, text):
    (folder / "d.toml").write_text(text)
    return read_snapshots(folder / "d.toml")


def npz(folder, save=np.savez, **arrays):
    save(folder / "s.npz", **arrays)
    return folder / "s.npz"


def npy(folder, **arrays):
    for name, values in arrays.items():
        np.save(folder / name, np.asfortranarray(values))
    return folder / "fields.npy"


def hdf5(folder, compression=None, **arrays):
    with h5py.File(folder / "s.h5", "w") as file:
        for name, values in arrays.items():
            if np.asarray(values).dtype.kind == "U":
                file.attrs[name] = values
            else:
                file.create_dataset(f"results/{name}", data=values, compression=compression)
    return folder / "s.h5"


def mat5(folder, compress=False, **arrays):
    cells = {name: np.array(values, object) for name, values in arrays.items() if name == "units"}
    scipy.io.savemat(folder / "s.mat", arrays | cells, do_compression=compress)
    return folder / "s.mat"


def mat73(folder, **arrays):
    """As MATLAB lays it out: axes reversed, text as UTF-16 codes, and cells as references."""

    def put(file, name, values):
        if isinstance(values, str):
            kind, data = "char", np.array([[ord(letter)] for letter in values], np.uint16)
        elif isinstance(values[0], str):
            cells = [put(file, f"#refs#/{name}{n}", text).ref for n, text in enumerate(values)]
            kind, data = "cell", np.array(cells, h5py.ref_dtype)[:, None]
        else:
            kind, data = "double", np.atleast_2d(values).astype(float).T
        file.create_dataset(name, data=data).attrs["MATLAB_class"] = np.bytes_(kind)
        return file[name]

    with h5py.File(folder / "s.mat", "w", userblock_size=512) as file:
        for name, values in arrays.items():
            put(file, name, values)
    with (folder / "s.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return folder / "s.mat"


WRITERS = {
    "npz": npz,
    "compressed npz": lambda folder, **arrays: npz(folder, np.savez_compressed, **arrays),
    "npy": npy,
    "hdf5": hdf5,
    "chunked hdf5": lambda folder, **arrays: hdf5(folder, "gzip", **arrays),
    "mat 5": mat5,
    "mat 7": lambda folder, **arrays: mat5(folder, True, **arrays),
    "mat 7.3": mat73,
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_every_format_and_order_of_axes_reads_the_same(tmp_path, monkeypatch, caplog, write):
    for order, box in zip(permutations(range(3)), [3, 100, 11, 4, 20, 6], strict=True):
        monkeypatch.setattr(stored, "BOX_VALUES", box)
        snapshots = read_snapshots(write(tmp_path, fields=FIELDS.transpose(order), **LABELS))
        np.testing.assert_array_equal(everything(snapshots), FIELDS)
        np.testing.assert_array_equal(snapshots.coords, COORDS)
        assert (snapshots.channels, snapshots.units) == (["w", "Mx"], ["m", "kN·m"])
        assert snapshots.run.tolist() == [0, 0, 0, 0, 1, 1, 1]
        assert ("is read as" in caplog.text) == (order != (0, 1, 2))


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_stated_axes_settle_a_cube(tmp_path, order):
    cube = np.arange(27.0).reshape(3, 3, 3)
    path = mat5(tmp_path, fields=cube.transpose(order), channels=list("abc"), axes=",".join(AXES[[*order]]))
    np.testing.assert_array_equal(everything(read_snapshots(path)), cube)


def test_an_order_that_nothing_confirms_is_never_taken_in_silence(tmp_path, caplog):
    read_snapshots(hdf5(tmp_path, fields=FIELDS.T, channels=["w", "Mx"]))
    assert "read as 5 events, 2 channels, 7 points, though nothing in the file confirms it" in caplog.text
    with pytest.raises(MorfError, match=r"\(5, 7\), which could be \(events, points\) or \(points, events\)"):
        read_snapshots(mat5(tmp_path, w=FIELDS[:, 0].T))
    with pytest.raises(MorfError, match=r"could be .* State the order"):
        read_snapshots(npz(tmp_path, fields=FIELDS.transpose(0, 2, 1), channels=["w", "Mx"]))


def test_a_description_names_ones_own_arrays_in_a_struct(tmp_path):
    out = {"U": FIELDS.T, "S": FIELDS[:, 0].T * 2, "XY": COORDS.T, "kind": np.array(list("ababbbb"), object)}
    mat5(tmp_path, out=out)
    snapshots = described(
        tmp_path,
        'files = "s.mat"\nfields = ["out/U", "S"]\ncoords = "XY"\nregime = "kind"\n'
        'units = {U = "m", U_1 = "rad"}',
    )
    np.testing.assert_array_equal(everything(snapshots), np.hstack([FIELDS, 2 * FIELDS[:, :1]]))
    assert (snapshots.channels, snapshots.units) == (["U_0", "U_1", "S"], ["m", "rad", ""])
    assert (snapshots.regime.tolist(), snapshots.regime_names) == ([0, 1, 0, 1, 1, 1, 1], ["a", "b"])


def test_files_join_in_the_order_of_their_numbers_and_each_is_a_run(tmp_path):
    np.savez(tmp_path / "run9.npz", fields=FIELDS[:3], channels=["w", "Mx"])
    np.savez(tmp_path / "run10.npz", fields=FIELDS[3:, ::-1], channels=["Mx", "w"])
    for path in (tmp_path, tmp_path / "run*.npz"):
        snapshots = read_snapshots(path)
        np.testing.assert_array_equal(everything(snapshots), FIELDS)
        assert snapshots.run.tolist() == [0, 0, 0, 1, 1, 1, 1]


def test_bare_arrays_take_their_labels_from_a_description(tmp_path):
    np.save(tmp_path / "w.npy", FIELDS[:, 0].T)
    np.savetxt(tmp_path / "Mx.csv", FIELDS[:, 1].T, delimiter=",")
    write_table(tmp_path / "nodes.csv", ["point", "X", "Y"], [(f"N{n}", *xy) for n, xy in enumerate(COORDS)])
    snapshots = described(
        tmp_path, 'fields = ["w.npy", "Mx.csv"]\ncoords = "nodes.csv"\npoints = "nodes.csv"'
    )
    np.testing.assert_array_equal(everything(snapshots), FIELDS)
    assert (snapshots.channels, snapshots.point_names[4]) == (["w", "Mx"], "N4")
    for event, field in enumerate(FIELDS):
        np.savetxt(tmp_path / f"step{event}.txt", field.T)
    snapshots = described(tmp_path, 'files = "step*.txt"\naxes = "points,channels"\nchannels = ["w", "Mx"]')
    np.testing.assert_array_equal(everything(snapshots), FIELDS)


def long_rows():
    generator = np.random.default_rng(1)
    return [(e / 2, 9 + p, *COORDS[p], *FIELDS[e, :, p]) for e in range(7) for p in generator.permutation(5)]


LONG = ["Time", "Node Label", "X", "Y", "w [m]", "Mx"]


def test_long_and_wide_tables_read_the_same(tmp_path):
    long = write_table(tmp_path / "long.csv", LONG, long_rows())
    names = [
        f"{channel}:{9 + point}{unit}" for channel, unit in (("w", " [m]"), ("Mx", "")) for point in range(5)
    ]
    wide = write_table(
        tmp_path / "wide.csv", ["time", *names], np.c_[np.arange(7) / 2, FIELDS.reshape(7, -1)]
    )
    for snapshots in map(read_snapshots, (wide, long)):
        np.testing.assert_array_equal(everything(snapshots), FIELDS)
        assert (snapshots.channels, snapshots.units) == (["w", "Mx"], ["m", ""])
        assert snapshots.point_names == ["9", "10", "11", "12", "13"]
        assert snapshots.time.tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 3]
    np.testing.assert_array_equal(snapshots.coords, COORDS)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (sorted(long_rows(), key=lambda row: row[1]), "line 9: .* Sort the rows by event"),
        (long_rows()[:-1], "line 32 and .* they have 4 and 5 points"),
        ([*long_rows(), long_rows()[-1]], "line 37: point .* is on line 36 too"),
        ([*long_rows()[:-1], (3.0, 99, 0, 0, 1, 1)], "their `points` are not the same"),
        ([*long_rows(), ("Total", "", 0, 0, 1, 1)], 'line 37: time is "Total". Remove the row'),
    ],
)
def test_a_long_table_with_uneven_events_is_refused(tmp_path, rows, message):
    with pytest.raises(MorfError, match=message):
        read_snapshots(write_table(tmp_path / "long.csv", LONG, rows))


@pytest.mark.parametrize("separator", [",", " "])
def test_a_table_that_numpy_saved_keeps_its_header_and_its_node_numbers(tmp_path, separator):
    header = "time node x y w Mx\ns - m m mm kNm".replace(" ", separator)
    np.savetxt(tmp_path / "s.txt", long_rows(), delimiter=separator, header=header)
    snapshots = read_snapshots(tmp_path / "s.txt")
    np.testing.assert_array_equal(everything(snapshots), FIELDS)
    assert (snapshots.point_names, snapshots.units) == (["9", "10", "11", "12", "13"], ["mm", "kNm"])


def test_names_of_jobs_and_parts_are_not_fields(tmp_path):
    (tmp_path / "s.csv").write_text("ODB Name,Part,Node Label,U1\nC:/Job-1.odb,PART-1-1,7,-.5\n")
    assert everything(read_snapshots(tmp_path / "s.csv")).tolist() == [[[-0.5]]]


@pytest.mark.parametrize(
    "content",
    [
        "1.250\t-2\n3\t4.500\n".encode("utf-16"),
        b"%w of each node\r\n1,25 -2,0\r\n3 4,5\r\n",
        b"1,250;-2\n3;4,5\n;\n",
        b"1.25, -2\n,\n3, 4.5\n",
        b" 1.25D+00 -2.0D+00\n 3.0D+00 4.5D+00\n",
    ],
)
def test_a_matrix_may_be_saved_as_any_table_may(tmp_path, content):
    (tmp_path / "w.txt").write_bytes(content)
    snapshots = described(tmp_path, 'files = "w.txt"\naxes = "events,points"')
    assert everything(snapshots)[:, 0].tolist() == [[1.25, -2], [3, 4.5]]


@pytest.mark.parametrize("results", ["node,w\n30,3\n10,1\n20,2\n", "w:30,w:10,w:20\n3,1,2\n"])
@pytest.mark.parametrize(
    "nodes", ["x\n3\n1\n2\n", "Node,x [m],y [mm]\n20,2,2000\n40,4,4000\n30,3,3000\n10,1,1000\n"]
)
def test_coordinates_from_another_table_stay_with_their_nodes(tmp_path, results, nodes):
    """Node 10 n is at x = y = n, where w is n."""
    (tmp_path / "s.csv").write_text(results)
    (tmp_path / "nodes.csv").write_text(nodes)
    snapshots = described(tmp_path, 'files = "s.csv"\ncoords = "nodes.csv"')
    assert (snapshots.coords == everything(snapshots)[0].T).all()
    (tmp_path / "nodes.csv").write_text("node,x\n10,1\n20,2\n31,3\n")
    with pytest.raises(MorfError, match='`coords` has 0 rows for point "30"'):
        read_snapshots(tmp_path / "d.toml")


def test_times_from_another_table_have_a_unit_and_a_decimal_mark(tmp_path):
    npz(tmp_path, fields=FIELDS[:2], channels=["w", "Mx"])
    (tmp_path / "events.csv").write_text("time [min];run\n0,5;a\n2;b\n")
    assert described(tmp_path, 'files = "s.npz"\ntime = "events.csv"').time.tolist() == [30, 120]


@pytest.mark.parametrize("stems", [["t0.05", "t0.1", "t0.15", "t1.0"], ["a2.9", "a2.10", "a2.11", "a10.1"]])
def test_files_follow_the_numbers_in_their_names_in_any_letter_case(tmp_path, stems):
    for stem in stems:
        (tmp_path / f"{stem}.CSV").write_text("node,w\n1,2\n")
    assert [file.stem for file in read_snapshots(tmp_path).files] == stems


def test_one_unit_serves_a_whole_array_and_times_count_from_their_date(tmp_path):
    with h5py.File(hdf5(tmp_path, fields=FIELDS, channels=["u", "v"], time=np.arange(7)), "a") as file:
        file["results/fields"].attrs["units"] = "mm"
        file["results/time"].attrs["units"] = "hours since 2024-2-1 0:00:00"
    snapshots = read_snapshots(tmp_path / "s.h5")
    assert (snapshots.units, snapshots.time[1]) == (["mm", "mm"], 1706745600 + 3600)


def test_a_solvers_report_with_titles_units_and_remarks_is_read(tmp_path, caplog):
    rows = [f"deck;1;{frame};{node},0;{frame}{node},5;2" for frame in (1, 2) for node in (8, 7)]
    lines = ["Field output", "", "Part;Step;Frame;Node;w;M (kNm)", ";;;;mm;", *rows]
    (tmp_path / "s.csv").write_text("\r\n".join(lines), encoding="utf-16")
    snapshots = read_snapshots(tmp_path / "s.csv")
    assert (snapshots.channels, snapshots.units, snapshots.point_names) == (
        ["w", "M"],
        ["mm", "kNm"],
        ["7", "8"],
    )
    assert everything(snapshots)[:, 0].tolist() == [[17.5, 18.5], [27.5, 28.5]]
    assert "ignoring Part" in caplog.text


def test_values_are_masked_by_nan_by_a_fill_value_or_by_a_list(tmp_path):
    masked = np.array([[0, 0, 0, 1, 0], [1, 0, 0, 1, 0]], bool)
    with h5py.File(hdf5(tmp_path, fields=np.where(masked, -9999, FIELDS), **LABELS), "a") as file:
        file["results/fields"].attrs["_FillValue"] = -9999
    by_nan = mat5(tmp_path, fields=np.where(masked, np.nan, FIELDS), **LABELS)
    for path in (tmp_path / "s.h5", by_nan, npz(tmp_path, fields=FIELDS, masked=masked, **LABELS)):
        snapshots = read_snapshots(path)
        np.testing.assert_array_equal(snapshots.masked, masked)
        np.testing.assert_array_equal(everything(snapshots), FIELDS * ~masked)


def test_netcdf_packing_time_units_and_bare_dimensions_are_understood(tmp_path):
    with h5py.File(tmp_path / "s.nc", "w") as file:
        file["w"], file["time"], file["points"] = np.int16([[1, 2], [3, 4], [5, 6]]), [0, 1, 2], np.zeros(2)
        file["w"].attrs.update(scale_factor=0.5, add_offset=10.0, units="mm")
        file["time"].attrs["units"] = "minutes since 1970-01-01"
        file["points"].make_scale("This is a netCDF dimension but not a netCDF variable.         2")
    snapshots = read_snapshots(tmp_path / "s.nc")
    assert everything(snapshots)[:, 0].tolist() == [[10.5, 11], [11.5, 12], [12.5, 13]]
    assert (snapshots.units, snapshots.time.tolist(), snapshots.point_names) == (["mm"], [0, 60, 120], None)


def test_a_gap_in_the_first_event_is_not_taken_for_a_mask(tmp_path):
    fields = FIELDS.copy()
    fields[0, 1, 2] = np.nan
    with pytest.raises(
        MorfError, match='event 0, channel "Mx", point 2 is nan, though it has a value in event 1'
    ):
        everything(read_snapshots(npz(tmp_path, fields=fields, **LABELS)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('files = "no*.npz"', r"no\*.npz: No such file"),
        ('fields = "U"', "names no results"),
        ('files = "s.npz"\nfields = "field"', 'no `field`.*Did you mean "fields"'),
        (
            'files = "s.npz"\naxes = "points,channels,events"',
            "stated as points, channels, events, and `coords`",
        ),
        ('files = "s.npz"\naxes = "events,modes,points"', "`axes` is"),
        ('files = "s.npz"\nunits = {w = "mm"}', '"w" is in m in the results, not mm'),
        ('files = "s.npz"\nunits = {mx = "N"}', 'Did you mean "Mx"'),
        ('files = "s.npz"\ntime = [1, 2]', "one value for each event"),
        ('files = ["s.npz", "*.npz"]', "twice"),
    ],
)
def test_a_wrong_description_is_refused_with_the_cause(tmp_path, text, message):
    npz(tmp_path, fields=FIELDS, **LABELS)
    with pytest.raises(MorfError, match=message):
        described(tmp_path, text)


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_cut_file_gets_one_line(tmp_path, write):
    path = write(tmp_path, **LABELS, fields=FIELDS)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(MorfError, match=f"^[^\n]*{path.name}[^\n]*$"):
        everything(read_snapshots(path))


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_no_format_is_read_whole(tmp_path, monkeypatch, write):
    monkeypatch.setattr(stored, "BOX_VALUES", 2**14)
    monkeypatch.setattr(stored, "BLOCK_VALUES", 2**14)
    fields = np.ones((50, 2, 5000))
    path = write(tmp_path, fields=fields, channels=["w", "Mx"], run=np.arange(50))
    tracemalloc.start()
    total = sum(block.sum() for _, block in read_snapshots(path).blocks(np.arange(50)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == fields.size
    assert peak < fields.nbytes / 3


def test_files_saved_by_matlab_itself_read_as_scipy_reads_them():
    folder = Path(scipy.io.matlab.__file__).parent / "tests/data"
    paths = [
        path for kind in ("3dmatrix", "matrix", "minus", "multi") for path in folder.glob(f"test{kind}_*")
    ]
    if not paths:
        pytest.skip("this SciPy has no test data")
    for path in paths:
        expected = scipy.io.loadmat(path)
        for name, variable in matlab_variables(path).items():
            np.testing.assert_array_equal(variable.whole(), expected[name])
    version_73 = matlab_variables(folder / "testhdf5_7.4_GLNX86.mat")["testdouble"]
    np.testing.assert_allclose(version_73.whole(), [np.linspace(0, 2 * np.pi, 9)])
    np.testing.assert_allclose(version_73.by_event(0)[np.array([4])], [[np.pi]])
