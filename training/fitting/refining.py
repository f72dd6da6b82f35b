"""Cross-fit a ``SharedPredictor`` on advice, and keep what held-out units confirm.

It has a few dozen weights, so L-BFGS on all cells at once takes less time than loading Lightning.
"""

import copy
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from threadpoolctl import ThreadpoolController
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from torch_gaussadv.advice import Advice, TrustedAdvice
from torch_gaussadv.common.tensors import chunk_size, constant
from torch_gaussadv.data.groups import Groups
from torch_gaussadv.effects.shrinkage import DEFAULT_WEIGHTS, component_variances, log_evidence
from torch_gaussadv.gaussians.low_rank import independent_columns
from torch_gaussadv.predictors.shared import Cells, SharedPredictor, with_variances

from .confirming import confirmed_share

_FOLDS = 4
_STEPS = 25
# Of the weights' Gaussian prior about their start.
_PRIOR_PRECISION = 8.0
# More cells than this teach so few weights little more.
_MOST_CELLS = 50_000
_LEAST_GROUPS = 32
# Finding the loaded libraries takes milliseconds.
_thread_pools = functools.cache(ThreadpoolController)


class Evidence(NamedTuple):
    """Each group's plain ``means`` of so many ``cells``, both (G, d); its ``features`` (G, p) and its unit (G,).

    ``variances`` (d,) are those of the rows within a group. Units are numbered from 0, and dealt to folds in turn.
    """

    means: Tensor
    cells: Tensor
    variances: Tensor
    features: Tensor
    units: Tensor


@dataclass(frozen=True, eq=False)
class Refinement:
    """Of the ``advised`` means (G, d), by copies of a ``start`` that has been scaled."""

    start: SharedPredictor
    advised: Tensor
    evidence: Evidence

    @staticmethod
    def of(predictor: SharedPredictor, advised: Tensor, evidence: Evidence) -> "Refinement":
        seen = evidence.cells > 0
        gaps = (evidence.means - advised).where(seen, torch.nan)
        means = evidence.means.where(seen, advised + gaps.nanmean(0).nan_to_num(0))
        rows = independent_columns(evidence.variances)
        predictor.fit_scaling(evidence.features, means, rows, advised=advised)
        return Refinement(predictor, advised, evidence._replace(means=means))

    def _cells(self, groups: Tensor) -> Cells:
        return self.start.cells(self.advised[groups], self.evidence.features[groups])

    def _losses(self, mean: Tensor, variance: Tensor, groups: Tensor) -> Tensor:
        """Each group's negative marginal log-likelihood, with its columns taken as independent."""
        gaps, counts = self.evidence.means[groups] - mean, self.evidence.cells[groups]
        noise = self.start.scale.square() / counts.where(counts > 0, 1)
        evidence = log_evidence(gaps[..., None], component_variances(variance, noise), noise[..., None])
        return -((evidence + constant(DEFAULT_WEIGHTS, gaps).log()).logsumexp(-1) * (counts > 0)).sum(-1)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def trained(self, groups: Tensor) -> SharedPredictor:
        """On the ``groups`` at those positions."""
        most = max(_MOST_CELLS // self.advised.shape[-1], _LEAST_GROUPS)
        groups = groups[self.evidence.units[groups].argsort(stable=True)][:: -(-len(groups) // most)]
        predictor = copy.deepcopy(self.start)
        cells = self._cells(groups)
        parameters = [x for x in predictor.parameters(recurse=False) if x.numel()]
        first = parameters_to_vector(parameters).detach()

        def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
            vector_to_parameters(torch.tensor(weights, device="cpu"), parameters)
            penalty = _PRIOR_PRECISION / 2 * (parameters_to_vector(parameters) - first).square().sum()
            total = penalty + self._losses(*predictor.refine(cells), groups).sum()
            return total.item(), parameters_to_vector(torch.autograd.grad(total, parameters)).numpy()

        options = {"maxiter": _STEPS, "ftol": 0}
        # SciPy's BLAS threads would spin while torch's wait for their cores, and make this many times slower.
        with _thread_pools().limit(limits=1, user_api="blas"):
            found = optimize.minimize(loss, first.numpy(), jac=True, method="L-BFGS-B", options=options)
        vector_to_parameters(torch.tensor(found.x, device="cpu"), parameters)
        return predictor

    @torch.no_grad()
    def _applied(self, predictor: SharedPredictor, groups: Tensor) -> Tensor:
        """The means and the variances, (2, groups, d)."""
        step = chunk_size(groups.device, self.advised.shape[-1] * len(predictor.bias))
        return torch.cat([torch.stack(predictor.refine(self._cells(x))) for x in groups.split(step)], 1)

    def held_out(self) -> tuple[Tensor, Tensor] | None:
        """Each group's means and their variances (G, d), from a network that did not train on its unit.

        ``None`` unless the units confirm a gain on the way from one slope's means to the network's.
        """
        units = self.evidence.units
        everyone, folds = torch.arange(len(units), device="cpu"), units % _FOLDS
        if not (self.start.slope or self.start.product.numel()):
            return None
        found = self._applied(self.start, everyone)
        linear = found[0].clone()
        for fold in folds.unique():
            found[:, folds == fold] = self._applied(self.trained(everyone[folds != fold]), everyone[folds == fold])
        mean, variance = found
        is_confirmed = confirmed_share(lambda share: self._losses(linear.lerp(mean, share), variance, everyone), units)
        return (mean, variance) if is_confirmed else None


def refined(
    groups: Groups, predictor: nn.Module, held_out: Advice, column_features: Tensor, seed: int
) -> tuple[SharedPredictor, Advice] | None:
    """A network on the ``predictor``'s ``held_out`` advice, and its own; or ``None`` if the units do not confirm it."""
    variances = groups.squares.sum(0) / (groups.sizes - 1).sum()
    units = groups.units.unique(return_inverse=True)[1]
    evidence = Evidence(groups.mean, groups.cells.double(), variances, groups.features, units)
    shape = groups.features.shape[-1], groups.dim
    network = SharedPredictor(*shape, predictor, column_features=column_features, covariance=None, seed=seed)
    refinement = Refinement.of(network.to("cpu", torch.float64), held_out.mean, evidence)
    if (found := refinement.held_out()) is None:
        return None
    advice = TrustedAdvice(found[0], held_out.covariance, uncertainty=with_variances(held_out, found[1]))
    return refinement.trained(torch.arange(len(groups), device="cpu")), advice
