"""Cells that are no plain numbers: answers, durations, detection limits, and a workbook's merges and formulas."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from torch_gaussadv import GaussAdvWarning
from torch_gaussadv.analysis import estimate_groups
from torch_gaussadv.tables import read_table

PASSED = [True, False, True, True, None, True]
SECONDS = [90, 30.5, 86_400, 45, 15, None]
TRIALS = pd.DataFrame(
    {"ok": pd.array(PASSED), "took": pd.to_timedelta(SECONDS, "s"), "x": [1.5, 2.5, 0.5, 3.5, 2, 1]},
)


@pytest.mark.filterwarnings("ignore:there are too few groups")
@pytest.mark.parametrize("kind", ["pandas", "polars", "csv", "yes and no", "xlsx", "parquet"])
def test_named_booleans_are_a_share_and_durations_are_seconds(kind, tmp_path):
    source = tmp_path / f"t.{kind}"
    if kind in ("pandas", "polars"):
        source = TRIALS if kind == "pandas" else pl.from_pandas(TRIALS)
    elif kind == "xlsx":
        book = openpyxl.Workbook()
        for row in [TRIALS.columns, *pl.from_pandas(TRIALS).rows()]:
            book.active.append(list(row))
        book.save(source)
    elif kind == "parquet":
        TRIALS.to_parquet(source)
    else:
        frame = TRIALS if kind == "csv" else TRIALS.assign(ok=["yes", "No", "YES", "yes", "NA", "yes"])
        frame.to_csv(source, index=False)
    result = estimate_groups(source, columns=["ok", "took"], scales="none")
    assert result.plain_mean[0].tolist() == pytest.approx([0.8, np.mean(SECONDS[:5])])
    assert "'took' as seconds" in " ".join(result.notes)
    assert read_table(source).data_columns() == ["x"]


def test_a_history_advises_on_them_too():
    history = TRIALS.assign(x=TRIALS.x + 0.25, took=TRIALS.took * 2)
    result = estimate_groups(TRIALS, columns=["ok", "took"], history=history, scales="none")
    assert result.columns == ["ok", "took"] and result.plain_mean[0, 0] == pytest.approx(0.8)


@pytest.mark.parametrize("cell", ["<0.5", "< 0,5", "<.5", "≤1e-3", ">100", "<LOD", "<LLOQ", "BDL", "n.d."])
def test_a_detection_limit_is_named_and_not_called_missing(cell):
    # Most values may lie below the limit.
    with pytest.raises(ValueError, match="row 2, column 'lead'.*detection limit.*bias.*half") as error:
        estimate_groups(pd.DataFrame({"lead": [3.2, cell, cell, cell, 1.1], "x": [1, 5, 2, 4, 3]}))
    assert ("--missing" in str(error.value)) == cell[0].isalpha()


@pytest.mark.parametrize("cell", ["(2.33)", "2.33-"])
def test_nor_is_an_accountants_negative_number(cell):
    with pytest.raises(ValueError, match="with a leading minus$"):
        estimate_groups(pd.DataFrame({"a": [3.2, cell, 1.1]}))


@pytest.mark.parametrize("has_units", [False, True])
def test_merged_cells_hold_for_all_their_rows(has_units, tmp_path):
    index = pd.MultiIndex.from_product([["north", "south"], [10, 20], [1, 2, 3]], names=["site", "dose", "rep"])
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), index, ["a", "b"])
    frame.to_excel(path := tmp_path / "t.xlsx", startrow=has_units)
    if has_units:
        sheet = (book := openpyxl.load_workbook(path)).active
        for letter, name in zip("ABCDE", [*index.names, "a", "b"], strict=True):
            sheet[f"{letter}1"], sheet[f"{letter}2"] = name, "mm"
            if name in index.names:
                sheet.merge_cells(f"{letter}1:{letter}2")
        book.save(path)
    result = estimate_groups(path, ["site", "dose"], exclude="rep")
    assert result.to_frame().n.tolist() == [3] * 8
    np.testing.assert_allclose(result.plain_mean, frame.groupby(["site", "dose"]).mean())


@pytest.mark.parametrize("stored", ["", "0", "7"])
def test_a_formula_that_was_never_calculated_is_named(stored, tmp_path, recwarn):
    pd.DataFrame({"a": [1.5, 2.5, 3.5], "b": [3, "=A3*2", 6]}).to_excel(tmp_path / "made.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "made.xlsx") as made, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as changed:
        for name in made.namelist():
            changed.writestr(name, re.sub(rb"</f><v ?(/>|></v>)", f"</f><v>{stored}</v>".encode(), made.read(name)))
    table = read_table(tmp_path / ("t.xlsx" if stored else "made.xlsx"))
    np.testing.assert_array_equal(table.values[:, 1], [3, float(stored or "nan"), 6])
    told = [str(x.message) for x in recwarn if x.category is GaussAdvWarning]
    assert told == table.notes and ("formulas in 'B3'" in " ".join(told)) == (stored != "7")


def test_a_lone_column_of_labels_is_not_split_at_its_spaces(tmp_path):
    (tmp_path / "t.csv").write_text("g\nplot 7\nplot 8\n", encoding="utf-8")
    assert read_table(tmp_path / "t.csv").labels("g").tolist() == ["plot 7", "plot 8"]
