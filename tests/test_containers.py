"""Estimates and advice in torch's and Lightning's own machinery."""

import copy
import pickle

import lightning
import pytest
import torch
from helpers import KINDS, assert_same, eye, normal, problem, standard, zeros
from lightning.fabric import Fabric
from lightning.fabric.utilities import move_data_to_device
from lightning_utilities import apply_to_collection
from torch.nn.parallel import scatter_gather
from torch.testing import assert_close
from torch.utils import _pytree as pytree
from torch.utils.data import DataLoader, default_collate, default_convert

from torch_gaussadv import Advice, GaussAdvWarning, LowRank, TestAndOptimize, TestAndOptimizeMean, Trust, TrustedAdvice
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.training.fitting.trainer import quiet_lightning

TRUST = Trust(torch.tensor([1.0, 30.0, 300.0]).double(), torch.tensor([5.0, 50.0, 500.0]).double(), 0.5)
ROWS, PLAIN = problem(3, n=6)
TRUSTED = TrustedAdvice(*PLAIN, TRUST, uncertainty=normal(3, 4).exp())
SAME = {
    "tree_map": lambda x: pytree.tree_map(torch.clone, x),
    "apply_to_collection": lambda x: apply_to_collection(x, torch.Tensor, torch.clone),
    "move": lambda x: move_data_to_device(x, torch.device("cpu")),
    "to and detach": lambda x: x.to("cpu", torch.float64).detach(),
    "pickle": lambda x: pickle.loads(pickle.dumps(x)),
    "deepcopy": copy.deepcopy,
    "split and collate": lambda x: default_collate([pytree.tree_map(lambda t, i=i: t[i], x) for i in range(3)]),
}


@pytest.mark.parametrize("way", SAME)
def test_advice_gives_the_same_estimate_afterwards(way):
    expected = TestAndOptimize()(ROWS, TRUSTED)
    assert not torch.allclose(expected.mean, TestAndOptimize()(ROWS, PLAIN).mean)
    assert_same(TestAndOptimize()(ROWS, SAME[way](TRUSTED)), expected)
    assert_close(SAME[way](Advice(PLAIN.mean)), Advice(PLAIN.mean))
    stated = TrustedAdvice(*PLAIN, uncertainty=LowRank(normal(3, 4, 2), TRUSTED.uncertainty))
    assert_same(TestAndOptimize()(ROWS, SAME[way](stated)), TestAndOptimize()(ROWS, stated))


@pytest.mark.parametrize("way", SAME)
@pytest.mark.parametrize("module", [TestAndOptimize(), TestAndOptimizeMean(), TestAndOptimizeMean(covariance=eye(4))])
def test_an_estimate_is_the_same_afterwards(module, way):
    estimate = module(ROWS, TRUSTED)
    assert_same(SAME[way](estimate), estimate)


@pytest.mark.parametrize(
    "arguments", [("meta",), (torch.float32, True), ("meta", torch.half, True), (torch.ones(1, device="meta"), True)]
)
def test_to_reads_its_arguments_as_a_tensor_does(arguments):
    moved, expected = PLAIN.to(*arguments).mean, PLAIN.mean.to(*arguments)
    assert (moved.device, moved.dtype) == (expected.device, expected.dtype)


def test_every_tensor_is_reached():
    for change in (lambda x: pytree.tree_map(torch.neg, x), lambda x: apply_to_collection(x, torch.Tensor, torch.neg)):
        mean, covariance = advice = change(TRUSTED)
        assert_close([mean, covariance, advice[0], advice.trust.mean], [-x for x in (*PLAIN, PLAIN.mean, TRUST.mean)])
        estimate = TestAndOptimize()(ROWS, PLAIN)
        assert_close(change(estimate).covariance, -estimate.covariance)
    single = estimate.to(torch.float32)
    assert single.covariance.dtype == single.tv_bound.dtype == torch.float32 and single.rank.dtype == torch.long
    assert {x.device.type for x in pytree.tree_leaves(estimate.to("meta"))} == {"meta"}
    assert not TestAndOptimize()(ROWS.clone().requires_grad_(), PLAIN).detach().covariance.requires_grad


def test_advice_is_still_a_named_tuple():
    assert isinstance(TRUSTED, tuple) and len(TRUSTED) == 2 and list(PLAIN._asdict()) == list(Advice._fields)
    changed = TRUSTED._replace(mean=zeros(4))
    assert changed.trust is TRUST and changed[0].shape == (4,) and type(PLAIN._replace(mean=zeros(4))) is Advice


def test_numbers_that_differ_are_stacked_and_parts_that_differ_are_refused():
    one, two = (TrustedAdvice(zeros(2), eye(2), Trust(worth, 1.0)) for worth in (1, 2.5))
    assert default_collate([one, two]).trust.mean.tolist() == [1, 2.5]
    for other in (standard(2), TrustedAdvice(zeros(2), None, one.trust)):
        with pytest.raises(ValueError, match="cannot stack"):
            default_collate([one, other])


def test_where_torch_rebuilds_a_tuple_the_loss_is_not_silent():
    with pytest.warns(GaussAdvWarning, match="lost"):
        default_convert(TRUSTED)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("index", [1, (1, 2), (..., 0), slice(1), torch.tensor([False, True]), ([1, 0], None)])
def test_indexing_selects_problems(kind, index):
    rows, advice = problem(2, 3)
    flat = torch.arange(6).view(2, 3)[index]
    expected = estimator_for(kind)(rows.flatten(0, 1)[flat], advice.map(lambda x: x.flatten(0, 1)[flat]))
    assert_same(estimator_for(kind)(rows, advice)[index], expected)


def test_estimates_of_different_rank_are_stacked_and_gathered(monkeypatch):
    rows = normal(2, 40, 3)
    rows[1, :, 2] = rows[1, :, 0]
    whole = TestAndOptimize()(rows, standard(3))
    assert_same(default_collate([TestAndOptimize()(x, standard(3)) for x in rows]), whole)
    monkeypatch.setattr(scatter_gather.Gather, "apply", lambda _, dim, *parts: torch.cat(parts, dim))
    gathered = scatter_gather.gather([TestAndOptimize()(x[None], standard(3)) for x in rows], "cpu")
    assert_same(gathered, whole)
    assert_close(gathered[1].subspace(), whole.subspace()[1])
    with pytest.raises(IndexError, match="one problem"):
        whole[0][0]


class Estimating(lightning.LightningModule):
    def forward(self, rows, advice):
        return TestAndOptimize()(rows, advice), advice

    def predict_step(self, batch):
        return self(*batch)


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_lightning_and_fabric_lose_nothing(precision):
    items = [(ROWS[i], TRUSTED.map(lambda x, i=i: x[i])) for i in range(3)]
    options = {"accelerator": "cpu", "precision": precision}
    with quiet_lightning():
        trainer = lightning.Trainer(logger=False, enable_progress_bar=False, **options)
        results = [
            *trainer.predict(Estimating(), DataLoader(items, 3)),
            Fabric(**options).setup(Estimating())(ROWS, TRUSTED),
        ]
    for estimate, advice in results:
        assert_same(estimate, TestAndOptimize()(ROWS, TRUSTED), check_dtype=False, atol=1e-5, rtol=1e-5)
        assert_close(advice.trust.mean, TRUST.mean, check_dtype=False)
