"""The SDP through cvxpylayers, the reference back end."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from ..common.linalg import eye_like

MAX_DIM = 100

# At SCS's default tolerance the gradient is wrong where the floor binds.
_SOLVER_ARGS = {"eps": 1e-9, "max_iters": 200_000}


def require_cvxpylayers_dim(dim: int) -> None:
    if dim > MAX_DIM:
        raise ValueError(
            f"solver='cvxpylayers' is limited to d ≤ {MAX_DIM}, because its memory grows like d⁴, and d is {dim}; "
            "use solver='native'"
        )


@functools.lru_cache(maxsize=8)
def _layer(dim: int) -> Any:
    """One compiled problem per size. It lives here and not on a module, so modules copy and pickle freely."""
    import cvxpy as cp
    import numpy as np
    from cvxpylayers.torch import CvxpyLayer

    matrix = cp.Variable((dim, dim), symmetric=True)
    target = cp.Parameter((dim, dim))
    radius = cp.Parameter(nonneg=True)
    floor = cp.Parameter()
    identity = np.eye(dim)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(matrix - target)),
        [cp.sum(cp.abs(matrix - identity)) <= radius, matrix - floor * identity >> 0],
    )
    # In a thread of its own the cached layer picks up none of the caller's modes, such as inference or a transform.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(CvxpyLayer, problem, parameters=[target, radius, floor], variables=[matrix]).result()


class _Solve(torch.autograd.Function):
    """cvxpylayers hands its tensors to NumPy, which cannot read those of ``torch.func``. Inside a ``forward`` they are
    plain, so both of its passes run in one."""

    @staticmethod
    def forward(differentiate: bool, *inputs: Tensor) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, ...]]]:
        leaves = [x.detach().requires_grad_(differentiate) for x in inputs]
        # cvxpylayers makes tensors on the default device.
        with torch.device("cpu"), torch.set_grad_enabled(differentiate):
            (result,) = _layer(inputs[0].shape[-1])(*leaves, solver_args=_SOLVER_ARGS)
        return result.detach(), lambda grad: torch.autograd.grad(result, leaves, grad, retain_graph=True)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.pull_back = output[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: None) -> tuple[Tensor | None, ...]:
        return None, *_PullBack.apply(ctx.pull_back, grad)


class _PullBack(torch.autograd.Function):
    @staticmethod
    def forward(pull_back: Callable[[Tensor], tuple[Tensor, ...]], grad: Tensor) -> tuple[Tensor, ...]:
        return pull_back(grad)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is no second derivative, so there is nothing to keep."""


def solve_with_cvxpylayers(target: Tensor, radius: Tensor, floor: Tensor) -> Tensor:
    """Solve (batch, d, d) problems on the CPU in float64, and restore the device and dtype."""
    dim = target.shape[-1]
    require_cvxpylayers_dim(dim)
    # A cone solver takes no ∞. The answer without the ball is nearer to the target than any feasible point is,
    # so a ball of this size never binds.
    reach = (target - eye_like(target)).flatten(1).norm(dim=1) + dim**0.5 * (floor - 1).clamp_min(0)
    radius = torch.minimum(radius, (2 * dim * reach + 1).detach())
    inputs = [x.cpu().double() for x in (target, radius, floor)]
    differentiate = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    return _Solve.apply(differentiate, *inputs)[0].to(target.dtype).to(target.device)
