"""Wild cells, odd weights, copies and clusters: each is named, and an honest table hears of none."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_rate_at_most
from pandas.testing import assert_frame_equal
from scipy import sparse

from torch_gaussadv import GaussAdvWarning, GroupEstimates, estimate_groups
from torch_gaussadv.analysis.oddities import oddities
from torch_gaussadv.tables import ReadOptions, read_table
from torch_gaussadv.tables.samples import Needs, Roles, data_columns, read_samples
from torch_gaussadv.training import Model

COLUMNS = {
    "normal": lambda random, level: 10 + level + 2 * random.normal(size=level.shape),
    "negative": lambda random, level: -50 + 5 * level + random.normal(size=level.shape),
    "amount": lambda random, level: np.exp(level + 0.4 * random.normal(size=level.shape)),
    "count": lambda random, level: 1.0 * random.poisson(np.exp(2 + level / 3)),
    "share": lambda random, level: 1 / (1 + np.exp(-level - random.normal(size=level.shape))),
    "rating": lambda random, level: (3 + level + random.normal(size=level.shape)).round().clip(1, 5),
    "event": lambda random, level: 1.0 * (level + random.normal(size=level.shape) > 0),
    "income": lambda random, level: np.exp(level / 2 + random.normal(size=level.shape)),
}


def table(kind="normal", n=5, dim=1, seed=0):
    random = np.random.default_rng(seed)
    values = COLUMNS[kind](random, random.normal(size=(30, dim)).repeat(n, 0))
    return pd.DataFrame(values).add_prefix("x").assign(g=np.arange(30).repeat(n))


def samples_of(rows, **roles):
    read, roles = read_table(rows, ReadOptions(keep_missing=True)), Roles(["g"], **roles)
    return read_samples(read, data_columns(read, roles, []), roles, Needs())


def notes(rows, **roles):
    return " ".join(oddities(samples_of(rows, **roles)))


@pytest.mark.parametrize("kind", list(COLUMNS)[:6])
@pytest.mark.parametrize("n", [2, 5])
def test_a_wild_cell_widens_its_own_groups_interval_and_changes_no_other(kind, n):
    rows = table(kind, n)
    lacking = estimate_groups(rows.drop(index=1), by="g")
    rows.loc[1, "x0"] *= 100
    result = estimate_groups(rows, by="g")
    frame, plain = result.to_frame(), rows.x0[:n].mean()
    assert result.scales.to_json() == lacking.scales.to_json()
    assert_frame_equal(frame[1:], lacking.to_frame()[1:])
    assert_frame_equal(frame[["mean", "sd"]], lacking.to_frame()[["mean", "sd"]])
    assert frame.low[0] < min(plain, rows.x0.median()) + 3 * frame.sd.median() and frame.high[0] > plain
    assert_frame_equal(
        estimate_groups(rows, by="g", robust=True).to_frame().drop(columns="n"), lacking.to_frame().drop(columns="n")
    )


def test_wild_cells_are_named_and_all_else_works_beyond_the_bounds(tmp_path, brief_fitting):
    rows = table("rating", dim=2)
    rows.loc[[1, 2], "x1"], rows.loc[70, "x0"] = [400, 300], -999
    result = estimate_groups(rows, by="g")
    (note,) = (x for x in result.notes if "robust" in x)
    assert all(x in note for x in ("column 'x1' holds 400", "holds 300", "column 'x0' holds -999"))
    assert result.sample(3)[["x0", "x1"]].isin(range(1, 6)).all(axis=None)
    assert (result.to_frame(by="g").eval("low <= mean <= high")).all()
    result.save(tmp_path / "r.json")
    assert_frame_equal(GroupEstimates.load(tmp_path / "r.json").to_frame(), result.to_frame())
    with pytest.raises(ValueError, match="holds 400, but the scale given for it"):
        estimate_groups(rows, by="g", scales={"x1": (1, 5)})


def test_a_wild_cell_leaves_its_groups_other_columns_as_they_are(brief_fitting):
    rows = table(dim=2)
    rows.loc[0, "x0"] *= 100
    result = estimate_groups(rows, by="g")
    assert result.sample(200).query("g == 0").x1.std() < 2 * rows.x1.std()
    assert result.score(rows[:1]).p_value[0] < 0.01


def test_a_model_learns_nothing_from_a_wild_cell(brief_fitting):
    rows = table(dim=2)
    rows.loc[0, "x0"] = 5000
    with pytest.warns(GaussAdvWarning, match="x0 = 5000"):
        model = Model.fit(rows, "g", progress=False)
    assert estimate_groups(table(dim=2, seed=1), by="g", advice=model).to_frame().sd.max() < 2 * table().x0.std()


def test_a_wild_cell_among_few_groups_leaves_the_scale_and_is_in_its_mean():
    rows = table(n=20)[:60]
    rows.loc[0, "x0"] *= 100
    with pytest.warns(match="too few groups"):
        result = estimate_groups(rows, by="g")
    assert result.scales.names == ["none"] and result.to_frame()["mean"][0] > 50


def test_a_wild_cell_spoils_neither_a_history_nor_the_classifier(brief_fitting):
    rows, history = table(dim=2), table(dim=2, seed=1).drop(columns="g")
    rows[["x0", "x1"]] += 20 * np.stack(np.divmod(rows.g, 6), -1)
    history.loc[3, "x1"] *= 1000
    spoiled = rows.assign(x0=rows.x0.mask(rows.index == 0, 1e5))
    result = estimate_groups(spoiled, by="g", history=history)
    assert result.scales.names == ["none", "none"] and any("the history, row 4" in x for x in result.notes)
    assert result.classify(rows).equals(rows.g)


@pytest.mark.parametrize("row", [0, 9], ids=["labelled", "unlabelled"])
def test_a_wild_prediction_is_named_and_costs_nothing(row, brief_fitting):
    rows = table(n=40)
    guess = rows.x0 + np.random.default_rng(1).normal(0, 0.5, len(rows))
    rows = rows.assign(guess=guess, x0=rows.x0.where(rows.index % 40 < 4))
    before = estimate_groups(rows, by="g", predictions={"x0": "guess"}).to_frame()[1:]
    rows.loc[row, "guess"] *= 100
    result = estimate_groups(rows, by="g", predictions={"x0": "guess"})
    after, width = result.to_frame()[1:], before.high - before.low
    assert ((after["mean"] - before["mean"]).abs() < 0.15 * width).all() and (
        after.high - after.low < 1.25 * width
    ).all()
    assert any("column 'guess' holds" in x and "robust" in x for x in result.notes)


@pytest.mark.parametrize("kind", COLUMNS)
def test_honest_columns_seldom_have_a_wild_cell(kind):
    assert_rate_at_most(torch.tensor(samples_of(table(kind, dim=1000)).wild.sum(0) > 0), 0.01)


@pytest.mark.parametrize(("n_groups", "n"), [(1, 6), (4, 3), (6, 2), (9, 2)])
def test_a_small_table_shows_a_wild_cell_too(n_groups, n):
    rows = table(n=n, dim=1000)[: n_groups * n]
    assert_rate_at_most(torch.tensor(samples_of(rows).wild.sum(0) > 0), 0.01)
    rows.iloc[0, :-1] *= 100
    assert_rate_at_most(torch.tensor(~samples_of(rows).wild.toarray()[0]), 0.01)


def test_large_values_that_recur_are_part_of_the_column():
    rows = table(n=100)
    assert not samples_of(rows.assign(x0=rows.x0.mask(rows.index % 200 == 0, 1000))).wild.nnz


@pytest.mark.parametrize(("total", "said"), [(1, "too wide"), (1 / 30, "too wide"), (5000, "too narrow"), (5, None)])
def test_weights_that_hardly_count_rows_are_noted(total, said):
    rows = table().assign(w=np.random.default_rng(0).random(150))
    found = notes(rows.assign(w=total * rows.w / rows.groupby("g").w.transform("sum")), weights="w")
    assert (said in found and "weights count rows" in found) if said else not found
    assert not notes(rows.assign(w=1 + rows.index % 6), weights="w")
    named = notes(rows.assign(w=total / 5, who=rows.index // 2), weights="w", subject="who")
    assert ("spreads are wrong" in named) == bool(said)


@pytest.mark.parametrize("kind", COLUMNS)
def test_copies_are_noted_and_ties_are_not(kind):
    assert "--subject" in notes(pd.concat([table(kind)] * 4).sample(frac=1, random_state=0))
    honest = [table(kind, n, dim).round(1) for n in (2, 4, 60) for dim in (1, 3)]
    assert not any(map(notes, [*honest, honest[-1].sort_values(["g", "x0"])]))


def test_some_copies_among_unrounded_rows_are_noted():
    assert "450 of 600 rows are copies" in notes(pd.concat([table()] * 4))
    assert "copies" in notes(table().sample(frac=1.5, replace=True, random_state=0))


def test_clusters_are_noted_by_their_column_or_as_runs(brief_fitting):
    rows, random = table(n=12), np.random.default_rng(0)
    who = rows.index // 4
    alike = rows.assign(x0=rows.x0 + 3 * random.normal(size=90)[who])
    assert "runs of 4" in notes(alike) and any("--subject" in x for x in estimate_groups(alike, by="g").notes)
    for name, labels in (("cage", who.map("c{}".format)), ("patient", who % 3)):
        assert f"the same {name!r}" in notes(alike.assign(**{name: labels}).sample(frac=1, random_state=0))
        assert not notes(alike.assign(**{name: labels}), subject=name) and not notes(rows.assign(**{name: labels}))
    # A factor is no subject, and a trend has no runs.
    sex = random.integers(2, size=360)
    assert not notes(rows.assign(x0=rows.x0 + 5 * sex, sex=np.array(["f", "m"])[sex]))
    assert not notes(rows.assign(x0=random.normal(size=360).cumsum()))


def test_a_sparse_matrix_has_wild_cells_too():
    rows = table("count", dim=3)
    rows.loc[7, "x2"] = 900
    result = estimate_groups(sparse.csr_array(rows.drop(columns="g").to_numpy()), by=rows.g)
    np.testing.assert_allclose(result.to_frame().high, estimate_groups(rows, by="g").to_frame().high)
    assert result.to_frame().high[5] > 180
