"""Aim hidden units at the features, and pairs of them, in which a linear regression leaves a pattern.

Among many features, a random unit follows none of them closely, and so cannot bend with the few that matter.
"""

import math

import torch
from torch import Tensor, nn

from torch_gaussadv.data.pooling import leading_directions

# A pattern is looked for in this many columns of residuals, or in so many of their leading directions.
_MOST_COLUMNS = 16
# Waves of these frequencies in a standardised feature find curves and steps.
_FREQUENCIES = (1, 2, 4)
# Noise passes for a pattern with a chance of about this.
_FALSE_ALARMS = 0.2
# An aimed unit's weights and bias are this many times a standard normal number.
_SHARPNESS = 1.5
_UNITS_A_PATTERN = 4


def _squared_scores(left: Tensor, right: Tensor, residuals: Tensor) -> Tensor:
    """Of each product of a column of ``left`` and one of ``right``, against the residuals that follow it most."""
    weighted = residuals.mT[..., None] * left
    return ((weighted.mT @ right).square() / (weighted.square().mT @ right.square())).nan_to_num(0).amax(0)


def _patterns(features: Tensor, residuals: Tensor) -> Tensor:
    """The pairs (k, 2) of features that stand out from noise, strongest first. A curve is a feature with itself."""
    residuals = ((residuals - residuals.mean(0)) / residuals.std(0)).nan_to_num(0)
    if residuals.shape[-1] > _MOST_COLUMNS:
        residuals = residuals @ leading_directions(residuals, _MOST_COLUMNS)[1].mT
    angles = features[..., None] * features.new_tensor(_FREQUENCIES)
    waves = torch.cat([angles.sin(), angles.cos()], -1).flatten(-2)
    curves = _squared_scores(torch.ones_like(features[:, :1]), waves - waves.mean(0), residuals)
    bounded = features.tanh() - features.tanh().mean(0)
    scores = _squared_scores(bounded, bounded, residuals).triu(1) + curves.view(features.shape[-1], -1).amax(-1).diag()
    n_tests = residuals.shape[-1] * (math.comb(features.shape[-1], 2) + waves.shape[-1])
    found = scores > 2 * math.log(n_tests / _FALSE_ALARMS)
    return found.nonzero()[scores[found].argsort(descending=True, stable=True)]


@torch.no_grad()
def aim(layer: nn.Linear, features: Tensor, residuals: Tensor) -> None:
    """Turn half of the random ``layer`` to the patterns of the ``residuals`` (G, d) in standardised ``features``."""
    count = layer.out_features // 2
    patterns = _patterns(features, residuals)[: count // _UNITS_A_PATTERN]
    if len(patterns) == 0:
        return
    chosen = patterns[torch.arange(count, device="cpu") % len(patterns)]
    seen = torch.zeros_like(layer.weight[:count]).scatter_(1, chosen, 1)
    for parameter, mask in ((layer.weight, seen), (layer.bias, 1)):
        parameter[:count] *= _SHARPNESS * mask / parameter.square().mean().sqrt()
