"""Euclidean projection onto the ℓ1 ball: the paper's constrained LASSO."""

from typing import Any

import torch
from torch import Tensor

from ..common.checks import require, require_finite
from ..common.tensors import as_tensor, full_precision, result_dtype
from ..common.tracing import is_recorded, needed


def project_rows(x: Tensor, radius: Tensor) -> tuple[Tensor, Tensor]:
    """The projection without gradient, and where ``x`` is inside. ``radius`` has shape (..., 1)."""
    size = x.abs()
    inside = (size.sum(-1, keepdim=True) <= radius) & (radius > 0)
    if not needed(~inside):
        return x.clone(), inside
    # The threshold is within `radius` of the largest entry. Measuring from there keeps a small radius from being
    # rounded away beside huge entries.
    top = size.amax(-1, keepdim=True)
    near = radius < top
    size.sub_(top * near).add_(radius.where(near, 0)).clamp_min_(0)
    if is_recorded():
        # A graph cannot loop until it is done. The threshold is the largest of those that each support would give.
        counts = torch.arange(1, size.shape[-1] + 1, dtype=size.dtype, device=size.device)
        thresholds = (size.sort(-1, descending=True).values.cumsum(-1) - radius) / counts
        projected = (size - thresholds.amax(-1, keepdim=True).clamp_min(0)).clamp_min(0).copysign(x)
        return x.where(inside, projected), inside
    # Newton's iteration on the threshold rises monotonically, and is exact once the support stops shrinking.
    support = torch.empty_like(size)
    previous = None
    while True:
        count = torch.sign(size, out=support).sum(-1, keepdim=True)
        excess = (size.sum(-1, keepdim=True) - radius).clamp_min_(0).masked_fill_(inside, 0)
        size.sub_(excess / count.clamp_min(1)).clamp_min_(0)
        if previous is not None and not (count < previous).any():
            return size.copysign_(x), inside
        previous = count


def apply_jacobian(vector: Tensor, signs: Tensor, inside: Tensor) -> tuple[Tensor, Tensor]:
    """Products of ``vector`` with the derivatives in the point and in the radius, from the signs of the result."""
    size = signs.abs()
    along = ((signs * vector).sum(-1, keepdim=True) / size.sum(-1, keepdim=True).clamp_min(1)).where(~inside, 0)
    return vector.where(inside, size * vector - signs * along), along


class _ProjectL1Ball(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, radius: Tensor, validate: bool) -> tuple[Tensor, Tensor]:
        # The checks live here because only here are the tensors plain under vmap.
        if validate:
            require(radius[..., 0] >= 0, "radius must be at least 0, but is negative or NaN{}")
            require_finite(x, "x")
        return project_rows(x, radius)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor, Tensor, None]:
        result, inside = ctx.saved_tensors
        return *apply_jacobian(grad, result.detach().sign(), inside), None

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], x: Tensor, radius: Tensor, validate: bool) -> Any:
        x, radius = (
            value.expand(info.batch_size, *value.shape) if axis is None else value.movedim(axis, 0)
            for value, axis in zip((x, radius), in_dims, strict=False)
        )
        return _ProjectL1Ball.apply(x, radius, validate), (0, 0)


@full_precision
def project_l1_ball(x: Any, radius: Any, *, validate: bool = True) -> Tensor:
    """Minimise ‖y − x‖₂ subject to ‖y‖₁ ≤ radius, over the last axis.

    Differentiable in ``x`` (..., d) and in ``radius``, a number or of shape (...).

    It runs Newton's iteration on the threshold, with no sort, and its backward pass needs only the support.

    >>> project_l1_ball(torch.tensor([3.0, -2.0, 0.5]), 3.0)
    tensor([ 2., -1.,  0.])
    """
    x = as_tensor(x, "x")
    if x.ndim == 0:
        raise ValueError("x must have shape (..., d), but is a single number")
    x = x.to(result_dtype(x))
    radius = as_tensor(radius, "radius").to(x.dtype).to(x.device)
    try:
        batch = torch.broadcast_shapes(x.shape[:-1], radius.shape)
    except RuntimeError:
        raise ValueError(
            f"radius of shape {tuple(radius.shape)} does not match the batch axes of x, shape {tuple(x.shape)}"
        ) from None
    if radius.ndim > max(x.ndim - 1, 1):
        raise ValueError(f"radius of shape {tuple(radius.shape)} has more batch axes than x, shape {tuple(x.shape)}")
    return _ProjectL1Ball.apply(x.expand(*batch, x.shape[-1]), radius.expand(batch)[..., None], validate)[0]
