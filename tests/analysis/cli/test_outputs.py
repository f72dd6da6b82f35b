"""What the commands write is what its name says, and can be read again."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
from helpers import FIXTURES

from torch_gaussadv import Estimate, Learner
from torch_gaussadv.analysis import estimate_groups
from torch_gaussadv.common import files
from torch_gaussadv.common.buffers import columns_as_buffer
from torch_gaussadv.effects.calibration import Calibration
from torch_gaussadv.tables import read_table
from torch_gaussadv.training import Model

pytestmark = pytest.mark.filterwarnings("ignore::torch_gaussadv.GaussAdvWarning")

COLUMNS = ["=x", "'-y"]


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(labels):
    owner = np.arange(len(labels)).repeat(3)
    values = np.random.default_rng(0).normal(size=(len(owner), 2)) + 10 * owner[:, None]
    return pd.DataFrame(values, columns=COLUMNS).assign(**{"@g": np.array(labels)[owner]})


@pytest.mark.parametrize(
    "labels",
    [["+2C", "'+2C", "''+2C"], ["'t Zand", "-a", "-5"], ["001", "1", "1E2"], ["0|1", "1|1", "0;2"], ['a,"b"', "c\nd"]],
    ids=" ".join,
)
def test_every_output_is_read_back_with_its_groups_and_names(labels, gaussadv):
    rows(labels).to_parquet("t.parquet")
    commands = {
        "means.tsv": "estimate t.parquet --by @g --out e.json --csv",
        "drawn.csv": "sample --rows 3 --estimate e.json --out",
        "filled.tsv": "fill drawn.csv --estimate e.json --out",
        "scored.csv": "score filled.tsv --estimate e.json --out",
    }
    for name, command in commands.items():
        status, _, err = gaussadv(*command.split(), name)
        assert status == 0 and "no estimate" not in err, err
        table = read_table(name)
        assert list(dict.fromkeys(table.labels("@g"))) == labels
        assert (table.names[1:3] if name != "means.tsv" else table.labels("column")[:2].tolist()) == COLUMNS
        with open(name, encoding="utf-8", newline="") as file:
            cells = list(csv.reader(file, delimiter="\t" if name.endswith(".tsv") else ","))
        assert {len(row) for row in cells} == {len(table.names)}
        assert not any(cell.startswith(("=", "@", "+")) for row in cells for cell in row)
    assert np.isfinite(table.numbers(["log_prob"])).all()


def test_other_programs_keep_their_apostrophes():
    rows(["+2C", "'+2C"]).to_csv("t.csv", index=False)
    assert read_table("t.csv").names[:2] == COLUMNS
    assert set(read_table("t.csv").labels("@g")) == {"+2C", "'+2C"}


def test_an_output_is_understood_after_pandas_has_read_it(gaussadv):
    (result := estimate_groups(rows(["+2C", "+4C"]), "@g")).save("e.json")
    gaussadv("sample", "--rows", 2, "--estimate", "e.json", "--out", "drawn.csv")
    np.testing.assert_allclose(result.score(pd.read_csv("drawn.csv")).log_prob, result.score("drawn.csv").log_prob)


@pytest.mark.parametrize(
    "command",
    [
        "score absent.csv --estimate absent.json --out res.h5ad",
        "fill absent.csv --estimate absent.json --csv res.XLSX",
        "sample --rows 2 --estimate absent.json --out res.csv.gz",
        "estimate absent.csv --out res.csv",
        "estimate absent.csv --csv res.xlsx",
        "estimate absent.csv --covariance-csv res.npy",
        "estimate absent.csv --correlation-csv res.json",
        "estimate absent.csv --by g --marginal-by g --marginal-csv res.parquet",
        "estimate absent.csv --by g --contrasts-csv res.png",
    ],
)
def test_an_ending_of_another_format_is_refused_before_anything_is_read(command, gaussadv):
    status, _, err = gaussadv(*command.split())
    assert status == 1 and f"cannot write {command.split()[-1]}" in err and not list(Path().iterdir())


@pytest.mark.parametrize(
    ("kind", "name"),
    [(Model, "model-v7"), (Calibration, "calibration-v4"), (Learner, "learner-v5"), (Estimate, "estimate-tensors-v2")],
)
@pytest.mark.parametrize("share", [0.1, 0.5, 0.99])
def test_a_file_whose_end_is_zeroed_is_named(kind, name, share):
    kind.load(FIXTURES / f"{name}.safetensors").save("own")
    content = Path("own").read_bytes()
    kind.load("own")
    Path("own").write_bytes(content[: -int(share * len(content))].ljust(len(content), b"\0"))
    with pytest.raises(ValueError, match="own is truncated, damaged"):
        kind.load("own")


def test_so_is_one_without_a_checksum_whose_names_are_zeroed():
    header, tensors = files.load_tensors(FIXTURES / "model-v7.safetensors", "model")
    tensors["calibration.names"] = columns_as_buffer(("a", "b"))["names"]
    tensors["calibration.names"][-4:] = 0
    Path("old").write_bytes(safetensors.torch.save(tensors, {"header": json.dumps(header)}))
    with pytest.raises(ValueError, match="old is truncated, damaged.*names"):
        Model.load("old")
