import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_gaussadv import GaussAdvWarning
from torch_gaussadv.tables import FeatureEncoder, ReadOptions, files, load_groups, read_table, table

VALUES = np.array([[1.5, -2250.25], [0.125, 1000.0], [-3.0, 12345678.5]])
CLEAN = "°C,flow\n1.5,-2250.25\n0.125,1000.0\n-3.0,12345678.5\n"
LINES = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def read(path, content=None, **options):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    options = ReadOptions(**options)
    found = read_table(path, options)
    names = found.data_columns()
    return names, found.complete(names, drop=options.drop_missing).numbers(names), " ".join(found.notes)


def beside(header, cells):
    return "".join(f"{first},{line}\n" for first, line in zip([header, *cells], LINES, strict=True))


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,\n")},
    **{repr(mark): CLEAN.replace(",", mark) for mark in ("\t", ";", "|", "  ", " , ")},
    "decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "declared separator": "sep=;\n" + GERMAN,
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in LINES),
    "thousands": '°C,flow\n1.5,"-2,250.25"\n0.125,"1,000"\n-3,"12,345,678.5"',
    "German thousands": "°C;flow\n1,5;-2.250,25\n0,125;1.000\n-3;12.345.678,5",
    "French thousands": "°C;flow\n1,5;−2\u202f250,25\n0,125;1 000\n-3;12\u00a0345\u00a0678,5",
    "title": "Plant 7\n\n" + CLEAN,
    "padded title": "Plant 7,\n" + CLEAN,
    "title with commas": "Plant 7, north, 2024\n" + CLEAN,
    "comment": "# made by a logger\n" + CLEAN,
    "index": beside("", "012"),
    "index with repeats": beside("", "001"),
    "index saved twice": beside("Unnamed: 0", "375"),
    "row names": beside("", "abc")[1:],
    "dates": beside("when", ["2024-01-01", "02.01.2024", "1/3/2024"]),
    "serial dates": beside("Date", [45000, 45001, 45002]),
    "text": beside("note", ['"a, b"', '"two\nlines"', ""]),
}


@pytest.mark.parametrize("name", SAME)
def test_ways_of_saving_give_the_clean_result(name, tmp_path):
    names, values, notes = read(tmp_path / "t.csv", SAME[name])
    assert names == ["°C", "flow"]
    np.testing.assert_array_equal(values, VALUES)
    assert ("left out" in notes) == any(word in name for word in ("index", "names", "dates", "text"))


@given(
    st.integers(0, 999),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", ".")]),
    st.booleans(),
    st.integers(2, 5),
)
def test_any_frame_round_trips(tmp_path_factory, seed, marks, index, width):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(6, width)) * 10.0 ** random.integers(-9, 9, width))
    text = frame.to_csv(sep=marks[0], decimal=marks[1], index=index)
    np.testing.assert_array_equal(read(tmp_path_factory.mktemp("t") / "t.csv", text)[1], frame)


def test_no_header_and_one_column(tmp_path):
    names, values, notes = read(tmp_path / "t.csv", "\n".join(LINES[1:]))
    assert names == ["column 1", "column 2"] and (values == VALUES).all() and "no header" in notes
    assert read(tmp_path / "t.csv", "Title\nx\n1,5\n2,25\n", decimal=",")[1].tolist() == [[1.5], [2.25]]
    assert read(tmp_path / "t.csv", "400,450\n1,2\n", header=True)[0] == ["400", "450"]


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "npy"])
def test_binary_formats_are_told_by_content(kind, tmp_path):
    frame, path = (
        pd.DataFrame(VALUES, columns=["a", "b"], index=[7, 3, 5]).assign(day=pd.Timestamp("2024-01-01")),
        tmp_path / f"t.{kind}",
    )
    if kind == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="about", index=False)
            frame.to_excel(book, sheet_name="data", startrow=2)
    else:
        frame.to_parquet(path) if kind == "parquet" else np.save(path, VALUES)
    np.testing.assert_array_equal(read(tmp_path / "unnamed", path.read_bytes())[1], VALUES)
    with pytest.raises(ValueError, match="damaged"):
        read(path, path.read_bytes()[:-40])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1000.0", "oops"), "t.csv, line 3, column 'flow': 'oops'"),
        ("a,b\n1.5,x\n2.5,3.5\n", "line 2, column 'b': 'x'"),
        ("1.5,oops\n2.5,3.5\n4.5,5.5\n", "line 1, column 'column 2': 'oops'"),
        ("Title\n\n" + CLEAN.replace("1000.0", "inf"), "line 5, column 'flow'"),
        ('a,b\n1.5,"2,5"\n2.5,"3,5"\n0.5,4\n', "line 2, column 'b'"),
        *((CLEAN.replace("1000.0", gap), "line 3, column 'flow'.*--drop-missing") for gap in ("", "NA", "#N/A", "nan")),
        ("a;b\n1,234;2\n5,678;3\n", "line 2.*--decimal"),
        ("a;b\n1.234;2\n5.678;3\n", "line 2.*--decimal"),
        ("x\n1,5\n2,25\n", "one number or two"),
        (CLEAN + "1.0\n", "line 5: found 1"),
        (CLEAN + "1.0,2.0,3.0\n", "line 5: found 3"),
        (beside("n", "abc") + "Total,1,2\n", "summary"),
        (CLEAN + '1,"2\n3,4\n', "quote"),
        ("a,b\n1.5,(2.5)\n2.5,3.5\n0.5,(1.5)\n", "line 2, column 'b'"),
        ("ä,b\n1.5,2\n".encode() + b"\xe4,3\n", "--encoding"),
        ("a,a\n1.5,2\n", "more than one column"),
        ("a,b\nx,y\n", "no column of numbers"),
        ("a,b\n", "no rows"),
        ("", "no rows"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "not a text table"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_place(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "t.csv", content)


def test_options_settle_what_is_ambiguous_or_missing(tmp_path):
    assert [read(tmp_path / "t.csv", "a;b\n1,234;2\n", decimal=mark)[1][0, 0] for mark in ",."] == [1.234, 1234]
    _, values, notes = read(tmp_path / "t.csv", CLEAN.replace("1000.0", "NA"), drop_missing=True)
    assert (values == VALUES[[0, 2]]).all() and "dropped 1" in notes
    assert read(tmp_path / "t.csv", "ж,b\n1.5,2\n".encode("cp1251"), encoding="cp1251")[0] == ["ж", "b"]


def test_a_pickle_in_an_npy_file_is_not_run(tmp_path):
    np.save(tmp_path / "t.npy", np.array([{}], dtype=object))
    with pytest.raises(ValueError, match="not a .npy array"):
        read(tmp_path / "t.npy")


def test_packed_formats_are_measured_before_they_are_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MAX_CELLS", 1000)
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 50_000)
    pd.DataFrame(np.zeros((1000, 2)), columns=["a", "b"]).to_parquet(tmp_path / "t.parquet")
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", "0" * 10**6)
    for name, message in (("t.parquet", "2,000 cells"), ("t.xlsx", "unpacked, past the limit")):
        with pytest.raises(ValueError, match=message):
            read(tmp_path / name)


def test_groups_of_unequal_size_with_both_kinds_of_feature(tmp_path):
    (tmp_path / "t.csv").write_text(
        "g,region,size,x\n2,NA,10,1.5\n1,EU,20,2.5\n2.00,NA,30,3.5\n1,EU,20,4.5\n3,EU,5,0\n1.0,EU,20,5.5\n",
        encoding="utf-8",
    )
    grouped = load_groups(tmp_path / "t.csv", ["G"], ["region", "size"])
    assert grouped.groups.rows.flatten().tolist() == [1.5, 3.5, 2.5, 4.5, 5.5] and grouped.groups.sizes.tolist() == [
        2,
        3,
    ]
    assert grouped.groups.features.tolist() == [[0, 1, 20], [1, 0, 20]]
    assert "'2', '1', '2.00', '1.0'" in grouped.notes[0]
    assert "varies within a group" in grouped.notes[1] and "single row" in grouped.notes[2]
    with pytest.warns(GaussAdvWarning, match="never saw region = 'Asia'"):
        assert torch.equal(
            grouped.encoder.encode({"Size": "7", "region": "Asia"}), torch.tensor([0.5, 0.5, 7]).double()
        )
    with pytest.raises(ValueError, match="line 4.*same throughout"):
        load_groups(tmp_path / "t.csv", ["g"], ["region"], holdout="size")
    with pytest.raises(ValueError, match="did you mean 'region'"):
        load_groups(tmp_path / "t.csv", ["g"], ["regio"])


def test_groups_and_encoders_take_frames_with_any_types():
    frame = pd.DataFrame(
        {"g": [1, 1, 2, 2], "dose": [5, None, 7, 7], "line": ["a", "NA", None, "b"], "x": [1, 2, 3, 5]}
    )
    grouped = load_groups(frame, "g", ["line", "dose"])
    assert grouped.groups.features.tolist() == [[1, 0, 5], [0, 1, 7]] and grouped.names == ["1", "2"]
    features = pd.DataFrame({"dose": [5, 7], "plot": pd.Categorical([10, 20]), "wet": [True, False]})
    encoder = FeatureEncoder.of(features)
    assert encoder.encode(features).tolist() == [[5, 1, 0, 0, 1], [7, 0, 1, 1, 0]]
    assert encoder.encode({"dose": 6, "plot": 20.0, "wet": True}).tolist() == [6, 0, 1, 0, 1]
