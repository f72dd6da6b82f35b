"""A calibration pays or does nothing: on skewed and counted columns, from small groups, and with names."""

import copy
import functools
import io
import math
import pickle

import pandas as pd
import pytest
import torch
from helpers import assert_same, calibration_for, eye, normal, related_groups, seeded, zeros
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from torch.testing import assert_close
from tqdm.auto import tqdm

from torch_gaussadv import Advice, GaussAdvWarning, Moments, TestAndOptimize, TestAndOptimizeMean, Trust
from torch_gaussadv.effects import covariance as calibrated_covariance
from torch_gaussadv.effects import mean as calibrated_mean
from torch_gaussadv.effects.fitting import run, tuning
from torch_gaussadv.effects.fitting.spreads import learn_spreads
from torch_gaussadv.effects.model import Spreads, Weights
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.predictors import Calibration, MLPPredictor
from torch_gaussadv.tables import FeatureEncoder
from torch_gaussadv.training import Groups, Model, calibrate, compare, cross_estimate

JOINT = TestAndOptimize(validate=False)
NAMES = ["pH", "size", "count", "dose"]


def ordinary(n_groups, n, seed):
    """Rows, their true means and their variances: two normal columns, sizes over six decades, and mostly zeros."""
    level, z = normal(n_groups, 1, 4, seed=seed), normal(n_groups, n, 4, seed=seed + 1)
    size, rate = (2.5 * level[..., 1]).exp(), (level[..., 2] - 1.5).exp()
    counts = torch.poisson(rate.expand(-1, n), generator=seeded(seed))
    rows = torch.stack(
        [level[..., 0] + z[..., 0], size * (0.5 * z[..., 1]).exp(), counts, level[..., 3] + z[..., 3]], -1
    )
    grown, ones = size * math.exp(0.125), torch.ones_like(size)
    mean = torch.cat([level[..., 0], grown, rate, level[..., 3]], -1)
    return rows, mean, torch.cat([ones, grown.square() * math.expm1(0.25), rate, ones], -1)


@functools.cache
def ordinary_calibration():
    return calibrate([pd.DataFrame(x.numpy(), columns=NAMES) for x in ordinary(120, 24, seed=0)[0]])


def covers(estimate, mean):
    low, high = estimate.interval(0.9)
    return ((low <= mean) & (mean <= high)).double()


def t_covers(rows, mean):
    n = rows.shape[1]
    return ((rows.mean(1) - mean).abs() <= stats.t.ppf(0.95, n - 1) * rows.std(1) / math.sqrt(n)).double()


@pytest.mark.parametrize("n", [1, 2, 3, 5, 10, 20])
def test_no_column_is_harmed_and_each_is_covered(n):
    rows, mean, variance = ordinary(3000, n, seed=10)
    estimate = JOINT(rows, ordinary_calibration()())
    ours, plain = (((x - mean).square() / variance).mean(0).sqrt() for x in (estimate.mean, rows.mean(1)))
    assert (ours < 1.1 * plain).all()
    assert (covers(estimate, mean).mean(0) > 0.85).all()
    assert (covers(estimate, mean).mean(0)[[0, 3]] < 0.95).all()
    if n == 1:
        # Shrinking half-way, as is best for the normal columns, leaves 0.71.
        assert (ours / plain)[[0, 3]].max() < 0.8


def test_more_rows_predict_better():
    rows = ordinary(1500, 60, seed=20)[0]
    scores = [
        JOINT(rows[:, :n], ordinary_calibration()()).log_prob(rows[:, 20:]).mean(-1) for n in (1, 2, 3, 5, 10, 20)
    ]
    steps = torch.stack(scores).diff(dim=0)
    assert (steps.mean(-1) > -2 * steps.std(-1) / math.sqrt(len(rows))).all() and (steps.median(-1).values > 0).all()


def test_the_report_says_what_new_groups_then_show():
    report = ordinary_calibration().report.set_index(["n", "column"])
    assert list(report.loc[2].index) == NAMES
    rows, mean, variance = ordinary(3000, 2, seed=30)
    estimate = JOINT(rows, ordinary_calibration()())
    ours, plain = (((x - mean).square() / variance).mean(0).sqrt() for x in (estimate.mean, rows.mean(1)))
    # 120 groups give an error to about 0.04, and a coverage to about 0.02.
    assert report.loc[2, "error"].tolist() == pytest.approx((ours / plain).tolist(), abs=0.12)
    assert report.loc[2, "coverage"].tolist() == pytest.approx(covers(estimate, mean).mean(0).tolist(), abs=0.06)


@pytest.mark.parametrize(("n_groups", "sizes"), [(10, [2]), (30, [1, 2, 5]), (150, [3]), (60, [1, 1, 1, 4])])
def test_small_groups_give_intervals_that_cover(n_groups, sizes):
    hits = []
    for seed in range(max(60 // n_groups, 1)):
        rows = related_groups(n_groups, size=5, seed=10 * seed)[0]
        calibration = calibrate([x[: sizes[g % len(sizes)]] for g, x in enumerate(rows)], effort=0.5)
        new, _, truth = related_groups(500, size=sizes[-1], seed=1000 + seed)
        hits.append(covers(JOINT(new, calibration()), truth.mean))
    assert torch.cat(hits).mean() > 0.87


def test_cross_estimates_are_as_good_as_the_true_random_effects_model():
    mean = normal(150, 3) @ torch.tensor([[1, 1, 0], [0, 0.5, 0.5], [0, 0, 0.3]]).double()
    rows = [mean[g] + normal(1 + g % 4, 3, seed=g + 1) for g in range(150)]
    estimate = cross_estimate(rows, n_folds=5)
    between, sizes = mean.T.cov(), torch.tensor([len(x) for x in rows])
    plain = torch.stack([x.mean(0) for x in rows])
    best = (between @ torch.linalg.solve(between + torch.eye(3) / sizes[:, None, None], plain[..., None]))[..., 0]
    assert (estimate.mean - mean).norm() < 1.05 * (best - mean).norm()
    assert covers(estimate, mean).mean() > 0.87 and estimate.n_samples.tolist() == sizes.tolist()


@pytest.mark.parametrize("dim", [70, 260])
def test_wide_groups_of_unequal_size_make_one_cross_estimate(dim, monkeypatch):
    monkeypatch.setattr(tuning, "_MOST_STEPS", 0)
    rows = [normal(n, dim, seed=g) + normal(1, dim, seed=g + 9) for g, n in enumerate([2, 2, 2, 2, 3, 3, 3, 5])]
    estimate = cross_estimate(rows, n_folds=2, effort=0.1)
    held = Groups.from_list(rows).folds(2)
    others = next(mask for mask in held if not mask[0])
    alone = JOINT(rows[0], calibrate([x for x, own in zip(rows, others, strict=True) if own], effort=0.1)())
    assert estimate.gaussian.covariance.is_wide
    assert_same(estimate[0], alone)


def test_a_cross_estimate_has_seen_no_other_rows_of_its_unit():
    groups = Groups.from_list(list(related_groups(12, dim=2, size=3)[0]), units=torch.arange(12) // 2)
    changed = copy.deepcopy(groups)
    changed.rows[3:6] += 5
    first, second = (cross_estimate(x, n_folds=3, effort=0.1) for x in (groups, changed))
    assert_same(first[0], second[0])
    assert not torch.allclose(first.mean[2:], second.mean[2:])


@pytest.mark.parametrize("n", [100, 512, 513, 2000])
def test_many_skewed_rows_are_covered_as_by_the_t_interval(n):
    calibration = lognormal_calibration()
    level = 0.3 * normal(600, 1, 2, seed=2)
    rows, mean = (level + normal(600, n, 2, seed=3)).exp(), (level[:, 0] + 0.5).exp()
    difference = covers(JOINT(rows, calibration()), mean) - t_covers(rows, mean)
    assert difference.mean() > -3 * difference.std() / math.sqrt(difference.numel())


@functools.cache
def lognormal_calibration():
    return calibrate((0.3 * normal(40, 1, 2) + normal(40, 80, 2, seed=1)).exp(), effort=0.5)


@pytest.mark.parametrize("module", [TestAndOptimize, TestAndOptimizeMean])
@pytest.mark.parametrize("missing", [slice(None), slice(1, None)], ids=["never seen", "seen once"])
def test_a_column_with_gaps_is_covered(module, missing):
    rows, advice, truth = related_groups(1000, size=6, seed=50)
    rows[:, missing, 2] = math.nan
    options = {"covariance": truth.covariance} if module is TestAndOptimizeMean else {}
    estimate = module(allow_missing=True, **options)(rows, calibration_for()(advice))
    coverage = covers(estimate, truth.mean).mean(0)
    assert coverage.min() > 0.85
    if missing == slice(None):
        assert coverage[2] < 0.98


@pytest.mark.parametrize(("shift", "scale"), [(50, 1), (50, 10), (0, 10), (1000, 100)])
def test_a_far_group_is_covered_as_by_the_t_interval(shift, scale):
    rows, advice, truth = related_groups(1000, size=3, seed=60)
    rows = truth.mean[:, None] + shift + scale * (rows - truth.mean[:, None])
    assert covers(JOINT(rows, calibration_for()(advice)), truth.mean + shift).mean() > 0.87


@pytest.mark.parametrize(("n", "shift"), [(1, [4, 4, 4, 4]), (3, [3, 0, 0, 0]), (2, [2, 2, 2, 2])])
def test_a_group_well_outside_close_ones_is_mostly_covered(n, shift):
    mean = 0.3 * normal(1000, 4, seed=2) + torch.tensor(shift)
    assert covers(JOINT(mean[:, None] + normal(1000, n, 4, seed=3), close_calibration()()), mean).mean(0).min() > 0.75


@functools.cache
def close_calibration():
    return calibrate(0.3 * normal(50, 1, 4) + normal(50, 12, 4, seed=1), effort=0.5)


def test_groups_that_lack_a_rare_column_are_left_out_with_a_warning():
    rows = 3 * normal(50, 1, 4) + normal(50, 12, 4, seed=1)
    rows[:38, :, 0] = math.nan
    with pytest.warns(GaussAdvWarning, match="column 0 is missing in every row of 38 groups.*only 12 of 50"):
        assert calibrate(rows, effort=0.2).errors == calibrate(rows[38:], effort=0.2).errors


def test_a_column_that_one_group_lacks_costs_little():
    said = 30 * normal(550, 4)
    mean = said / 2 + 0.3 * normal(550, 4, seed=1)
    rows = mean[:, None] + normal(550, 12, 4, seed=2)
    gappy = rows[:50].clone()
    gappy[0, :, 0] = math.nan
    whole, lacking = (
        (JOINT(rows[50:, :3], calibrate(x, Advice(said[:50]), effort=0.2)(Advice(said[50:]))).mean - mean[50:]).norm()
        for x in (rows[:50], gappy)
    )
    assert lacking < 1.05 * whole


def test_units_may_be_names():
    assert Groups.from_list(list(normal(3, 2, 2)), units=["may", "june", "may"]).units.tolist() == [1, 0, 1]


def test_a_trust_beside_calibrated_advice_changes_nothing():
    rows, advice, _ = related_groups(20, size=12)
    advice = calibration_for()(advice)
    assert_same(JOINT(rows, advice, trust=Trust(1e6, 1e6)), JOINT(rows, advice), atol=0, rtol=0)


def test_names_are_kept_and_matched(tmp_path):
    frame = pd.DataFrame(ordinary(1, 4, seed=40)[0][0].numpy(), columns=NAMES)
    expected = JOINT(frame, ordinary_calibration()())
    ordinary_calibration().save(tmp_path / "c")
    for calibration in (Calibration.load(tmp_path / "c"), pickle.loads(pickle.dumps(ordinary_calibration())).float()):
        estimate = JOINT(frame[NAMES[::-1]], calibration())
        assert estimate.columns == tuple(NAMES[::-1])
        assert_close([x.flip(0) for x in estimate.interval()], list(expected.interval()), rtol=1e-3, atol=1e-3)


def test_labelled_advice_is_matched_to_the_groups_and_to_the_calibration():
    rows, advice, _ = related_groups(20, dim=4, size=8)
    frames = [pd.DataFrame(x.numpy(), columns=NAMES) for x in rows]
    said = pd.DataFrame(advice.mean.numpy(), columns=NAMES)
    straight, turned = (calibrate(frames, Advice(x), effort=0.1) for x in (said, said[NAMES[::-1]]))
    assert straight.errors == turned.errors
    assert_close(list(straight(Advice(said[NAMES[::-1]]))), list(straight(Advice(said))))


def test_a_model_names_the_columns_of_its_advice():
    predictor = MLPPredictor(1, 4, seed=0)
    predictor.fit_scaling(normal(9, 1), torch.tensor([7.0, 500, 1, 0]) + normal(9, 4), torch.eye(4).expand(9, 4, 4))
    advice = Model(predictor, NAMES, FeatureEncoder({"x": None})).advise({"x": 0.0})
    frame = pd.DataFrame((advice.mean + normal(3, 4)).numpy(), columns=NAMES)
    assert_close(JOINT(frame[NAMES[::-1]], advice).mean.flip(0), JOINT(frame, advice).mean)


def test_a_state_dict_of_other_sizes_loads():
    calibration = copy.deepcopy(calibration_for())
    calibration.load_state_dict(ordinary_calibration().state_dict())
    assert calibration.errors == ordinary_calibration().errors and calibration.columns == tuple(NAMES)
    assert_close(list(calibration()), list(ordinary_calibration()()))


def test_progress_is_shown_once_it_takes_long(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr(run, "tqdm", functools.partial(tqdm, file=screen, mininterval=0))
    for patience, progress, shown in [(1e6, True, False), (0, False, False), (0, True, True)]:
        monkeypatch.setattr(run, "PATIENCE", patience)
        calibrate(normal(4, 3, 2), effort=0.1, progress=progress)
        assert ("calibrating" in screen.getvalue()) == shown


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calibrate(normal(50, 1, 3)), "3 independent units.*2 rows or more, and there are 0"),
        (lambda: cross_estimate(normal(3, 4, 3)), "at least 4"),
        (lambda: cross_estimate(normal(5, 4, 3), n_folds=2), "more folds"),
        (lambda: calibrate(pd.DataFrame({"a": [1.0]})), "groupby"),
        (lambda: calibrate([normal(3, 2), normal(3, 3), normal(3, 2)]), "same d"),
        (lambda: cross_estimate([*normal(5, 2, 3), zeros(2, 3) * math.nan]), r"no samples.*index \(5,\)"),
        (lambda: Groups.from_list(list(normal(2, 2, 2)), units=[1, math.nan]), "units must be finite"),
        (lambda: calibrate(zeros(5, 3, 2)), "all the same"),
        (lambda: calibration_for()(), "must be given"),
        (lambda: ordinary_calibration()(Advice(zeros(4))), "called without"),
        (lambda: compare(Groups.from_list([normal(n, 2) for n in (1, 3, 3, 3)]), {}), "1 have one"),
    ],
)
def test_what_cannot_be_done_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 6), max_size=6), st.integers(1, 9), st.sampled_from([1e-8, 1, 1e8]), st.booleans())
def test_any_small_table_gives_a_gaussian_and_intervals(sizes, dim, unit, constant):
    rows = [
        unit * (normal(1, dim + 1, seed=g) + normal(n, dim + 1, seed=g + 9)) for g, n in enumerate([2, 2, 3, *sizes])
    ]
    if constant:
        rows = [x.index_fill(1, torch.tensor(0), unit) for x in rows]
    estimate = JOINT(rows, calibrate(rows, effort=0.05)())
    low, high = estimate.interval(0.7)
    assert (torch.linalg.cholesky_ex(estimate.covariance).info == 0).all()
    assert ((low <= estimate.mean) & (estimate.mean <= high) & (high - low).isfinite()).all()


def test_the_estimate_is_consistent():
    covariance = torch.diag(normal(6, seed=3).exp()) + 1
    moments = Moments.simulate(10**7, zeros(6), covariance, generator=seeded())
    estimate = JOINT(moments, calibration_for()(Advice(zeros(6) + 3, related_groups(1)[1].covariance)))
    assert_close([estimate.mean, estimate.covariance], [zeros(6), covariance], atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("squares", "dof", "variance"), [(3.0, 2, 0.5), (0.01, 4, 2.0), (4000.0, 1, 9.0), (9.0, 30, 0.05)]
)
def test_a_column_variance_is_the_mode_of_the_posterior_of_its_logarithm(squares, dof, variance):
    def loss(log):
        return -stats.gamma.logpdf(squares, dof / 2, scale=2 * math.exp(log)) - stats.norm.logpdf(
            log, 0.3, variance**0.5
        )

    spreads = Spreads(zeros(1) + 0.3, zeros(1) + variance)
    found = calibrated_mean.posterior_variances(spreads, zeros(1) + 1, zeros(1) + squares, zeros(1) + dof)
    assert found.median.log().item() == pytest.approx(optimize.minimize_scalar(loss, (-1, 1)).x, abs=0.05)


def test_groups_of_one_sparse_distribution_do_not_differ_in_spread():
    rows = (normal(200, 20, 8) > 1.5).double()
    # Gaussian theory would leave 0.5 or more of the log variances' scatter unexplained.
    assert learn_spreads(Groups.from_list(list(rows)), zeros(8) + 1).variance.mean() < 0.15


def test_the_mean_s_posterior_is_the_dense_one_where_the_prior_is_gaussian():
    advice = calibration_for()(related_groups(1)[1])
    advised, structure = Gaussian.of(advice).covariance, advice.errors.structure
    structure = structure._replace(basis=structure.basis[:4], errors=structure.errors[:5])
    noise, gap = normal(5).exp(), normal(6, seed=1)

    def dense(values):
        whitened = values[-1] * eye(6) + structure.basis.T * (values[:-1] - values[-1]) @ structure.basis
        return advised.restore(advised.restore(whitened).T)

    removed = dense(noise) @ (dense(noise) + dense(structure.errors)).inverse()
    by_column, usual = calibrated_mean.ColumnVariances(*[dense(noise).diagonal()] * 4), eye(6)[1]
    found = calibrated_mean.MeanModel(advised, structure).posterior(gap, noise, by_column, Weights(usual, usual))
    assert_close([found.shift, found.variance], [-removed @ gap, (removed @ dense(structure.errors)).diagonal()])


def test_the_wishart_evidence_is_the_integral():
    rows = normal(3, 1)

    def integral(worth):
        def density(variance):
            prior = stats.invwishart.pdf(variance, worth + 2, worth)
            return stats.norm.pdf(rows, scale=variance**0.5).prod() * prior

        return math.log(integrate.quad(density, 0, math.inf)[0])

    worths = torch.tensor([0.5, 20]).double()
    evidence = calibrated_covariance._wishart_evidence(rows @ rows.T, worths, worths.new_tensor(3), 1)
    assert evidence.diff().item() == pytest.approx(integral(20) - integral(0.5), abs=1e-6)


def test_extra_noise_is_passed_on_as_the_shift_s_own_matrix_does():
    advice = calibration_for()(related_groups(1)[1])
    advised, structure = Gaussian.of(advice).covariance, advice.errors.structure
    structure = structure._replace(basis=structure.basis[:4])
    model = calibrated_mean.MeanModel(advised, structure)
    removed, extra = normal(5).sigmoid(), normal(6, seed=2).exp()
    whitened = removed[-1] * eye(6) + structure.basis.T * (removed[:-1] - removed[-1]) @ structure.basis
    passed = eye(6) - advised.restore(advised.whiten(eye(6)) @ whitened)
    assert_close(model.passed_on(extra, removed), extra @ passed.square())
