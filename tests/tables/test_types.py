"""A frame's numbers, ids, dates and labels keep their types and values, from the input to every output."""

import datetime as dt
import io
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import FIXTURES
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_gaussadv.analysis import GroupEstimates, estimate_groups
from torch_gaussadv.tables import FeatureEncoder, ReadOptions, load_groups, read_table
from torch_gaussadv.tables.frames import as_frame
from torch_gaussadv.tables.labels import LabelIndex, as_label
from torch_gaussadv.tables.samples import find_groups
from torch_gaussadv.training.evaluation.holdout import Holdout, held_out

pytestmark = pytest.mark.filterwarnings("ignore::torch_gaussadv.GaussAdvWarning")

BIG = 7 * 10**18
CODES = ["001", "1", "1E2", "100"]
MOMENTS = st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2200, 1, 1))
MIDNIGHTS = MOMENTS.map(lambda x: dt.datetime(x.year, x.month, x.day))
WORDS = st.sampled_from([*CODES, "1.10", "1.1", "+1", "+2C", "'+2C", "=a", "é", "a b", "true", "TRUE"])
NUMBERS = {
    pa.int8(): st.integers(-128, 127),
    pa.int64(): st.integers(BIG, BIG + 9) | st.integers(-(2**63), 2**63 - 1),
    pa.uint64(): st.integers(2**64 - 9, 2**64 - 1) | st.integers(0, 9),
    pa.float32(): st.floats(-(2.0**24), 2.0**24, width=32),
    pa.float64(): st.floats(-1e100, 1e100),
    pa.decimal128(9, 3): st.decimals(-999, 999, places=3),
    pa.decimal128(38, 0): st.integers(10**30, 10**30 + 9).map(Decimal),
}
VALUES = NUMBERS | {
    pa.bool_(): st.booleans(),
    pa.string(): WORDS,
    pa.date32(): MOMENTS.map(dt.datetime.date),
    pa.time64("us"): st.times(),
    pa.timestamp("us"): MOMENTS | MIDNIGHTS,
    pa.timestamp("ms", "Asia/Tokyo"): MIDNIGHTS,
    pa.duration("us"): st.timedeltas(dt.timedelta(-99), dt.timedelta(99)) | st.integers(0, 9).map(dt.timedelta),
}


FRAMES = {
    "Arrow": lambda table: table,
    "dictionary": lambda table: table.set_column(0, "g", table["g"].dictionary_encode()),
    "polars": pl.from_arrow,
    "pandas": lambda table: table.to_pandas(integer_object_nulls=True),
    "pandas on Arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "nullable": lambda table: pd.DataFrame({name: pd.array(x) for name, x in table.to_pydict().items()}),
    "categorical": lambda table: table.to_pandas(integer_object_nulls=True).astype({"g": "category"}),
    "lists": lambda table: table.to_pydict(),
}


def listed(column):
    return [None if pd.isna(x) else x for x in column.astype(object)]


@pytest.mark.parametrize("dtype", VALUES, ids=str)
@settings(max_examples=6)
@given(st.data(), st.booleans())
def test_any_type_of_column_keeps_its_values(tmp_path_factory, dtype, data, has_null):
    distinct = data.draw(st.lists(VALUES[dtype], min_size=2, max_size=4, unique=True))
    column = pa.array([*distinct, *distinct, *[None] * has_null], dtype)
    source = pa.table({"g": column, "note": ["3,7"] * len(column), "x": np.arange(len(column)) + 0.5})
    path, count = tmp_path_factory.mktemp("t") / "t.csv", len(distinct)
    for kind, make in FRAMES.items():
        frame = make(source)
        table = read_table(frame, ReadOptions(keep_missing=True))
        groups, owner = find_groups(table, ["g"])
        assert owner.tolist() == [*range(count), *range(count), *[count] * has_null], kind
        given_back = as_frame(frame, table)
        assert listed(given_back.g) == column.to_pylist(), kind
        if dtype in NUMBERS:
            assert table.numbers(["g"])[:count, 0].tolist() == list(map(float, distinct)), kind
        index = LabelIndex(group.key for group in groups)
        for labels in (column.to_pylist(), given_back.g.array):
            assert [index.get((as_label(x),)) for x in labels[:count]] == list(range(count)), kind
        if kind == "polars" and not pa.types.is_duration(dtype):
            frame.drop("note").write_csv(path)
        else:
            given_back.drop(columns="note").to_csv(path, index=False)
        keys = [group.key for group in find_groups(read_table(path), ["g"])[0]]
        assert index.match(keys).tolist() == list(range(len(groups))), kind


def rows(labels, each=3):
    """Group i has values near 100 i."""
    owner = np.arange(len(labels)).repeat(each)
    noise = np.random.default_rng(0).normal(size=(2, len(owner)))
    return pd.DataFrame({"g": pd.Series(labels).array[owner], "x": 100 * owner + noise[0], "y": noise[1]})


@pytest.mark.parametrize("kind", [Decimal, float, Fraction, np.float32])
@pytest.mark.parametrize("gap", [None, "n/a"])
def test_a_number_never_passes_through_text(kind, gap):
    values = pd.Series([*map(kind, ["1.250", "2.125", "4.125"]), gap], dtype=object)
    frame = pd.DataFrame({"x": values, "note": "3,7"})
    assert estimate_groups(frame, columns="x", scales="none").to_frame()["mean"][0] == pytest.approx(2.5)
    turned = read_table(frame.assign(k=list("abcd"))[["k", "x", "note"]], ReadOptions(transpose=True))
    assert turned.numbers(["b"])[:, 0].tolist() == [2.125, 3.7]


def test_a_list_in_one_column_makes_no_thousands_of_another(tmp_path):
    frame = pd.DataFrame({"x": ["1.250", "2.500", "3.750"], "note": "3,7"})
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.to_csv(tmp_path / "t.tsv", sep="\t", index=False)
    for source in (frame, tmp_path / "t.csv", tmp_path / "t.tsv"):
        with pytest.raises(ValueError, match="column 'x': '1.250'.*--decimal"):
            read_table(source)
        assert read_table(source, ReadOptions(decimal=".")).numbers(["x"]).mean() == 2.5


def test_large_ids_beside_a_null_stay_apart(gaussadv, tmp_path):
    ids = [BIG + 1] * 3 + [BIG + 2] * 3 + [None]
    frame = pl.DataFrame({"g": ids, "other": ids[::-1], "x": [1, 2, 3, 11, 12, 13, 0], "y": [1, None, 2, 4, 3, 5, 0]})
    frame.write_parquet(tmp_path / "t.parquet")
    frame.write_csv(tmp_path / "t.csv")
    by_position = estimate_groups(frame["x"].to_numpy(), by=frame["g"], scales="none")
    assert by_position.groups.g.tolist() == [BIG + 1, BIG + 2]
    result = estimate_groups(frame, "g", columns=["x", "y"], scales="none")
    assert result.to_frame()[["g", "mean"]][::2].to_dict("list") == {"g": [BIG + 1, BIG + 2], "mean": [2, 12]}
    for source in (frame, tmp_path / "t.parquet", tmp_path / "t.csv"):
        for made in (result.score(source), result.fill(source)):
            assert [int(x) if x else None for x in listed(made.other)] == ids[::-1]
    result.save(tmp_path / "e.json")
    for command in ("score", "fill"):
        written = pl.read_csv(
            io.StringIO(gaussadv(command, tmp_path / "t.parquet", "--estimate", tmp_path / "e.json")[1])
        )
        assert written["g", "other"].equals(frame["g", "other"])


@pytest.mark.parametrize("kind", ["frame", "csv", "excel", "parquet"])
def test_codes_that_look_like_numbers_are_groups_of_their_own(kind, tmp_path):
    source = frame = rows(CODES)
    if kind != "frame":
        getattr(frame, f"to_{kind}")(source := tmp_path / f"t.{kind.replace('excel', 'xlsx')}", index=False)
    result = estimate_groups(source, "g", scales="none")
    assert result.groups.g.tolist() == CODES and "spelled almost alike" in " ".join(result.notes)
    assert result.difference("1", "001").difference[0] == pytest.approx(100, abs=3)
    assert result.contrasts({"g": "1E2"}).g.unique().tolist() == ["001", "1", "100"]
    assert result.score(frame[:3]).log_prob.tolist() == pytest.approx(result.score(source).log_prob[:3].tolist())
    assert read_table(source, ReadOptions(where={"g": ["001"]})).labels("g").tolist() == ["001"] * 3


def test_a_code_finds_its_number_only_where_that_leaves_no_doubt():
    result = estimate_groups(rows(["01", "02"]), "g")
    assert result.score(rows([1, 2])).log_prob.tolist() == result.score(rows(["01", "02"])).log_prob.tolist()
    assert result.score(rows(["01", "1"])).log_prob.isna().tolist() == [False] * 3 + [True] * 3
    advice = pd.DataFrame({"g": [2, 1], "x": [100.0, 0], "y": 0.0})
    assert estimate_groups(rows(["01", "02"]), "g", advice=advice).advised_mean[:, 0].tolist() == [0, 100]
    assert FeatureEncoder({"g": ["001", "1", "2"]}).encode(rows(["001", "02"], 1)).tolist() == [[1, 0, 0], [0, 0, 1]]


def test_so_does_one_that_a_call_names():
    frame = rows(["01", "02", "03", "04"])
    result = estimate_groups(frame, "g", groups=[1, 5])
    assert [result.find(label) for label in (1, "02", 5)] == [0, 1, 4] and len(result) == 5
    assert held_out(load_groups(frame, "g", holdout="g"), Holdout("g", values=["2"]), 0).tolist() == [0, 1, 0, 0]


LABELS = {
    "float32": np.float32([0.1, 0.2]),
    "dates": pd.to_datetime(["2024-01-01", "2024-01-02"]),
    "zoned": pd.to_datetime(["2024-01-01", "2024-07-01"]).tz_localize("Europe/Berlin"),
    "decimals": [Decimal("1.50"), Decimal("2.00")],
    "durations": pd.to_timedelta([1, 2], "D"),
    "booleans": [True, False],
    "categories": pd.Categorical([20, 10], [10, 20, 30], ordered=True),
    "numerals": ["1", "2"],
    "unsigned": pd.array([2**64 - 1, 2**64 - 2], "UInt64"),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_are_given_back_and_found_again(kind, tmp_path):
    frame = rows(LABELS[kind])
    frame.to_csv(tmp_path / "t.csv", index=False)
    fitted = estimate_groups(frame, "g", scales="none")
    fitted.save(tmp_path / "e.json")
    expected = frame.x[3:].mean() - frame.x[:3].mean()
    for result in (fitted, GroupEstimates.load(tmp_path / "e.json")):
        for first, second in (frame.g[::3].array, frame.g[::3].tolist(), frame.g[::3].to_numpy()):
            assert result.difference(second, first).difference[0] == pytest.approx(expected)
            assert result.contrasts(first).difference[0] == pytest.approx(expected)
            assert result.contrasts({"g": first}).difference[0] == pytest.approx(expected)
        np.testing.assert_allclose(result.score(tmp_path / "t.csv").log_prob, fitted.score(frame).log_prob)
        for made in (result.to_frame(), result.contrasts(frame.g[0]), result.sample(1), result.fill(frame)):
            assert made.g.dtype == frame.g.dtype and made.g.iloc[-1] == frame.g.iloc[-1]
        assert result.score(frame).g.equals(frame.g) and result.classify(frame).equals(frame.g)


def test_stored_labels_keep_opening():
    assert GroupEstimates.load(FIXTURES / "estimate-labels-v8.json").groups.g.tolist() == LABELS["zoned"].tolist()


def test_labels_that_arrow_cannot_store_are_found_by_their_text(tmp_path):
    frame = rows(pd.cut([1, 9], 2))
    (fitted := estimate_groups(frame, "g")).save(tmp_path / "e.json")
    np.testing.assert_allclose(
        GroupEstimates.load(tmp_path / "e.json").score(frame).log_prob, fitted.score(frame).log_prob
    )


def test_a_long_frame_and_a_parquet_file_keep_their_labels_types(tmp_path):
    frame = rows(LABELS["zoned"])
    frame.to_parquet(tmp_path / "t.parquet")
    long = estimate_groups(frame.assign(sample=range(6)).melt(["g", "sample"]), "g", options=ReadOptions(long=True))
    for result in (long, estimate_groups(tmp_path / "t.parquet", "g")):
        assert result.groups.g.tolist() == LABELS["zoned"].tolist()


def test_a_files_labels_are_given_back_as_they_were_typed(tmp_path):
    (frame := rows(["1.1", "1.10", "1E2", "100"])).to_csv(tmp_path / "t.csv", index=False)
    assert estimate_groups(frame, "g").score(tmp_path / "t.csv").g.tolist() == frame.g.tolist()


def test_an_earlier_estimate_advises_the_groups_that_it_has():
    earlier = estimate_groups(rows(["001", "1", "02"], 5), "g", scales="none")
    later = estimate_groups(rows(["2", "001"]), "g", advice=earlier)
    np.testing.assert_allclose(later.advised_mean, earlier.own.mean[[2, 0]])


@pytest.mark.parametrize(
    "values",
    [
        pd.array([True, True, False, True, None]),
        pd.array(["Yes", "Yes", "No", "Yes", None]),
        pd.to_timedelta([90, 60, 30, 60, None], "s"),
        [Decimal("1.50"), Decimal("2.25"), Decimal("3"), Decimal("2.25"), None],
    ],
    ids=["booleans", "answers", "durations", "decimals"],
)
def test_a_filled_column_keeps_its_type(values, gaussadv, tmp_path):
    # The last row has no data and so gets the mean, to which the fourth value is the nearest.
    frame = pd.DataFrame({"v": values, "x": [1.5, 0.5, 1.5, 0.5, np.nan]})
    result = estimate_groups(frame[:4], columns=["v", "x"], scales="none")
    filled = result.fill(frame)
    assert filled.v.dtype == frame.v.dtype and filled.v.tolist() == [*frame.v[:4], frame.v[3]]
    result.save(tmp_path / "e.json")
    frame.assign(note="a").to_csv(tmp_path / "t.csv", index=False)
    gaussadv("fill", tmp_path / "t.csv", "--estimate", tmp_path / "e.json", "--out", tmp_path / "full.csv")
    assert read_table(tmp_path / "full.csv").numbers(["v"])[3:, 0] == pytest.approx(read_table(frame[3:4]).values[0, 0])


def spread_groups(labels):
    random, owner = np.random.default_rng(0), np.arange(len(labels)).repeat(3)
    noise = random.normal(size=len(owner))
    return pd.DataFrame({"g": np.array(labels)[owner], "x": 200 + 10 * owner + noise, "y": noise})


def test_labels_that_are_equal_as_numbers_are_told_apart_in_a_text_file(tmp_path):
    rows = spread_groups(["1", "2", "2.0"])
    with pytest.warns(match="too few groups"):
        result = estimate_groups(rows, by="g")
    rows.to_csv(tmp_path / "rows.csv", index=False)
    np.testing.assert_allclose(result.score(tmp_path / "rows.csv").log_prob, result.score(rows).log_prob)


def test_a_filled_value_widens_a_narrow_integer_column():
    rows = spread_groups([1]).assign(x=[300, 301, 302])
    with pytest.warns(match="too few groups"):
        result = estimate_groups(rows, by="g")
    filled = result.fill(rows.assign(x=pd.array([255, None, 255], "UInt8")))
    assert filled.x[0] == 255 < filled.x[1]


def test_ids_of_128_bits_stay_apart():
    ids = pl.Series([10**30 + 1, 10**30 + 2], dtype=pl.Int128)
    assert read_table(pl.DataFrame({"g": ids, "x": [1.0, 2.0]})).labels("g").tolist() == [str(x) for x in ids]


@pytest.mark.parametrize("last", [[BIG + 2], None])
def test_ids_in_a_list_keep_their_digits(last):
    table = read_table(pa.table({"ids": [[BIG + 1], last], "x": [1.0, 2.0]}))
    assert table.labels("ids_0").tolist() == [str(BIG + 1), str(last[0]) if last else ""]


@pytest.mark.parametrize("kind", ["dates", "zoned", "durations"])
def test_wanted_groups_from_a_file_take_the_tables_times(kind, tmp_path):
    first, second = LABELS[kind]
    labels = pd.Series([first + k * (second - first) for k in range(6)])
    labels[5:].to_frame("g").to_csv(tmp_path / "wanted.csv", index=False)
    assert estimate_groups(rows(labels[:5]), "g", groups=tmp_path / "wanted.csv").groups.g.equals(labels)


@pytest.mark.parametrize(
    ("values", "said"),
    [(["001", "1"], "merges '001', '1'"), (LABELS["dates"], "as categories"), (LABELS["durations"], "as categories")],
)
def test_a_feature_that_may_be_misread_is_named(values, said):
    frame = rows(list("abcd")).assign(f=pd.Series(values).array[np.arange(12) // 6])
    assert said in " ".join(load_groups(frame, "g", ["f"]).notes)
    assert not load_groups(frame, "g", categorical=["f"]).notes
    assert not load_groups(frame.assign(f=["1.5"] * 6 + ["2"] * 6), "g", ["f"]).notes


@pytest.mark.parametrize("command", ["fill", "score"])
def test_a_workbooks_text_and_numbers_are_written_with_one_decimal_mark(command, gaussadv, tmp_path):
    frame = pd.DataFrame({"x": ["1.005,13", None, "1.004,5", "1.006,25"], "y": [5.92, 4.07, 1.125, 3.5]})
    frame.to_excel(book := tmp_path / "t.xlsx", index=False)
    gaussadv("estimate", book, "--out", tmp_path / "e.json")
    gaussadv(command, book, "--estimate", tmp_path / "e.json", "--out", tmp_path / "t.csv")
    written = pd.read_csv(tmp_path / "t.csv")
    assert written.x[[0, 2, 3]].tolist() == [1005.13, 1004.5, 1006.25] and written.y.equals(frame.y)
