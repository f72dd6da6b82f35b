"""The cross-validation folds on which covariance candidates are scored."""

from torch import Tensor


def split(scatter: Tensor, dof: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The sample covariances, and what each fold adds to the rest: an independent Wishart matrix, and its dof."""
    sample = scatter * ((dof > 0) / dof.clamp_min(1))[..., None, None]
    held_dof = dof[..., -1:] - dof[..., :-1]
    return sample, (scatter[..., -1:, :, :] - scatter[..., :-1, :, :]).mul_(held_dof[..., None, None] > 0), held_dof
