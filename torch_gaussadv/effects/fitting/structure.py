"""Estimate the hierarchical model from groups and the advice that was made without them."""

import math

import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from ...advice import TrustedAdvice
from ...common.devices import CPU, on_device
from ...common.linalg import diagonal, eye_like, positive_part
from ...common.seeding import seeded
from ...data.groups import Groups
from ...data.pooling import leading_directions
from ...gaussians.gaussian import Gaussian
from ..components import ComponentPriors, Summary
from ..covariance import along
from ..line import error_variance
from ..model import Components, Hierarchy, Settings, Shapes
from .correction import learn_correction, no_correction
from .reliance import learn_reliance
from .spreads import learn_spreads

_MOST_DIRECTIONS = 256
_LEADING_BLOCK = 64
_MOST_COMPONENTS = 64
# The mixture components are learned from at most this many groups, in so many steps of EM.
_MOST_GROUPS = 2048
_STEPS = 4
# During EM the components are kept distinct. Their shrinkage is chosen afterwards.
_EM_SETTINGS = {"scale_worth": 3, "pooled_share": 0.5, "kind_worth": 10, "kind_width": 0.1, "location_evidence": 1}
# The directions in which the means differ count this much in choosing the basis, beside those of the errors.
_SPREAD_SHARE = 0.3
_FOLDS = 4
_LEAST_REST = 1e-3


def _basis(errors: Tensor, spread: Tensor, rank: int) -> Tensor:
    """``rank`` directions, first those in which these groups' means differ.

    Advice that was learned from the other groups holds their means. Its errors would bring those into the basis, and
    held-out groups would then seem to lie where new ones do not.
    """
    dim = spread.shape[-1]
    if len(spread) < dim:
        errors = errors @ spread.mT @ torch.linalg.pinv(spread @ spread.mT, hermitian=True) @ spread
    stacked = torch.cat([errors, spread * math.sqrt(_SPREAD_SHARE)])
    # Rows of zeros make the decomposition complete the basis.
    stacked = torch.nn.functional.pad(stacked, (0, 0, 0, max(rank - len(stacked), 0)))
    return leading_directions(stacked, rank)[1]


def _error_variances(groups: Groups, errors: Tensor, spread: Tensor, rows: Tensor, rank: int) -> Tensor:
    """Along the basis, less the sampling noise. ``rows`` (m, d) have the rows' average covariance as their scatter.

    Groups exaggerate the directions that were chosen on them, so each rank's variance is that of held-out groups.
    """
    total = noise = errors.new_zeros(())
    for held in groups.folds(_FOLDS):
        basis = _basis(errors[~held], spread[~held], rank)
        total = total + along(errors[held], basis) / len(groups)
        noise = noise + along(rows, basis) * float((1 / groups.sizes[held].double()).sum()) / len(groups)
    # The errors are about their own average, which a new group's is not.
    excess = total * (len(groups) + 1) / (len(groups) - 1) - noise
    fit = isotonic_regression(excess[:-1].cpu().numpy(), increasing=False)
    excess[:-1] = excess.new_tensor(fit.x.copy())
    # Directions that share a variance know it that much better.
    pooled = torch.from_numpy(fit.blocks).diff()
    others = max(errors.shape[-1] - len(basis), 1)
    shared = torch.nn.functional.pad(pooled.repeat_interleave(pooled), (0, 1), value=others)
    return error_variance(excess, noise.clamp_min(_LEAST_REST * noise.mean()), len(groups) * shared.to(excess))


def _shapes(blocks: Tensor, traces: Tensor, dim: int) -> Shapes:
    """Of average variance 1, from the leading ``blocks`` of scatters with these ``traces``."""
    size = blocks.shape[-1]
    blocks = blocks * (dim / traces.where(traces > 0, 1))[..., None, None]
    if size == dim:
        return Shapes(blocks, (traces == 0).to(blocks.dtype))
    rest = ((dim - diagonal(blocks).sum(-1)) / (dim - size)).clamp_min(_LEAST_REST)
    return Shapes(blocks - rest[..., None, None] * eye_like(blocks), rest)


def _scales(traces: Tensor, dof: Tensor, dim: int) -> Tensor:
    """The average variances, shrunk toward 1 with a prior sample size of one row."""
    return (traces / dim + 1) / (dof + 1)


def _components(groups: Summary, responsibilities: Tensor, dim: int) -> Components:
    """The M step, from the ``responsibilities`` (k, G) of each component."""
    assert groups.gap is not None
    counts = responsibilities.sum(-1).clamp_min(torch.finfo(responsibilities.dtype).eps)
    dof = responsibilities @ groups.dof
    equal_scales = responsibilities / _scales(groups.trace, groups.dof, dim)
    blocks = (equal_scales @ groups.block.flatten(-2)).unflatten(-1, groups.block.shape[-2:])
    return Components(
        shapes=_shapes(blocks, equal_scales @ groups.trace, dim),
        scales=_scales(responsibilities @ groups.trace, dof, dim),
        errors=responsibilities @ groups.gap / counts[:, None],
        dof=dof,
        shares=counts / counts.sum(),
    )


def learn_structure(groups: Groups, given: TrustedAdvice, corrected: bool, device: torch.device) -> Hierarchy:
    """The advice is for each of the ``groups``, or shared, and was made without their rows.

    Its means are left as they are unless they are to be ``corrected``. The work on the rows is done on the
    ``device``, and the result is on the CPU.
    """
    dim, advice, stated = groups.dim, Gaussian.of(given), given.uncertainty
    correction = learn_correction(groups, advice) if corrected else no_correction(advice.mean)
    covariance, mean = on_device(advice.covariance, device), groups.mean.to(device)
    rows, dof = covariance.whiten(groups.scatter_rows.to(device)), groups.sizes.to(mean) - 1
    traces = rows.square().sum((-2, -1))
    if not traces.any():
        raise ValueError("the rows of every group are all the same, so there is nothing to calibrate on")
    varying = traces > torch.finfo(traces.dtype).eps * traces.max()
    scale = (traces / dof / dim)[varying].log().mean().exp()
    rows, traces = rows / scale.sqrt(), traces / scale

    errors = covariance.whiten_vector(mean - correction(advice.mean).to(device)) / scale.sqrt()
    spread = covariance.whiten_vector(mean - mean.mean(0))
    spread = spread * (errors.norm() / spread.norm()).nan_to_num(0, 0)
    # G means differ in fewer than G directions. The covariances' shapes need a block of their own.
    rank = min(dim, max(len(groups), _LEADING_BLOCK), _MOST_DIRECTIONS)
    basis = _basis(errors, spread, rank)
    noise = along((rows / _scales(traces, dof, dim).sqrt()[:, None, None]).flatten(0, 1), basis)
    noise = noise * dim / (traces / _scales(traces, dof, dim)).sum()

    chosen = torch.randperm(len(groups), generator=seeded(), device="cpu").to(device)
    chosen = chosen[(~varying[chosen]).to(torch.uint8).argsort(stable=True)][:_MOST_GROUPS]
    leading, gaps = (x[chosen] @ basis[:_LEADING_BLOCK].mT for x in (rows, errors))
    summary = Summary(dof[chosen] + 1, dof[chosen], leading.mT @ leading, traces[chosen], gaps)
    pooled = _components(summary, dof.new_ones(1, len(chosen)), dim).shapes
    structure = Hierarchy(
        **correction._asdict(),
        scale=scale,
        basis=basis,
        errors=_error_variances(groups, errors, spread, rows.flatten(0, 1) / dof.sum().sqrt(), rank),
        noise=noise.clamp_min(_LEAST_REST),
        pooled=Shapes(pooled.block[0], pooled.rest[0]),
        # Each component starts as one group.
        kinds=_components(summary, torch.eye(min(len(chosen), _MOST_COMPONENTS), len(chosen)).to(dof), dim),
        spreads=learn_spreads(groups, scale.cpu() * advice.covariance.variance),
    )
    settings = Settings(*dof.new_tensor([_EM_SETTINGS.get(name, math.nan) for name in Settings._fields]))
    for _ in range(_STEPS):
        weights, _ = ComponentPriors(structure, settings).weigh(summary)
        structure = structure._replace(kinds=_components(summary, weights[:, :-1].mT, dim))
    # A fit hands the blocks on as factors. EM does without, as a block plus its rest is semidefinite already.
    pooled, shapes = (Shapes(positive_part(x.block), x.rest) for x in (structure.pooled, structure.kinds.shapes))
    structure = on_device(structure._replace(pooled=pooled, kinds=structure.kinds._replace(shapes=shapes)), CPU)
    reliance = None if stated is None else learn_reliance(groups, advice, structure, stated)
    return structure._replace(reliance=reliance)
