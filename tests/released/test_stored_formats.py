"""Files that a release wrote open in every later one. Never regenerate a fixture: add one for the new version."""

import copy
import json
import os
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pytest
import torch
from helpers import FIXTURES, eye, normal, seeded, small_groups, zeros
from torch.testing import assert_close

from torch_gaussadv import (
    Estimate,
    GaussAdvWarning,
    GroupEstimates,
    Learner,
    Moments,
    TestAndOptimize,
    advice_free_samples,
)
from torch_gaussadv.analysis.estimate_file import EstimateFile
from torch_gaussadv.common import files
from torch_gaussadv.effects.calibration import Calibration
from torch_gaussadv.predictors import MLPPredictor
from torch_gaussadv.tables import FeatureEncoder
from torch_gaussadv.testers.covariance_bounds import empirical_tv_bound
from torch_gaussadv.training import AdviceModule, Model, StudyConfig, load_study, run_study
from torch_gaussadv.training.evaluation.store import read_step
from torch_gaussadv.training.reports import pages
from torch_gaussadv.training.study import run as study

EXPECTED = json.loads((FIXTURES / "expected-v1.json").read_text(encoding="utf-8"))
READERS = {"model": Model.load, "learner": Learner.load, "estimate": EstimateFile.load, "study": load_study}
READERS["estimate-tensors"] = Estimate.load


def fixture(kind, version=1):
    (path,) = FIXTURES.glob(f"{kind}-v{version}.*")
    return path


def test_every_version_of_every_format_has_a_fixture():
    assert all(
        fixture(kind, version).stat().st_size
        for kind, newest in files.VERSIONS.items()
        for version in range(1, newest + 1)
    )


def test_a_model_gives_the_advice_it_gave():
    model = Model.load(fixture("model"))
    advice = model.advise({"dose": 1.5, "line": "y"})
    assert model.columns == ["a", "b", "c"]
    assert_close(
        [advice.mean.tolist(), advice.covariance.tolist(), [float(x) for x in advice.trust]],
        EXPECTED["model"],
        atol=1e-6,
        rtol=1e-5,
    )


def test_calibrated_models_and_learners_give_what_they_gave():
    expected, rows = json.loads((FIXTURES / "expected-v2.json").read_text(encoding="utf-8")), small_groups(6).rows
    model = Model.load(fixture("model", 2))
    advice = model.advise({"x": 1.0, "y": 0.0})
    assert_close([x.tolist() for x in advice], expected["advice"], atol=1e-6, rtol=1e-6)
    with pytest.warns(GaussAdvWarning, match="too few independent units"):
        interval = TestAndOptimize()(rows[:3], advice).interval(0.8)
    # The estimate is made anew. Each limit stays within a quarter of the width that it had.
    low, high = torch.tensor(expected["interval"])
    assert ((torch.stack(interval) - torch.stack([low, high])).abs() < (high - low) / 4).all()
    assert Calibration.load(fixture("calibration")).errors == advice.errors and model.seen.matches(rows.numpy()).all()
    learner = Learner.load(fixture("learner", 2))
    assert [learner.n_samples, learner.n_next, learner.n_most] == expected["learner"]
    assert learner.estimate().columns == tuple("abcd")


def test_files_with_the_hierarchical_model_give_what_they_gave():
    expected = json.loads((FIXTURES / "expected-v3.json").read_text(encoding="utf-8"))
    module = AdviceModule.load_from_checkpoint(fixture("lightning-checkpoint", 3), weights_only=True)
    advices = {
        "advice": Model.load(fixture("model", 3)).advise({"x": 1.0, "y": 0.0}),
        "calibration": Calibration.load(fixture("calibration", 2))(),
        "checkpoint": module(torch.tensor([1.0, 0]).double()),
    }
    for name, advice in advices.items():
        assert_close([x.tolist() for x in advice], expected[name], atol=1e-6, rtol=1e-6)
    assert advices["calibration"].columns == tuple("abcd")
    interval = EstimateFile.load(fixture("estimate", 3)).estimates[0].interval(0.7)
    assert_close([x.tolist() for x in interval], expected["interval"], atol=1e-6, rtol=1e-6)
    learner = Learner.load(fixture("learner", 3))
    assert [learner.n_samples, learner.n_next, learner.n_most] == expected["learner"]


def test_files_with_scales_give_what_they_gave():
    expected = json.loads((FIXTURES / "expected-v4.json").read_text(encoding="utf-8"))
    model, result = Model.load(fixture("model", 4)), GroupEstimates.load(fixture("estimate", 4))
    rows = pd.DataFrame({"site": ["a", "a", "b"], "level": [0.2, 0.9, -1.1], "conc": float("nan")})
    found = {
        "advice": [x.tolist() for x in model.advise({"depth": 1.0})],
        "on_scales": model.on_scales.advise({"depth": 1.0}).mean.tolist(),
        "frame": result.to_frame(0.7).iloc[:, 2:].to_numpy().tolist(),
        "filled": result.fill(rows).conc.tolist(),
    }
    assert_close(found, expected, atol=1e-6, rtol=1e-6)
    assert model.scales.names == result.scales.names == ["none", "log"]


def test_files_with_a_regression_give_what_they_gave():
    expected = json.loads((FIXTURES / "expected-v5.json").read_text(encoding="utf-8"))
    module = AdviceModule.load_from_checkpoint(fixture("lightning-checkpoint", 4), weights_only=True)
    for advice in (Model.load(fixture("model", 5)).advise({"x": 1.0, "y": 0.0}), module(torch.tensor([1.0, 0]))):
        assert_close([x.tolist() for x in advice], expected, atol=1e-6, rtol=1e-6)


def test_files_with_learned_weights_give_what_they_gave():
    expected = json.loads((FIXTURES / "expected-weights.json").read_text(encoding="utf-8"))
    module = AdviceModule.load_from_checkpoint(fixture("lightning-checkpoint", 6), weights_only=True)
    calibration = Calibration.load(fixture("calibration", 3))
    for advice in (Model.load(fixture("model", 6)).advise({"x": 9.0, "y": 0.0}), module(torch.tensor([9.0, 0]))):
        assert_close([x.tolist() for x in (*advice, *advice.errors.weights)], expected, atol=1e-5, rtol=1e-5)
    assert calibration.errors == Model.load(fixture("model", 6)).predictor.calibration.errors
    assert Learner.load(fixture("learner", 4)).estimate().n_samples == 4


def test_files_with_an_uncertainty_keep_it():
    calibration, learner = Calibration.load(fixture("calibration", 4)), Learner.load(fixture("learner", 5))
    assert_close([float(x) for x in calibration.errors.structure.reliance], [0.6732, 0.1213, 0.1319], atol=1e-4, rtol=0)
    assert_close(learner.estimate().mean.tolist(), [0.3906, 0.399, -0.0153, 1.5855], atol=1e-4, rtol=0)
    assert Calibration.load(fixture("calibration", 3)).errors.structure.reliance is None


def test_a_checkpoint_keeps_its_estimator_and_older_ones_have_the_blend():
    modules = [AdviceModule.load_from_checkpoint(fixture("lightning-checkpoint", v), weights_only=True) for v in (4, 5)]
    older, estimator = (module.estimator for module in modules)
    assert older is None and isinstance(estimator, TestAndOptimize) and estimator.mean_radius.requires_grad
    assert (estimator.method, estimator.solver, estimator.floor, estimator.radius) == ("sdp", "cvxpylayers", 0.25, None)


def test_a_stored_classifier_gives_what_it_gave():
    logits = GroupEstimates.load(fixture("estimate", 5)).classifier.logits(torch.zeros(1, 2))
    assert_close(logits.tolist(), [[-0.3077, -1.3285]], atol=1e-4, rtol=0)


def test_a_stored_mixed_model_gives_what_it_gave():
    result = GroupEstimates.load(fixture("estimate", 6))
    expected = [[0.0404, -0.2978, 0.3865, 0.4026], [1.5499, 0.77, 2.8483, 1.79]]
    assert_close(result.to_frame(0.7).iloc[:2, 4:].to_numpy().tolist(), expected, atol=1e-4, rtol=0)
    assert result.report.filter(like="share of").sum(axis=1).tolist() == pytest.approx([1, 1])


def test_a_stored_estimate_with_subjects_and_packed_numbers_gives_what_it_gave():
    result = GroupEstimates.load(fixture("estimate", 8))
    found = [result.to_frame(0.7).iloc[0, 3:].tolist(), result.difference(1, 0).iloc[0, 1:].tolist()]
    assert_close(found, [[-3.2313, -3.7582, -2.6993, 1.1478], [5.178, 4.1166, 6.2381]], atol=1e-4, rtol=0)
    assert result.classify(result.to_frame().rename(columns={"mean": "x"})[["x"]]).tolist() == [0, 1, 2, 3]


def test_a_saved_estimate_gives_what_it_gave():
    estimate, row = Estimate.load(fixture("estimate-tensors")), torch.linspace(-1, 1, 6)
    found = [estimate.log_prob(row).tolist(), estimate.p_value(row).tolist(), estimate.interval(0.7).low[:, 0].tolist()]
    assert_close(found, [[-8.6554, -8.7597], [0.5242, 0.4639], [-1.0799, 0.3005]], atol=1e-4, rtol=0)
    assert estimate.columns == tuple("abcdeé")


def test_a_saved_estimate_with_shared_eigenvectors_gives_what_it_gave():
    estimate = Estimate.load(fixture("estimate-tensors", 2))
    assert_close(estimate.log_prob(torch.linspace(-1, 1, 64)).tolist(), [-69.8023, -68.4945], atol=1e-3, rtol=0)


def test_the_weights_of_an_ensemble_load_whether_or_not_either_has_a_regression():
    new, features = Model.load(fixture("model", 5)).predictor, torch.tensor([1.0, 0])
    old = copy.deepcopy(new)
    old.regression = None
    assert not torch.allclose(old(features).mean, new(features).mean)
    for source, target in ((old, copy.deepcopy(new)), (new, copy.deepcopy(old))):
        target.load_state_dict(source.state_dict())
        assert_close(tuple(target(features)), tuple(source(features)))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_older_estimates_open_as_results_and_can_be_saved_again(version, tmp_path):
    result = GroupEstimates.load(fixture("estimate", version))
    assert (
        result.to_frame(0.7)["mean"].tolist()
        == json.loads(fixture("estimate", version).read_text(encoding="utf-8"))["mean"]
    )
    result.save(tmp_path / "e.json", 0.7)
    pd.testing.assert_frame_equal(GroupEstimates.load(tmp_path / "e.json").to_frame(0.7), result.to_frame(0.7))


def test_a_learner_resumes_where_it_was():
    learner = Learner.load(fixture("learner"))
    assert [learner.n_samples, learner.n_next, learner.n_most] == EXPECTED["learner"]["counts"]
    assert_close(learner.estimate().mean[0].tolist(), EXPECTED["learner"]["finished_mean"])
    learner.feed(
        torch.randn(2, learner.n_most, learner.dim, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    )
    assert learner.done and (learner.estimate().tv_bound <= 0.3).all()


def test_what_a_stored_learner_has_spent_of_delta_stays_spent():
    learner = Learner.load(fixture("learner"))
    looks, count = learner.schedule.looks, zeros() + learner.schedule.cap
    assert any(look.stop <= learner.n_samples for look in looks) and count > 1.5 * advice_free_samples("joint", 20, 0.3)
    # The tests that are left fail, as the rows that they see are unlike those before.
    while not learner.done:
        elsewhere = normal(2, 20, seed=learner.n_samples)
        learner.feed(Moments.simulate(learner.n_next, elsewhere, eye(20), generator=seeded()))
    left = 0.05 - sum(look.delta for look in looks)
    assert_close(learner.estimate().tv_bound[1], empirical_tv_bound(count - 1, count, 20, left), atol=1e-5, rtol=0)


def test_an_estimate_and_results_open(tmp_path, monkeypatch):
    stored = EstimateFile.load(fixture("estimate"))
    assert stored.advice.mean.tolist() == EXPECTED["estimate"] and stored.content["columns"] == ["a", "b", "c"]
    assert files.load_json(fixture("demo"), "demo")["synthetic"][0]["sweep"] == "train_size"
    results = load_study(fixture("study"))
    (tmp_path / "jobs").mkdir()
    shutil.copy(fixture("study-job"), tmp_path / "jobs/mean-dense-0.json")
    monkeypatch.setattr(study, "run_job", lambda *_: pytest.fail("the stored job was not used"))
    again = run_study(StudyConfig(**results["config"]), tmp_path, progress=False)
    assert again["points"][0]["needed"][0] == pytest.approx(results["points"][0]["needed"][0])


def test_a_study_of_several_methods_is_reported_and_resumes_with_a_job_of_each_version(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "render", lambda _: b"")
    results = load_study(fixture("study", 3))
    pages.write_report(results, tmp_path)
    assert "by the LASSO" in (tmp_path / "report.html").read_text(encoding="utf-8")
    (tmp_path / "jobs").mkdir()
    shutil.copy(fixture("study-job"), tmp_path / "jobs/mean-dense-0.json")
    shutil.copy(fixture("study-job", 2), tmp_path / "jobs/mean-dense-0-lasso.json")
    monkeypatch.setattr(study, "run_job", lambda *_: pytest.fail("the stored job was not used"))
    again = run_study(StudyConfig(**results["config"]), tmp_path, progress=False)
    assert [x["needed"] for x in again["points"]] == [pytest.approx(x["needed"]) for x in results["points"]]


def test_table_studies_of_each_version_are_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "render", lambda _: b"")
    for path in (FIXTURES / "study-of-table-v1.json", fixture("study", 2)):
        results = load_study(path)
        pages.write_report(results, tmp_path)
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        for source in results["sources"]:
            assert "{}</td><td>{:.1f} [{:.1f}, ".format(source["name"], *source["rows_needed"]) in page
    step, _ = read_step(fixture("study-step"))
    assert step.tensors["likelihood"].shape == (results["test_groups"], len(results["sizes"]))
    assert files.load_json(fixture("demo", 2), "demo")["real"]["learned advice"]["mean"]["verdict"]


@pytest.mark.parametrize("kind", READERS)
def test_truncated_newer_and_foreign_files_get_a_clear_message(kind, tmp_path):
    content, path = fixture(kind).read_bytes(), tmp_path / "file"
    for size in (0, 5, len(content) // 2, len(content) - 3):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match="truncated"):
            READERS[kind](path)
    path.write_bytes(content.replace(b'version\\": 1', b'version\\": 9').replace(b'version": 1', b'version": 9'))
    with pytest.raises(ValueError, match="version 9.*upgrade"):
        READERS[kind](path)
    torch.save({"weights": torch.zeros(1)}, path)
    for other in (path, fixture("demo"), fixture("learner" if kind == "model" else "model")):
        with pytest.raises(ValueError, match=f"not a torch_gaussadv {kind}"):
            READERS[kind](other)


def test_a_model_round_trips_and_a_custom_predictor_is_refused(tmp_path):
    model = Model(MLPPredictor(1, 2, covariance="low_rank", seed=3), ["a", "b"], FeatureEncoder({"x": None}))
    model.predictor.output.weight.data.fill_(0.1)
    model.save(tmp_path / "m")
    assert_close(Model.load(tmp_path / "m").advise({"x": 2}), model.advise({"x": 2}))
    with pytest.raises(ValueError, match="holds no code"):
        Model(torch.nn.Linear(1, 1), ["a"], model.encoder).save(tmp_path / "m")


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "f").write_text("old", encoding="utf-8")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space.*/f'"):
        files.write_atomically(tmp_path / "f", "new")
    assert [(path.name, path.read_text(encoding="utf-8")) for path in tmp_path.iterdir()] == [("f", "old")]


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGKILL")
def test_a_killed_write_leaves_the_old_file_whole(tmp_path):
    (tmp_path / "f").write_text("old", encoding="utf-8")
    program = """
import os, sys
from torch_gaussadv.common.files import write_atomically
os.fsync = lambda _: os.kill(os.getpid(), 9)
write_atomically(sys.argv[1], "new")
"""
    assert subprocess.run([sys.executable, "-c", program, tmp_path / "f"]).returncode == -signal.SIGKILL
    assert (tmp_path / "f").read_text(encoding="utf-8") == "old"
