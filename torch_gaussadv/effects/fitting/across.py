"""``cross_estimate``: every group from its own rows and what the other groups showed."""

from dataclasses import replace
from typing import Any

from tqdm.auto import tqdm

from ...advice import advised_columns
from ...common.checks import require
from ...common.devices import Device, choose_device
from ...common.tensors import place
from ...data.episodes import take
from ...data.folds import group_order, unit_folds
from ...estimate import Estimate
from ...modules import TestAndOptimize
from ...problems.chunks import join
from .run import LEAST_UNITS, PATIENCE, calibrate, read_group_advice, read_groups, require_units


def cross_estimate(
    groups: Any,
    advice: Any = None,
    *,
    n_folds: int = 10,
    seed: int = 0,
    effort: float = 0.5,
    progress: bool = True,
    device: Device | None = None,
    **options: Any,
) -> Estimate:
    """Estimate all groups, each under a calibration that has not seen its unit. The batch is in the groups' order.

    Args:
        groups, advice, seed, effort, progress, device: as for ``calibrate``, with one more unit.
        n_folds: the number of calibrations. Each leaves out its share of the units.
        options: those of ``TestAndOptimize``.
    """
    device = choose_device(device, groups, advice)
    groups = read_groups(groups)
    if n_folds < 2:
        raise ValueError(f"n_folds must be at least 2, not {n_folds}")
    require_units(groups, LEAST_UNITS + 1)
    folds = unit_folds(groups, n_folds, seed)
    if min(fold.train().repeated_units for fold in folds) < LEAST_UNITS:
        raise ValueError(f"{n_folds} folds leave fewer than {LEAST_UNITS} units to calibrate on; take more folds")
    require(groups.cells.any(-1), "there are no samples (n = 0){}: every cell of that group is missing")
    columns = groups.columns or advised_columns(advice)
    if advice is not None:
        advice = read_group_advice(groups, advice)
        if advice.uncertainty is not None:
            advice = advice._replace(mean=advice.mean.expand_as(advice.uncertainty))
    options.setdefault("allow_missing", True)
    estimator = TestAndOptimize(**options)
    estimates = []
    for fold in tqdm(
        folds, "calibrating", unit="fold", delay=PATIENCE, leave=False, disable=None if progress else True
    ):
        earlier, own = (None if advice is None else take(advice, mask) for mask in (fold.outside, fold.held))
        try:
            calibration = calibrate(fold.train(), earlier, seed=seed, effort=effort, progress=False, device=device)
        except ValueError as error:
            raise ValueError(f"with the groups of one fold left out, {error}") from None
        part = fold.test()
        estimates.append(estimator(list(place(part.rows, device).split(part.sizes.tolist())), calibration(own)))
    return replace(join(estimates)[group_order(folds)], columns=columns)
