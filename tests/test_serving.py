"""Estimates and classes as modules of buffers and as files."""

import functools
import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from helpers import FIXTURES, calibration_for, normal, problem, standard, zeros
from scipy import spatial, stats
from torch import nn
from torch.testing import assert_close
from torch.utils import _pytree as pytree

from torch_gaussadv import (
    Advice,
    Basis,
    ClassScorer,
    Estimate,
    FewShotClassifier,
    GroupEstimates,
    LowRank,
    Scorer,
    TestAndOptimize,
    TestAndOptimizeMean,
)
from torch_gaussadv.sklearn import AdvisedClassifier

WIDE = 64
FITS = {
    "diagonal": lambda: TestAndOptimizeMean()(normal(2, 3, 5, 2).float(), zeros(2)),
    "many rows": lambda: TestAndOptimize()(*problem(n=40)),
    "held out": lambda: TestAndOptimize()(*problem(3, n=12, dim=6)),
    "low rank": lambda: TestAndOptimize()(
        normal(2, 6, WIDE), Advice(zeros(WIDE), LowRank(normal(WIDE, 2), zeros(WIDE) + 1))
    ),
    "wide": lambda: TestAndOptimize()(normal(2, 6, WIDE), problem(dim=WIDE)[1]),
    "calibrated": lambda: TestAndOptimize()(normal(2, 8, 6).float(), calibration_for()(standard(6))),
}


@functools.cache
def fitted(name):
    estimate = FITS[name]()
    return replace(estimate, columns=tuple(f"é{i}" for i in range(estimate.mean.shape[-1])))


@functools.cache
def classes(dim=6):
    return FewShotClassifier().fit(normal(2, 9, dim).float(), torch.arange(9) % 3, n_classes=4)


def new_rows(count, dim, gaps=False):
    rows = normal(count, dim, seed=count)
    if gaps:
        rows[rows > 0.5] = math.nan
        rows[3:4] = math.nan
    return rows


def answers(estimate, rows):
    return {"log_prob": estimate.log_prob(rows), "p_value": estimate.p_value(rows), "filled": estimate.fill(rows)}


def reloaded(module, empty):
    """Inside another module, and through a file that holds nothing but tensors."""
    stored = safetensors.torch.save(nn.Sequential(module).state_dict())
    nn.Sequential(empty).load_state_dict(safetensors.torch.load(stored))
    return empty


def exported(module, example):
    program = torch.export.export(module, (example,), dynamic_shapes=({0: torch.export.Dim("rows")},))
    assert all(
        str(node.target).startswith(("aten.", "<built-in")) for node in program.graph.nodes if callable(node.target)
    )
    return program.module()


def compiled(module, _):
    torch.compiler.reset()
    return torch.compile(module, fullgraph=True, backend="aot_eager")


def test_the_fits_have_every_form_and_basis():
    forms = {type(fitted(name).gaussian.covariance).__name__ for name in FITS}
    assert forms == {"Diagonal", "Full", "LowRank", "Updated"}
    assert {int(fitted(name).basis.max()) for name in FITS} == set(Basis)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", FITS)
def test_a_scorer_answers_as_its_estimate_and_so_does_its_state_dict(name, gaps):
    estimate = fitted(name)
    scorer, rows = Scorer(estimate, allow_missing=gaps), new_rows(7, len(estimate.columns), gaps)
    expected = answers(estimate, rows)
    assert_close([scorer(rows), answers(scorer, rows)], [expected, expected])
    assert_close(scorer(rows[0]), answers(estimate, rows[0]))
    frame = pd.DataFrame(rows.numpy(), columns=estimate.columns).iloc[:, ::-1]
    for copy in (reloaded(scorer, Scorer(allow_missing=gaps)), pickle.loads(pickle.dumps(scorer))):
        assert_close(copy(frame), answers(estimate, frame))


@pytest.mark.parametrize(
    ("record", "name", "gaps", "counts"),
    [
        (exported, "held out", True, (0, 1, 40)),
        (compiled, "low rank", True, (7,)),
        (compiled, "calibrated", False, (7,)),
    ],
)
def test_a_graph_of_a_scorer_answers_for_other_rows_and_refuses_bad_ones(record, name, gaps, counts):
    estimate = fitted(name)
    dim = len(estimate.columns)
    graph = record(Scorer(estimate, allow_missing=gaps), new_rows(5, dim))
    for count in counts:
        rows = new_rows(count, dim, gaps)
        assert_close(graph(rows), answers(estimate, rows))
    rows[0, 0] = math.inf if gaps else math.nan
    with pytest.raises(RuntimeError, match="rows must be finite"):
        graph(rows)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_keeps_neither_the_p_values_nor_the_gaps_of_its_example():
    estimate, rows = fitted("held out"), new_rows(7, 6, gaps=True)
    assert_close(torch.jit.trace(estimate.p_value, new_rows(5, 6))(rows), estimate.p_value(rows))
    # A trace drops the check that would refuse them.
    scores = torch.jit.trace(Scorer(estimate), new_rows(5, 6), strict=False)(rows[:3])
    assert all(x.isnan().any(-1).all() for x in scores.values())


def test_a_scorer_follows_casts_and_keeps_gradients_for_its_rows_alone():
    samples, advice = problem(n=12)
    estimate, rows = TestAndOptimize()(samples.requires_grad_(), advice), new_rows(3, 4).requires_grad_()
    scorer, mean, covariance = Scorer(estimate), estimate.mean.detach(), estimate.covariance.detach()
    scores = scorer(rows)
    assert_close(
        scores["log_prob"].tolist(), stats.multivariate_normal(mean, covariance).logpdf(rows.detach()).tolist()
    )
    scores["log_prob"].sum().backward()
    assert_close(rows.grad, (mean - rows) @ covariance.inverse())
    assert samples.grad is None and not scores["p_value"].requires_grad
    with torch.autocast("cpu"):
        assert_close(scorer.float()(rows.float()), {name: x.float() for name, x in scores.items()})


@pytest.mark.parametrize("dim", [6, WIDE])
def test_a_class_scorer_answers_as_its_classes_and_so_does_its_state_dict(dim):
    rows = new_rows(7, dim).float()
    for scorer in (ClassScorer(classes(dim)), reloaded(ClassScorer(classes(dim)), ClassScorer())):
        assert_close(scorer.logits(rows), classes(dim).logits(rows))
        assert_close(scorer.p_value(rows), classes(dim).p_value(rows))


def test_a_class_scorer_compiles_whole():
    graph, rows = compiled(ClassScorer(classes()), None), new_rows(7, 6)
    assert_close(graph(rows), {"logits": classes().logits(rows), "p_value": classes().p_value(rows)})


def test_the_scikit_learn_classifier_is_served_with_its_priors():
    classifier = AdvisedClassifier(priors={"a": 1, "b": 9}).fit(normal(6, 3).numpy(), list("aabbab"))
    rows = new_rows(7, 3)
    np.testing.assert_allclose(classifier.class_scorer().logits(rows), classifier.predict_log_proba(rows.numpy()))


def test_the_groups_of_a_table_are_exported_with_their_scales():
    result = GroupEstimates.load(FIXTURES / "estimate-v4.json")
    assert result.scales.names == ["none", "log"]
    table = result.sample(6)[result.columns]
    rows = torch.tensor(table.to_numpy())
    graph = exported(result.class_scorer(), rows[:5])
    assert_close(graph(rows)["logits"], result.classifier.logits(result.scales.apply(rows)))
    assert result.groups.site[graph(rows)["logits"].argmax(-1).numpy()].tolist() == result.classify(table).tolist()
    with pytest.raises(RuntimeError, match="queries must be finite"):
        graph(rows * math.nan)


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: Scorer(fitted("held out"))(new_rows(5, 6, gaps=True)), ValueError, "NaN at index.*allow_missing"),
        (lambda: Scorer(fitted("held out"))(new_rows(5, 1)), ValueError, "do not fit"),
        (lambda: Scorer()(new_rows(5, 6)), ValueError, "empty"),
        (lambda: Scorer(classes()), TypeError, "Estimate, not Classes"),
        (lambda: ClassScorer(classes(), priors=[1, 2]), ValueError, "each of the 4 classes"),
        (lambda: ClassScorer(classes(), priors=[1, 2, 0, 1]), ValueError, "positive"),
        (lambda: reloaded(ClassScorer(classes()), Scorer()), RuntimeError, "Unexpected key"),
    ],
)
def test_mistakes_are_named(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


@pytest.mark.parametrize("name", FITS)
def test_an_estimate_is_saved_whole(name, tmp_path):
    fitted(name).save(tmp_path / "estimate")
    (leaves, layout), (expected, expected_layout) = map(
        pytree.tree_flatten, (Estimate.load(tmp_path / "estimate"), fitted(name))
    )
    assert layout == expected_layout
    assert_close(leaves, expected, atol=0, rtol=0)


def test_what_a_batch_shares_is_saved_and_served_once(tmp_path):
    fitted("wide").save(tmp_path / "estimate")
    two_matrices = 2 * WIDE**2 * 8
    assert (tmp_path / "estimate").stat().st_size < two_matrices
    assert Scorer(fitted("wide")).state_dict()["covariance/base/vectors"].shape == (1, WIDE, WIDE)


@pytest.mark.parametrize("floor", [0.0, 0.3])
@pytest.mark.parametrize("name", FITS)
def test_the_mahalanobis_distance_is_scipys(name, floor):
    estimate = fitted(name)
    dim, first = estimate.mean.shape[-1], (0,) * (estimate.mean.ndim - 1)
    rows, scorer = new_rows(4, dim), Scorer(allow_missing=True)
    rows[0, 0] = math.nan
    scorer.load_state_dict(Scorer(estimate, allow_missing=True, floor=floor).state_dict())
    mean, matrix = estimate.mean[first].numpy(), estimate.covariance[first].numpy() + floor * np.eye(dim)
    expected = [
        spatial.distance.mahalanobis(row[seen], mean[seen], np.linalg.inv(matrix[seen][:, seen]))
        for row, seen in zip(rows.numpy(), ~rows.isnan().numpy(), strict=True)
    ]
    for found in (estimate.mahalanobis(rows, floor=floor), scorer.mahalanobis(rows), scorer(rows)["mahalanobis"]):
        np.testing.assert_allclose(found[first], expected, rtol=1e-4)


def test_a_floor_changes_only_the_distance_and_is_exported():
    estimate, rows = fitted("many rows"), new_rows(5, 4)
    found = torch.export.export(Scorer(estimate, floor=0.3), (rows,)).module()(rows)
    assert_close(found, Scorer(estimate)(rows) | {"mahalanobis": estimate.mahalanobis(rows, floor=0.3)})
    for floor in (-1, torch.ones(4)):
        with pytest.raises(ValueError, match="floor must be"):
            Scorer(estimate, floor=floor)
