"""How far the uncertainty that advice states is true: two variance components of its errors, by maximum likelihood."""

import torch
from torch import Tensor

from ...data.groups import Groups
from ...data.pooling import sum_by
from ...gaussians.covariance import Covariance
from ...gaussians.gaussian import Gaussian
from ..mean import MeanModel
from ..model import Hierarchy, Reliance, stated_ratios
from ..shrinkage import log_evidence
from .spreads import group_variances

_STEPS = 60
# Advice counts as no surer than this quantile of the cells that were checked.
_SUREST = 0.02


def _fit(errors: Tensor, parts: Tensor, noise: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """The multiples (k,) of the ``parts`` (G, d, k) of the ``errors``' variance, and each group's log-likelihood."""
    multiples = start
    for _ in range(_STEPS):
        # The score equations as a fixed point, which keeps the multiples positive.
        total = parts @ multiples + noise
        weights = parts / total[..., None]
        multiples = multiples * (weights * (errors.square() / total)[..., None]).sum((0, 1)) / weights.sum((0, 1))
    return multiples, log_evidence(errors, parts @ multiples, noise).sum(-1)


def learn_reliance(
    groups: Groups, advice: Gaussian[Covariance], structure: Hierarchy, stated: Tensor
) -> Reliance | None:
    """``None`` unless the ``stated`` variances (G, d) raise the log-likelihood by the one nat that a parameter costs,
    and by its standard error over the units. That is a coefficient about two of its own standard errors above zero.
    """
    advice = structure.correct(advice)
    usual = MeanModel(advice.covariance, structure).column_variances(structure.errors)
    ratios = stated_ratios(stated, usual)
    if not ratios.any():
        return None
    errors, noise = (groups.mean - advice.mean) / usual.sqrt(), group_variances(groups) / groups.sizes[:, None] / usual
    parts = torch.stack([ratios, torch.ones_like(ratios)], -1)
    start = torch.stack([ratios[ratios > 0].median().reciprocal(), ratios.new_ones(())])
    multiples, with_stated = _fit(errors, parts, noise, start / 2)
    _, without = _fit(errors, parts[..., 1:], noise, start[1:])
    names, unit = groups.units.unique(return_inverse=True)
    gains = sum_by(with_stated - without, unit, len(names))
    if not gains.sum() > (gains.std() * len(names) ** 0.5).clamp_min(1):
        return None
    fitted = (parts @ multiples).flatten()
    return Reliance(multiples[0], multiples[1], fitted.kthvalue(int(_SUREST * len(fitted)) + 1).values)
