"""gaussadv score, fill and sample."""

import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES
from scipy import stats

from torch_gaussadv import Advice, TestAndOptimize
from torch_gaussadv.analysis.estimate_file import EstimateFile

V1 = FIXTURES / "estimate-v1.json"
V2 = FIXTURES / "estimate-v2.json"


def frame(n, seed, dim=3):
    factor = np.random.default_rng(0).normal(size=(2, dim))
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n, 2)) @ factor + 0.3 * rng.normal(size=(n, dim))
    return pd.DataFrame(values, columns=[*"abc", *(f"x{i}" for i in range(3, dim))])


def gaussian(path):
    content = json.loads(Path(path).read_text(encoding="utf-8"))
    return np.array(content["mean"]), np.array(content["covariance"])


def conditional(mean, covariance, row, given, wanted):
    slope = np.linalg.solve(covariance[np.ix_(given, given)], covariance[given, wanted])
    variance = covariance[wanted, wanted] - slope @ covariance[given, wanted]
    return mean[wanted] + slope @ (row[given] - mean[given]), variance**0.5


@pytest.fixture(autouse=True)
def run(gaussadv, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status, out, err = gaussadv(*arguments)
        assert status == 0, err
        return out

    return run


def fit(run, dim):
    frame(15, 1, dim).to_csv("old.csv", index=False)
    frame(10, 2, dim).to_csv("new.csv", index=False)
    run("estimate", "new.csv", "--history", "old.csv", "--out", "e.json")
    return "e.json"


@pytest.mark.parametrize("source", [V1, V2, 5, 64], ids=["v1", "v2", "dense", "low-rank"])
def test_scores_and_fills_match_the_formulas(source, run):
    path = fit(run, source) if isinstance(source, int) else source
    mean, covariance = gaussian(path)
    table = frame(6, 3, len(mean))
    table.iloc[1, 0] = table.iloc[2, :2] = np.nan
    table.iloc[:, ::-1].assign(note="x").to_csv("rows.csv", index=False)
    scored = pd.read_csv(io.StringIO(run("score", "rows.csv", "--estimate", path)))
    filled = pd.read_csv(io.StringIO(run("fill", "rows.csv", "--estimate", path)))
    assert list(scored) == [*table.columns[::-1], "note", "p_value", "log_prob", "most_to_blame"]
    for i, row in enumerate(table.to_numpy()):
        seen = np.flatnonzero(~np.isnan(row))
        density = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
        assert scored.log_prob[i] == pytest.approx(density.logpdf(row[seen]))
        predicted = np.array([conditional(mean, covariance, row, seen[seen != j], j) for j in range(len(row))])
        assert scored.most_to_blame[i] == table.columns[np.nanargmax(abs(row - predicted[:, 0]) / predicted[:, 1])]
        np.testing.assert_allclose(filled[table.columns].iloc[i], np.where(np.isnan(row), predicted[:, 0], row))


@pytest.mark.parametrize("source", [V1, 64], ids=["v1", "low-rank"])
def test_samples_follow_the_estimate_and_the_seed(source, run):
    path = fit(run, source) if isinstance(source, int) else source
    mean, covariance = gaussian(path)
    n = 3000
    drawn = pd.read_csv(io.StringIO(run("sample", "--estimate", path, "--rows", n)))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn.to_numpy() - mean).T)
    assert abs(white @ white.T / n - np.eye(len(mean))).max() < 5 * (2 / n) ** 0.5
    first, again, other = (run("sample", "--estimate", path, "--rows", 2, "--seed", seed) for seed in (1, 1, 2))
    assert first == again != other


def test_the_file_rebuilds_the_estimate(run):
    frame(8, 4).to_csv("new.csv", index=False)
    run("estimate", "new.csv", "--advice", V2, "--out", "e.json")
    expected = TestAndOptimize()(frame(8, 4).to_numpy(), Advice(*gaussian(V2)))
    rebuilt = EstimateFile.load("e.json").estimates[0]
    rows = frame(20, 5).to_numpy()
    np.testing.assert_allclose(rebuilt.p_value(rows), expected.p_value(rows))
    np.testing.assert_allclose(rebuilt.interval(0.8), expected.interval(0.8))


def test_version_1_allows_for_its_few_rows(run):
    mean, covariance = gaussian(V1)
    offsets = frame(20, 6).to_numpy() - mean
    frame(20, 6).to_csv("rows.csv", index=False)
    distances = (offsets * np.linalg.solve(covariance, offsets.T).T).sum(1)
    n, dim = 9, 3
    hotelling = stats.f.sf(distances * n * (n - dim) / (dim * (n + 1) * (n - 1)), dim, n - dim)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(run("score", "rows.csv", "--estimate", V1))).p_value, hotelling)


def test_cells_stay_as_typed_and_formulas_stay_text(run):
    lines = ["id;a;b;c;p_value", ";mm;%;kg;", "007;-1,50;10%;;=1+1", "008;+2,0e0;;-0,25;-2+3", '009;-1,5;-3%;1;"a;b"']
    Path("rows.csv").write_text("\n".join(lines), encoding="utf-8")
    expected = list(csv.reader(lines, delimiter=";"))
    expected[2][4] = "'=1+1"
    expected[3][4] = "'-2+3"
    scored = list(csv.reader(io.StringIO(run("score", "rows.csv", "--estimate", V1)), delimiter=";"))
    assert [row[:5] for row in scored] == expected and scored[0][5] == "p_value_2" and "," in scored[2][6]
    run("fill", "rows.csv", "--estimate", V1, "--out", "full.csv")
    filled = list(csv.reader(Path("full.csv").read_text(encoding="utf-8").splitlines(), delimiter=";"))
    assert "," in filled[2][3] and filled[3][2].endswith("%")
    assert run("fill", "full.csv", "--estimate", V1) == Path("full.csv").read_text(encoding="utf-8")
    filled[2][3] = filled[3][2] = ""
    assert filled == expected


def test_each_row_meets_its_own_groups_estimate(run, gaussadv):
    frame(50, 1).to_csv("old.csv", index=False)
    table = pd.concat([frame(9, 2).assign(site=1), (frame(30, 3) + 50).assign(site=2)])
    table.to_csv("new.csv", index=False)
    run("estimate", "new.csv", "--history", "old.csv", "--by", "site", "--out", "all.json")
    records = json.loads(Path("all.json").read_text(encoding="utf-8"))["groups"]
    frame(4, 4).assign(site=[2.0, 1, 3, 1]).to_csv("rows.csv", index=False)
    _, out, err = gaussadv("score", "rows.csv", "--estimate", "all.json")
    scored = pd.read_csv(io.StringIO(out))
    for i, record in ((0, records[1]), (1, records[0]), (3, records[0])):
        density = stats.multivariate_normal(record["mean"], record["covariance"])
        assert scored.log_prob[i] == pytest.approx(density.logpdf(frame(4, 4).iloc[i]))
    assert np.isnan(scored.p_value[2]) and "site=3" in err
    drawn = pd.read_csv(io.StringIO(run("sample", "--estimate", "all.json", "--rows", 20)))
    assert list(drawn.site[drawn.a > 25]) == [2] * 20


@pytest.mark.parametrize(
    ("command", "change", "message"),
    [
        ("score rows.csv --out rows.csv", {}, "is an input"),
        ("fill rows.csv --out e.json", {}, "is an input"),
        ("fill rows.csv --drop-missing", {}, "--drop-missing"),
        ("score rows.csv", {"columns": ["a", "b", "z"]}, "no column 'z'"),
        ("score rows.csv", {"covariance": (-np.eye(3)).tolist()}, "not positive definite"),
        ("score rows.csv", {"mean": [0, None, 0]}, "damaged"),
        ("score rows.csv", {"state": {}}, "damaged"),
        ("sample --rows 0", {}, "at least 1"),
        ("sample --rows 1000000000", {}, "past the limit"),
    ],
)
def test_errors_are_one_line(command, change, message, gaussadv):
    Path("e.json").write_text(json.dumps(json.loads(V2.read_text(encoding="utf-8")) | change), encoding="utf-8")
    frame(3, 0).to_csv("rows.csv", index=False)
    status, out, err = gaussadv(*command.split(), "--estimate", "e.json")
    assert status == 1 and out == "" and err.count("\n") == 1 and message in err


@pytest.mark.skipif(sys.platform != "linux", reason="sets Linux resource limits")
def test_two_thousand_columns_never_become_a_matrix():
    frame(20, 1, 2000).to_csv("old.csv", index=False)
    frame(6, 2, 2000).to_csv("new.csv", index=False)
    frame(6, 3, 2000).assign(a=np.nan).to_csv("gaps.csv", index=False)
    program = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30, 2 * 2**30))
from torch_gaussadv import LowRank
from torch_gaussadv.analysis.cli import main
LowRank.dense = None
sys.exit(max(main(command.split()) for command in sys.argv[1:]))
"""
    commands = [
        "estimate new.csv --history old.csv --out e.json",
        "estimate gaps.csv --keep-missing --advice e.json --json",
        "score gaps.csv --estimate e.json",
        "fill gaps.csv --estimate e.json",
        "sample --rows 2 --estimate e.json",
    ]
    result = subprocess.run([sys.executable, "-c", program, *commands], capture_output=True, encoding="utf-8")
    assert result.returncode == 0, result.stderr
    assert "covariance" not in json.loads(Path("e.json").read_text(encoding="utf-8"))
