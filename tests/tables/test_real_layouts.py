"""Tables as instruments, laboratories and markets publish them."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_gaussadv.analysis.cli.parser import build_parser
from torch_gaussadv.analysis.cli.values import read_options
from torch_gaussadv.tables import ReadOptions, files, grouping, load_groups, read_table

VALUES = [[3.1, 12.9], [2.8, 13.3], [3.4, 11.0]]
BODY = "x,3.1,12.9\ny,2.8,13.3\nz,3.4,11.0\n"
CLEAN = "name,a,b\n" + BODY
LONG = "site,sample,variable,value\nn,1,a,3.1\nn,1,b,12.9\nn,2,a,2.8\ns,1,a,3.4\ns,1,b,11.0\nn,2,b,13.3\n"


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "t"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(**options))

    return load


@pytest.fixture
def read(load):
    def read(content, **options):
        table = load(content, **options)
        names = table.data_columns()
        table.note_counters(names)
        values = table.complete(names, drop=options.get("drop_missing", False)).numbers(names)
        return names, values.tolist(), " ".join(table.notes)

    return read


def column(values, name="a"):
    return f"{name},b\n" + "".join(f"{value},{np.sin(i):.2f}\n" for i, value in enumerate(values))


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        entry = tarfile.TarInfo("t.csv")
        entry.size = len(content)
        archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def saved(frame, kind):
    buffer = io.BytesIO()
    getattr(frame, f"to_{kind}")(buffer, index=False)
    return buffer.getvalue()


SAME = {
    "units": ("name,a,b\n,mm,kg\n" + BODY, {}, "line 2 ('mm', 'kg')"),
    "one unit twice": ("name,a,b\nunit,°C,°C\n" + BODY, {}, "as units"),
    "ratio as a unit": ("name,a,b\n-,1,m/s\n" + BODY, {}, "as units"),
    "logger": ("TOA5,CR1000\nname,a,b\nTS,V,W/m^2\n,Avg,Smp\n" + BODY, {}, "line 4"),
    "format among the units": ("name,a,b\nISO8601,mm,kg\n" + BODY, {}, "as units"),
    "blocks": (CLEAN.replace("y,", "\ny,"), {}, ""),
    "tickers": ("Price,a,b\nTicker,ACME,ACME\nDate,,\n" + BODY, {}, "line 3"),
    "signs": ("a,b\n3.1%,$12.90\n2.8 %,$13.30\n3.4%,11\n", {}, "sign (%, $)"),
    "European signs": ("a;b\n3,1 %;12,90 €\n2,8 %;13,30 €\n3,4 %;11,00 €\n", {}, "sign (%, €)"),
    "footnote": (CLEAN + "\nSource: the plant's own meters\n", {}, "footnote on line 6"),
    "summaries": (CLEAN + "\nMedian,3.1,12.9\nStd. Dev.,0.3,1.2\nCV,9%,9%\n", {"skip_summary": True}, "line 6, 7, 8"),
    "other rows under a summary": (CLEAN + "Mean,3.1,12.4\nLOD,0.1,0.1\n", {"skip_summary": True}, "'Mean', 'LOD'"),
    "label last": ("a,b,c\n3.1,12.9,\n2.8,13.3,\n3.4,11,\n3.1,12.4,Mean\n", {"skip_summary": True}, "line 5"),
    "transposed": ("name,x,y,z\na,3.1,2.8,3.4\nb,12.9,13.3,11.0\n", {"transpose": True}, ""),
    "transposed with units": ("name,unit,x,y,z\na,mm,3.1,2.8,3.4\nb,kg,12.9,13.3,11\n", {"transpose": True}, "units"),
    "transposed without labels": ("a,3.1,2.8,3.4\nb,12.9,13.3,11.0\n", {"transpose": True}, ""),
    "long": (LONG, {"long": True}, "3 sample(s) by 'site', 'sample'"),
    "long with other names": (LONG.replace("variable,value", "what,amount"), {"long": True}, "each 'what'"),
    "long with units and flags": (
        "row,day,gas,unit,level,flag\n1,5,a,mm,3.1,ok\n2,5,b,kg,12.9,\n3,6,a,mm,2.8,\n4,6,b,kg,13.3,\n"
        "5,9,a,mm,3.4,\n6,9,b,kg,11,ok\n",
        {"long": True},
        "left out 'row', 'unit', 'flag'",
    ),
    "long in another order": (
        "y,k,t\n3.1,a,1\n12.9,b,1\n2.8,a,2\n13.3,b,2\n3.4,a,3\n11,b,3\n",
        {"long": True, "long_columns": ["k", "y"]},
        "by 't'",
    ),
    "gzip": (gzip.compress(CLEAN.encode(), mtime=0), {}, ""),
    "bzip2": (bz2.compress(CLEAN.encode()), {}, ""),
    "xz": (lzma.compress(CLEAN.encode()), {}, ""),
    "tar.gz": (tarred(CLEAN.encode()), {}, ""),
    "zip": (zipped(**{"d/t.csv": CLEAN, "README.txt": "hello", "__MACOSX/d/._t.csv": "x"}), {}, ""),
    **{mark: (CLEAN + f"w,{mark},2\n", {"drop_missing": True}, "--keep-missing") for mark in ("***", "..", "-", "–")},
    "codes": (
        CLEAN + "u,-99.990,2\nv,1,nd\nw,999,2\n",
        {"missing": ["-99.99", "ND,999"], "drop_missing": True},
        "dropped 3",
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_layouts_give_the_clean_result(name, read):
    content, options, note = SAME[name]
    names, values, notes = read(content, **options)
    assert (names, values) == (["a", "b"], VALUES)
    assert note in notes


@pytest.mark.parametrize("kind", ["excel", "parquet"])
@pytest.mark.parametrize("name", ["transposed", "long", "signs"])
def test_so_do_typed_formats(name, kind, read):
    content, options, _ = SAME[name]
    packed = zipped(table=saved(pd.read_csv(io.StringIO(content)), kind))
    assert read(packed, **options)[:2] == (["a", "b"], VALUES)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        *(
            (CLEAN + f"{label},3,3\n", {}, "line 5: found summary rows.*--skip-summary")
            for label in ("Median", "Std. Dev.", "TOTAL:", "Mean (n=3)", "stdev", "Annual mean", "Average 1991-2020")
        ),
        (CLEAN + "Max,3.4,13.3\nMin,2.8,11\n", {}, "line 5: found summary"),
        (CLEAN + "w,1,1\n,10.3,38.2\n", {}, "line 6: found summary"),
        ("g,n,a\n1,x,1.5\n1,y,2.5\n1,Mean,2\n2,x,3\n2,y,4\n2,Mean,3.5\n", {}, "line 4: found summary"),
        (CLEAN + "\n" + CLEAN, {}, "line 6: a second table"),
        (CLEAN + CLEAN, {}, "line 5: a second table"),
        (CLEAN + "name,c,d\n" + BODY, {}, "line 5: a second table"),
        (CLEAN + "\nWinter\nc,d\n1,2\n", {}, "line 6: a second table"),
        (CLEAN + "\nk,c,d,e\n" + "x,1,2,3\n" * 9, {}, "line 6: a second table"),
        ("a,b\n" + "1.5,2\n" * 2 + "\nk,c,d\n" + "x,1,2\n" * 9, {}, "line 5: a second table"),
        ("name,a,b\nx,ND,ND\n" + BODY, {}, "line 2, column 'a'.*--missing=ND"),
        ("a,b\n$1.5,1\n€2.5,2\n", {}, "line 3, column 'a'.*in \\$"),
        ("a,b\n12%,1\n0.15,2\n", {}, "line 3, column 'a'.*in %"),
        ("10,20,30\n10.5,12.7,31.2\n29.1,22.4,20.3\n", {}, "line 1.*--header or --no-header"),
        ("400,410,420\n412,398,431\n405,441,388\n", {}, "line 1.*--header or --no-header"),
        (LONG + "n,1,a,5\n", {"long": True}, "line 8: this sample already has a value of 'a', on line 2"),
        (LONG.replace("13.3", "oops"), {"long": True}, "line 7, column 'b'"),
        (LONG.replace("n,2,b,13.3\n", ""), {"long": True}, "line 4, column 'b'.*--drop-missing.*--keep-missing"),
        (CLEAN, {"long": True}, "does not look long"),
        (zipped(a=CLEAN, b=CLEAN), {}, "holds 2 files"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "damaged"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(content, options, message, read):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_samples_may_be_named_like_summaries(read):
    for label in ("Max", "SD", "N", "Total protein"):
        assert read(CLEAN + f"{label},1,2\n")[1] == [*VALUES, [1, 2]]
    assert "--skip-summary" in read(CLEAN + "SD,1,2\n")[2]
    assert read(CLEAN + "SD,1,2\n", skip_summary=True)[1] == VALUES
    assert len(read("grade,a\ngood,1.5\naverage,2.5\npoor,7.5\naverage,3.5\n")[1]) == 4
    assert read(CLEAN + "Mean,1,2\n", skip_summary=False)[1][-1] == [1, 2]


@pytest.mark.parametrize(
    "header", ["400,410,420", "412,443,490", "400.5,401.0,401.5", "4000,3996,3992", "1990,1995,2000"]
)
@pytest.mark.parametrize("label", ["", "name,"])
def test_numbers_as_the_header(header, label, read):
    names, values, _ = read(f"{label}{header}\n{label and 'x,'}0.31,0.29,0.40\n{label and 'y,'}0.28,0.33,0.37\n")
    assert (names, values) == (header.split(","), [[0.31, 0.29, 0.4], [0.28, 0.33, 0.37]])


def test_years_above_whole_numbers_and_shares_above_plain_ones(read):
    assert read("land,2001,2002,2003\nx,1500,2500,2100\ny,90,80,4000\n")[0] == ["2001", "2002", "2003"]
    assert read("25%,75%\n1.5,2.5\n1.7,2.2\n")[0] == ["25%", "75%"]
    assert read('12%,($4.10)\n15%,"-$1,003.95"\n')[1] == [[12, -4.1], [15, -1003.95]]


def test_a_header_of_two_rows_is_joined(read):
    names = ["in min", "in max", "out min", "out max"]
    body = "x,1.5,2,3,4\ny,2.5,1,4,7\n"
    for top in (",in,,out,", ",in,in,out,out"):
        assert read(f"{top}\nday,min,max,min,max\n{body}")[:2] == (names, [[1.5, 2, 3, 4], [2.5, 1, 4, 7]])


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([2.9, -99.99, 3.0], ["-99.99"]),
        ([2, 1400, -200, 650, -200, 90, 33], ["-200"]),
        ([10, 350, 999, 180], ["999"]),
        ([1.5, -999, 2.5, -9999, 99.9], ["-9999", "-999", "99.9"]),
        ([1.5, 9.96921e36, 2.5], ["9.96921e+36"]),
        ([999.9, 1005.2, 1006.0], []),
        ([4.99, 19.99, 99.99], []),
        ([97, 99, 95, 91], []),
        ([-1, 0, 3, -1, 1, 2, 4, 0], []),
    ],
)
def test_codes_are_named_and_measurements_are_not(values, codes, read):
    _, found, notes = read(column(values))
    assert [row[0] for row in found] == values
    assert notes.count("--missing") == len(codes)
    assert all(f"{code} in 'a'" in notes for code in codes)
    assert "--missing" not in read(column(values), missing=codes, drop_missing=True)[2]


def test_codes_in_float32_and_with_decimal_commas(read):
    frame = pd.DataFrame({"a": [1.5, -99.99, 2.5]}, dtype="float32")
    assert "--missing -99.99 " in read(saved(frame, "parquet"))[2]
    assert read(saved(frame, "parquet"), missing="-99.99", drop_missing=True)[1] == [[1.5], [2.5]]
    for code in ("-99.99", "-99,99"):
        assert read("a;b\n1,5;99\n-99,990;2\n", missing=code, drop_missing=True)[1] == [[1.5, 99]]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("k", [1, 2, 3]),
        ("Year", [2001, 1999]),
        ("t", [0, 0.5, 1, 1.5, 2, 2.5]),
        ("PlotId", [7, 3, 7]),
        ("y", [1998, 1999, 2000]),
        ("d", [20240131, 20240201, 20240205]),
    ],
)
def test_counters_are_named_with_their_flag(name, values, read):
    assert f"--exclude {name} " in read(column(values, name))[2]


def test_clean_tables_raise_no_alarm(read):
    random = np.random.default_rng(0)
    for _ in range(60):
        values = random.normal(random.choice([0, 100, 1000]), random.choice([3, 50]), (random.integers(5, 40), 4))
        values = values.round(random.integers(3))
        assert read(pd.DataFrame(values, columns=list("abcd")).to_csv(index=False))[1:] == (values.tolist(), "")


def test_lists_in_parquet_become_columns(read):
    frame = pd.DataFrame({"e": [[1.5, 2], None, [3, 4]], "tags": [["x"], [], ["y", "z"]], "s": [{"u": 1.5}] * 3})
    names, values, _ = read(saved(frame, "parquet"), drop_missing=True)
    assert (names, values) == (["e_0", "e_1", "s.u"], [[1.5, 2, 1.5], [3, 4, 1.5]])
    with pytest.raises(ValueError, match="row 2, column 'e': a list of 1"):
        read(saved(pd.DataFrame({"e": [[1.5, 2], [3]]}), "parquet"))


def test_unpacking_stops_at_the_limit(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 50_000)
    for pack in (gzip.compress, tarred):
        with pytest.raises(ValueError, match="unpacked, past the limit"):
            read(pack(b"1,2\n" * 10**5))


@given(st.integers(0, 999), st.integers(2, 6), st.integers(2, 5), st.sampled_from([(",", "."), (";", ",")]))
def test_every_layout_round_trips(tmp_path_factory, seed, n, width, marks):
    index = pd.Index([f"s{i}" for i in range(n)], name="sample")
    frame = pd.DataFrame(np.random.default_rng(seed).normal(size=(n, width)), index, list("abcde")[:width])
    path = tmp_path_factory.mktemp("t") / "t.csv.gz"
    layouts = (
        (frame.T, ReadOptions(transpose=True)),
        (frame.melt(ignore_index=False), ReadOptions(long=True)),
        (frame, ReadOptions()),
    )
    for layout, options in layouts:
        layout.to_csv(path, sep=marks[0], decimal=marks[1])
        table = read_table(path, options)
        assert table.data_columns() == list(frame)
        np.testing.assert_array_equal(table.numbers(list(frame)), frame)
    assert (table.delimiter, table.decimal) == marks
    written = [table.delimiter.join(row) for row in [*table.header, *table.cells()]]
    assert written == gzip.decompress(path.read_bytes()).decode().splitlines()


def test_cells_stay_as_typed(load):
    rows = [["", "a", "b", "c"], ["", "mm", "%", "-"], ["007", "3,10", "12 %", "NA"], ["=x", "-99", "1,50 %", "1e3"]]
    table = load("\n".join(map(";".join, rows)), missing="-99")
    assert [*table.header, *table.cells().tolist()] == rows
    frame = pd.DataFrame({"a": [3.1, None], "b": [1.234, -99], "c": ["x", "y"]})
    for kind in ("excel", "parquet"):
        cells = load(saved(frame, kind), missing="-99").cells()
        assert cells.tolist() == [["3.1", "1.234", "x"], ["", "-99", "y"]]
    assert load(saved(pd.DataFrame({"key": [2**60 + 1]}), "parquet")).cells()[0, 0] == str(2**60 + 1)


def test_kept_missing_cells_reach_the_groups_but_features_must_be_present(tmp_path, monkeypatch):
    monkeypatch.setattr(grouping, "Groups", lambda rows, *_: rows)
    path = tmp_path / "t.csv"
    path.write_text("g,f,a,b\nx,1,1.5,\nx,1,NA,2\ny,,3,4\n", encoding="utf-8")
    with pytest.raises(ValueError, match="line 4, column 'f'.*drops such rows$"):
        load_groups(path, ["g"], ["f"], options=ReadOptions(keep_missing=True))
    rows = load_groups(path, ["g"], ["f"], options=ReadOptions(keep_missing=True, drop_missing=True)).groups
    np.testing.assert_array_equal(rows, [[1.5, np.nan], [np.nan, 2]])


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--long t.csv", {"long": True}),
        ("t.csv --long", {"long": True}),
        ("--long k y t.csv", {"long": True, "long_columns": ["k", "y"]}),
        ("--missing -99.99 t.csv", {"missing": ["-99.99"]}),
        ("t.csv --missing -1e30 ND --missing -99,9", {"missing": ["-1e30", "ND", "-99,9"]}),
        ("t.csv --s data --keep-summary", {"sheet": "data", "skip_summary": False}),
    ],
)
def test_flags_leave_the_file_name_alone(words, expected):
    arguments = build_parser().parse_args(["estimate", *words.split(), "--m", "model"])
    assert (arguments.samples, arguments.model) == ("t.csv", "model")
    assert read_options(arguments) == ReadOptions(**expected)


def test_the_commands_read_long_tables(gaussadv, tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(48, 2)).round(2), columns=["a", "b"])
    frame = frame.assign(site=np.arange(48) // 6, height=np.arange(48) // 6 * 1.5, sample=np.arange(48) % 6)
    frame.loc[3, "a"] = -99.99
    for name, part in (("all", frame), ("new", frame[:6]), ("old", frame[6:])):
        part[["a", "b"]].drop(3, errors="ignore").to_csv(tmp_path / f"{name}.csv", index=False)
        part.melt(["site", "height", "sample"]).to_csv(tmp_path / f"{name}_long.csv", index=False)
    flags = ["--missing", "-99.99", "--drop-missing", "--long"]
    clean = gaussadv("estimate", tmp_path / "new.csv", "--history", tmp_path / "old.csv", "--json")
    long = gaussadv("estimate", *flags, tmp_path / "new_long.csv", "--history", tmp_path / "old_long.csv", "--json")
    assert json.loads(long[1]) == json.loads(clean[1])
    training = ["--group", "site", "--features", "height", "--epochs", 1, "--out", tmp_path / "model"]
    status, out, _ = gaussadv("train", *flags, tmp_path / "all_long.csv", *training)
    assert status == 0 and "Columns: a, b\n" in out


def test_an_empty_study_config_is_named_before_the_work(gaussadv, tmp_path, monkeypatch):
    def stop(*_, **__):
        raise ValueError("the work began")

    monkeypatch.setattr("torch_gaussadv.analysis.cli.study_synthetic.run_study", stop)
    (tmp_path / "c.yaml").write_text("# nothing yet\n", encoding="utf-8")
    first, second = gaussadv("study", "--config", tmp_path / "c.yaml", "--out", tmp_path / "s")[2].splitlines()
    assert "c.yaml is empty" in first and "the work began" in second
