"""An AnnData, an .h5ad file and an array give what the same numbers give as a frame."""

import sys

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import sparse

from torch_gaussadv import GaussAdvWarning
from torch_gaussadv.analysis import estimate_groups
from torch_gaussadv.analysis.cli import main
from torch_gaussadv.common import tensors
from torch_gaussadv.tables import ReadOptions, annotated, load_groups, read_table
from torch_gaussadv.tables.matrix import Matrix

RANDOM = np.random.default_rng(0)
GENES = ["CD4", "CD8A", "MS4A1", "LYZ"]
GUIDE = RANDOM.permutation(np.arange(48) % 8)
# The genes move together, so the model finds a factor.
X = RANDOM.poisson(np.exp(GUIDE / 3 - 1 + RANDOM.normal(size=48) / 4)[:, None] * [1, 2, 3, 4])
OBS = pd.DataFrame(
    {
        "target": pd.Categorical([f"t{i // 2}" for i in GUIDE], ["unused", "t3", "t2", "t1", "t0"]),
        "guide": GUIDE,
        "n_counts": X.sum(1),
        "w": 1 + np.arange(48) % 3,
    },
    index=[f"cell{i}" for i in range(48)],
)
FRAME = OBS[["target", "guide"]].join(pd.DataFrame(X, OBS.index, GENES))
BY = ["target", "guide"]


def cells(matrix=X, obs=OBS, genes=GENES):
    return anndata.AnnData(matrix, obs.copy(), pd.DataFrame(index=genes))


def written(folder, data):
    # This release of anndata cannot write the text type of pandas 3.
    data.obs_names, data.var_names = data.obs_names.astype(object), data.var_names.astype(object)
    data.obs["target"] = data.obs.target.cat.set_categories(data.obs.target.cat.categories.astype(object))
    data.write_h5ad(folder / "cells.h5ad")
    return folder / "cells.h5ad"


@pytest.fixture(scope="module")
def expected():
    return estimate_groups(FRAME, BY).to_frame()


@pytest.mark.parametrize("dtype", [np.float32, np.uint8, np.int64])
@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_every_form_holds_the_same_numbers_in_any_rows(form, dtype):
    table = read_table(form(X.astype(dtype)))
    assert np.array_equal(table.numbers(table.data_columns()), X)
    for rows in (GUIDE > 0, np.array([7, 2, 2])):
        assert np.array_equal(table.select(rows).numbers(["column 3", "column 1"]), X[rows][:, [2, 0]])


def test_an_anndata_gives_the_frames_result_and_its_other_annotations_are_no_data(expected):
    assert_frame_equal(estimate_groups(cells(sparse.csr_matrix(X, dtype=np.float32)), BY).to_frame(), expected)


def test_annotations_serve_where_they_are_named():
    how = {"by": "guide", "unit": "target", "weights": "w", "columns": ["LYZ", "n_counts"]}
    assert_frame_equal(*(estimate_groups(x, **how).to_frame() for x in (cells(), FRAME.join(OBS[["n_counts", "w"]]))))
    dose = OBS.assign(dose=(OBS.guide / 10).mask(np.arange(48) == 0))[["guide", "dose"]]
    assert load_groups(cells(obs=dose), "guide", "dose").features.dose.tolist() == pytest.approx(pd.unique(GUIDE) / 10)


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
def test_a_file_is_read_whole_or_backed(tmp_path, form):
    path = written(tmp_path, cells(form(X)))
    backed = anndata.read_h5ad(path, backed="r")
    for table in map(read_table, (path, backed)):
        assert table.data_columns() == GENES and np.array_equal(table.numbers(GENES), X)
        assert table.labels("target").tolist() == OBS.target.tolist()
    backed.file.close()
    assert read_table(path).labels("obs_names").tolist() == OBS.index.tolist()


def test_the_shell_estimates_from_a_file(tmp_path, capsys, expected):
    path = written(tmp_path, cells(sparse.csr_matrix(X)))
    main(["estimate", str(path), "--by", *BY, "--where", "target=t0", "--columns", "LYZ", "--csv", "-"])
    lines = [line.split(",") for line in capsys.readouterr().out.splitlines()[1:]]
    assert {x[1]: float(x[3]) for x in lines} == pytest.approx({f"{i}": X[i == GUIDE, 3].mean() for i in (0, 1)})


def test_an_array_takes_its_labels_by_position(expected):
    backwards = OBS[BY].set_axis(OBS.index[::-1])
    assert_frame_equal(estimate_groups(sparse.csr_array(X), backwards, columns=GENES).to_frame(), expected)
    with pytest.warns(GaussAdvWarning, match="too few groups"):
        plain = estimate_groups(X, GUIDE % 2, weights=OBS.w.to_numpy())
    assert plain.by == ["group"] and plain.columns == [f"column {i}" for i in (1, 2, 3, 4)]
    assert plain.plain_mean[0].tolist() == pytest.approx(np.average(X, 0, OBS.w * (GUIDE[0] % 2 == GUIDE % 2)))
    given, names = annotated.labelled(X, {"a": list(GUIDE), "target": OBS.target}, unit=OBS.target)
    assert names == [["a", "target"], ["target"]] and list(given.obs) == ["a", "target"]


def test_cells_without_a_category_are_left_out():
    obs = OBS.assign(target=OBS.target.where(OBS.target.isin(["t0", "t1"])))
    with pytest.warns(GaussAdvWarning) as caught:
        frame = estimate_groups(cells(sparse.csr_matrix(X), obs), "target").to_frame()
    assert "left out 24 row(s) without a group" in str(caught[0].message)
    means = FRAME[FRAME.target == frame.target[0]][GENES].mean()
    assert set(frame.target) == {"t0", "t1"} and frame["mean"][:4].tolist() == pytest.approx(means.tolist())


def test_gaps_are_found_in_every_form():
    gappy, keep = np.where(X == 3, np.nan, X), {"keep_missing": True}
    forms = (gappy, {}), (sparse.csr_array(gappy), {}), (np.ma.masked_equal(X, 3), {}), (X, {"missing": "3"})
    for matrix, options in forms:
        table = read_table(matrix, ReadOptions(**keep, **options))
        assert np.array_equal(table.numbers(table.names), gappy, equal_nan=True)
    zeros = read_table(sparse.csr_array(X), ReadOptions(**keep, missing="0"))
    assert np.array_equal(zeros.count_gaps(zeros.names), (X == 0).sum(1))


@pytest.mark.filterwarnings("ignore:.*too few groups")
def test_new_cells_are_scored_and_filled():
    result = estimate_groups(cells(X[:24], OBS[:24].assign(half=OBS.guide % 2)), "half", columns=[*GENES, "w"])
    gappy, obs = np.where(X == 3, np.nan, X), OBS.assign(half=OBS.guide % 2)
    frame = obs.join(pd.DataFrame(gappy, OBS.index, GENES))
    for method in (result.score, result.fill):
        assert_frame_equal(method(cells(sparse.csr_matrix(gappy), obs)), method(frame))


@pytest.mark.parametrize("form", [np.asfortranarray, sparse.csc_matrix])
def test_a_later_change_of_the_matrix_does_not_reach_the_table(form):
    matrix = form(X.astype(float))
    table = read_table(matrix)
    matrix *= 2
    assert np.array_equal(table.numbers(table.names), X)


def test_columns_are_read_a_few_at_a_time_and_give_the_same(monkeypatch):
    how = {"by": BY, "columns": GENES, "weights": "w", "robust": True}
    monkeypatch.setattr("torch_gaussadv.analysis.report._FOLDS", 1)
    whole = estimate_groups(cells(), **how)
    report, widths, read = whole.report, set(), Matrix.__getitem__

    def watched(self, key):
        found = read(self, key)
        widths.add(found.shape[1] if getattr(found, "ndim", 0) == 2 else 0)
        return found

    monkeypatch.setattr(Matrix, "__getitem__", watched)
    monkeypatch.setattr(tensors, "_CPU_CHUNK_NUMBERS", 3 * len(X))
    pieces = estimate_groups(cells(), **how)
    assert_frame_equal(pieces.to_frame(), whole.to_frame(), rtol=1e-9)
    assert_frame_equal(pieces.report, report, rtol=1e-9)
    assert max(widths) == 3 and pieces.seen[0].to_json() == whole.seen[0].to_json()


def test_printing_a_wide_table_fits_no_covariance(monkeypatch):
    monkeypatch.setattr("torch_gaussadv.analysis.fitted.WIDEST_DENSE", 3)
    monkeypatch.delattr("torch_gaussadv.analysis.batched.Fitter.fit_all")
    monkeypatch.setattr("torch_gaussadv.analysis.report._FOLDS", 1)
    printed = repr(estimate_groups(np.where((GUIDE > 1)[:, None] & (np.arange(4) == 0), np.nan, X), GUIDE))
    assert "Note: in 6 group(s), too few rows for an interval" in printed


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize(
    ("make", "how", "message"),
    [
        (lambda: cells(genes=["a", "b", "a", "c"]), {"by": BY}, "named 'a'.*var_names_make_unique"),
        (lambda: cells(genes=["a", "b", "guide", "c"]), {"by": BY}, "'guide' both in X and"),
        (lambda: cells(None), {"by": BY}, "has no X"),
        (lambda: cells(np.where(X == 3, np.inf, X)[:6], OBS[:6]), {}, "row 1, column '.*': 'inf' is not a finite"),
        (cells, {"options": ReadOptions(transpose=True)}, "leave out --long and --transpose"),
        (lambda: X * 1j, {}, "real numbers, not complex"),
        (lambda: X[None], {}, "must have the shape"),
        (lambda: X, {"by": "guide"}, "a label for each of its 48 rows"),
        (lambda: X, {"by": GUIDE[1:]}, r"48 rows, not the shape \(47,\)"),
        (lambda: X, {"by": GUIDE, "unit": OBS[BY]}, "one column"),
        (lambda: X, {"by": GUIDE, "columns": GENES[:2]}, "columns= names all of them"),
        (lambda: sparse.csr_array((2, 10_001)), {}, "10,001 data columns, past the limit"),
    ],
)
def test_what_could_be_misread_is_refused(make, how, message):
    with pytest.raises(ValueError, match=message):
        estimate_groups(make(), **how)


def test_a_file_that_cannot_be_read_says_why(tmp_path, monkeypatch):
    path = written(tmp_path, cells(sparse.csr_matrix(X)))

    def refused(message):
        with pytest.raises(ValueError, match=message):
            read_table(path)

    with h5py.File(path, "r+") as file:
        file["X/indices"][0] = 4
    refused("is damaged")
    monkeypatch.setattr(annotated, "MAX_STORED_BYTES", 1000)
    refused("unpacked; save fewer")
    with h5py.File(path, "r+") as file:
        del file["obs"]
    refused("without obs and var")
    monkeypatch.setitem(sys.modules, "anndata.io", None)
    refused("pip install anndata")
