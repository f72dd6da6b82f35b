"""Work and files in proportion to the table, limits before the work, and the device that the work runs on."""

import json
import sys
from unittest.mock import ANY

import numpy as np
import pandas as pd
import pytest
import torch
from devices import second_device, share_on_device
from helpers import normal, seeded
from pandas.testing import assert_frame_equal
from scipy import stats

from torch_gaussadv import GroupEstimates, estimate_groups
from torch_gaussadv.analysis import across, advised, batched, borrowing, report
from torch_gaussadv.analysis.cli import estimate as command
from torch_gaussadv.analysis.cli import status
from torch_gaussadv.analysis.estimate_file import EstimateFile
from torch_gaussadv.data.draws import Draws, all_but_a_fifth
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.effects import shrinkage
from torch_gaussadv.effects.table import prior


def of_sizes(sizes):
    return Groups.from_list(list(torch.zeros(sum(sizes), 1).split(sizes)))


def table(n_groups, n=3, dim=3, seed=0):
    random = np.random.default_rng(seed)
    values = random.normal(size=(n_groups, dim)).repeat(n, 0) + random.normal(size=(n_groups * n, dim))
    return pd.DataFrame(values).add_prefix("x").assign(g=np.arange(n_groups).repeat(n))


def test_a_draw_costs_what_is_drawn_however_large_a_group_is(monkeypatch):
    keys, rand = [], torch.rand
    monkeypatch.setattr(torch, "rand", lambda *x, **y: keys.append(rand(*x, **y)) or keys[-1])
    picks = of_sizes([100_000] + [3] * 20).pick(torch.arange(21).repeat(10), 8, seeded())
    assert sum(x.numel() for x in keys) < 2 * picks.numel()


def test_draws_from_a_large_group_are_uniform_and_without_replacement():
    picks = of_sizes([3, 1100]).pick(torch.ones(2000, dtype=torch.long), 200, seeded()) - 3
    assert (picks.sort().values.diff() > 0).all()
    for chosen in (picks.flatten(), picks[:, -1]):
        assert stats.chisquare((chosen // 100).bincount(minlength=11)).pvalue > 1e-4


def test_one_large_group_does_not_cut_the_others_into_small_batches():
    groups = of_sizes([3] * 500 + [400_000] + [3] * 500)
    splits = list(Draws(groups, all_but_a_fifth(groups.sizes), 1).splits())
    assert torch.cat([x.owner for x in splits]).tolist() == list(range(1001))
    assert len(splits) < 20 and sum(x.episodes.support.numel() for x in splits) < 2 * len(groups.rows)


@pytest.mark.parametrize("last", ["free", "constant", "dependent"])
def test_the_pooled_covariance_of_many_rows_is_their_own_unless_that_is_singular(last):
    rows = normal(12_000, 3) @ normal(3, 3, seed=1)
    rows[:, 2] = {"free": rows[:, 2], "constant": 7, "dependent": rows[:, 0] - rows[:, 1]}[last]
    pooled = Groups.from_list([rows]).pooled_covariance
    assert pooled.definite and torch.allclose(pooled.dense(), rows.mT.cov(), atol=0.02)
    assert torch.allclose(pooled.dense(), rows.mT.cov(), rtol=0, atol=1e-12) == (last == "free")


@pytest.fixture(scope="module")
def many():
    rows = table(110).assign(x1=lambda x: x.x1.where(x.g != 1), g=lambda x: x.g.map("{:03}".format))
    return rows, estimate_groups(rows, by="g", groups=["new"])


def test_a_file_of_many_groups_is_in_proportion_and_loses_nothing(many, tmp_path):
    rows, result = many
    result.save(tmp_path / "r.json")
    assert (tmp_path / "r.json").stat().st_size < 9 * len(rows.to_csv(index=False))
    assert EstimateFile.load(tmp_path / "r.json").content == {"format": ANY, "version": ANY} | json.loads(
        json.dumps(result.as_file().content)
    )
    assert_frame_equal(GroupEstimates.load(tmp_path / "r.json").score(rows), result.score(rows))


def test_other_programs_find_the_public_numbers_in_a_large_file(tmp_path, brief_fitting):
    result = estimate_groups(table(180, dim=24), by="g")
    result.save(tmp_path / "r.json")
    stored = json.loads((tmp_path / "r.json").read_text(encoding="utf-8"))
    public = json.loads(json.dumps(result.to_json()))["groups"]
    assert "packed" in stored and all(x.items() <= y.items() for x, y in zip(public, stored["groups"], strict=True))


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("numbers", lambda x: x[: len(x) // 8 * 4]),
        ("numbers", lambda x: "AAAA" + x[4:]),
        ("fields", lambda x: x[1:]),
        ("fields", lambda x: [x[0] | {"shape": [10**9]}]),
    ],
)
def test_a_damaged_block_is_named(many, tmp_path, name, spoil):
    many[1].save(path := tmp_path / "r.json")
    content = json.loads(path.read_text(encoding="utf-8"))
    content["packed"]["groups"][name] = spoil(content["packed"]["groups"][name])
    path.write_text(json.dumps(content), encoding="utf-8")
    with pytest.raises(ValueError, match=r"r\.json is truncated, damaged"):
        GroupEstimates.load(path)


def test_a_device_that_is_not_there_is_an_error(gaussadv, tmp_path):
    absent = f"cuda:{torch.cuda.device_count()}"
    with pytest.raises(ValueError, match="is not available"):
        estimate_groups(table(5), by="g", device=absent)
    table(5).to_csv(tmp_path / "t.csv", index=False)
    assert "is not available" in gaussadv("estimate", tmp_path / "t.csv", "--by", "g", "--device", absent)[2]


def crossed_table():
    rows = table(12, 4, 6).assign(a=lambda x: x.g % 3, b=lambda x: x.g // 3, w=lambda x: 1 + x.index % 2)
    return rows.assign(**{f"x{j}": np.exp(rows.x0 + rows[f"x{j}"] / 4) for j in range(1, 6)}).drop(columns="g")


@pytest.mark.parametrize(
    "keywords",
    [
        {"by": ["a", "b"], "unit": "b", "weights": "w", "robust": True, "groups": [(0, 7)]},
        {"by": ["a", "b"], "advice": crossed_table().groupby(["a", "b"]).first().reset_index().drop(columns="w")},
        {"by": "a", "predictions": {"x1": "x2"}},
        {"by": "a"},
        {"by": ["a", "b"], "subject": "w", "predictions": {"x1": "x2"}},
    ],
)
@pytest.mark.filterwarnings("ignore:there are too few groups")
def test_the_work_runs_on_the_device_and_gives_the_same(keywords, monkeypatch, brief_fitting):
    rows, devices = crossed_table(), set()
    # The simulated device is slow.
    monkeypatch.setattr(report, "_FOLDS", 1)
    monkeypatch.setattr(prior, "_STEPS", 1)
    monkeypatch.setattr(shrinkage, "_EM_STEPS", 2)
    monkeypatch.setattr(across, "_FOLDS", 2)
    keywords = keywords | {"columns": list(rows.filter(like="x"))}
    expected = estimate_groups(rows, **keywords)
    fit_means, run = borrowing.fit_means, batched.run
    monkeypatch.setattr(borrowing, "fit_means", lambda *x: devices.add(x[0].owner.device) or fit_means(*x))
    monkeypatch.setattr(batched, "run", lambda *x, **y: devices.add(x[1].device) or run(*x, **y))
    with second_device("cuda") as device:
        result = estimate_groups(rows, device="cuda", **keywords)
        found = result.to_frame(), result.covariances(), result.report
    assert devices == {device} and share_on_device() > 0.5
    for ours, theirs in zip(found, (expected.to_frame(), expected.covariances(), expected.report), strict=True):
        assert_frame_equal(ours, theirs)


@pytest.mark.parametrize(
    ("dim", "flags", "message"),
    [
        (300, ["--covariance-csv", "c.csv"], "would hold 20,700,000 numbers"),
        (300, ["--correlation-csv", "c.csv", "--exclude", "x0"], "would hold 20,562,230 numbers"),
        (60, ["--out", "r.json"], "past the limit of 20,000,000"),
        (3, ["--marginal-by", "x0", "--marginal-csv", "m.csv"], "--by has no column 'x0'"),
        (3, ["--control", "h=1", "--contrasts-csv", "c.csv"], "--by has no column 'h'"),
    ],
)
def test_the_command_refuses_before_the_work(gaussadv, tmp_path, monkeypatch, dim, flags, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "estimate_groups", lambda *_, **__: pytest.fail("it went to work"))
    table(5600 if dim == 60 else 230, 1, dim).to_parquet("t.parquet")
    code, _, error = gaussadv("estimate", "t.parquet", "--by", "g", *flags)
    assert code == 1 and message in error


def test_long_work_shows_progress_on_a_terminal(gaussadv, tmp_path, monkeypatch, brief_fitting):
    table(6).to_csv(tmp_path / "t.csv", index=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(status, "_QUIET_SECONDS", 0.001)
    monkeypatch.setattr(advised, "PATIENCE", 0)
    _, summary, shown = gaussadv("estimate", tmp_path / "t.csv", "--by", "g")
    assert all(x in shown for x in ("estimating the means ... ", "fitting covariances", "refitting without"))
    assert summary.startswith("Means of 6 group(s)")
