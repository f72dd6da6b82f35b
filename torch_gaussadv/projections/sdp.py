"""The paper's semidefinite program, as a projection."""

from typing import Any

import torch
from torch import Tensor

from ..common.checks import require, require_choice, require_finite
from ..common.linalg import eye_like, is_positive_definite, positive_part, symmetrize
from ..common.tensors import as_matrix, as_tensor, full_precision, precise, result_dtype
from .l1_ball import project_l1_ball
from .sdp_cvxpylayers import solve_with_cvxpylayers
from .sdp_native import solve_binding

SOLVERS = ("native", "cvxpylayers")


@full_precision
def project_covariance(
    target: Any, radius: Any, floor: Any, solver: str = "native", *, max_iterations: int = 5000, validate: bool = True
) -> Tensor:
    """Minimise ‖A − target‖_F over symmetric A with ‖A − I‖₁ ≤ radius (entrywise) and A ⪰ floor · I.

    Differentiable in all three. Only the symmetric part of ``target`` affects the answer.

    The native solver first tries each constraint alone, which is exact if the other then holds. Where both bind, it
    runs accelerated ascent on the floor's multiplier to a tolerance of 10⁻¹¹, and differentiates the fixed point by
    conjugate gradients.

    ``"cvxpylayers"`` uses SCS on the CPU in float64, at ``eps=1e-9``, since at the default tolerance its gradient is
    wrong where the floor binds. It compiles once for each size, and its memory grows like d⁴. SCS works in the units of
    the answer, so the arguments' scale does not matter. Where the target is over 100 times what radius and floor leave
    of it, the answer and its gradient are checked against the native solver. A difference above 10⁻⁴ in those units
    raises a ``ValueError``; near-ties in such a target are the usual cause. diffcp's own "Solved/Inaccurate" warning
    and ``SolverError`` pass through.

    Args:
        target: (..., d, d).
        radius: a number or (...); ∞ leaves the floor alone.
        floor: a number or (...).
        solver: ``"native"``, or ``"cvxpylayers"`` for d ≤ 100.
        max_iterations: past it the native solver returns a feasible matrix, and warns unless its steps are under 10⁻⁷.

    >>> project_covariance(torch.tensor([[3.0, 0.0], [0.0, -1.0]]), 1.5, 0.5)
    tensor([[2.0000, 0.0000],
            [0.0000, 0.5000]])
    """
    require_choice(solver, SOLVERS, "solver")
    target = as_matrix(target, "target")
    if target.ndim < 2 or target.shape[-1] != target.shape[-2]:
        raise ValueError(f"target must have shape (..., d, d), not {tuple(target.shape)}")
    dtype = result_dtype(target)
    dim = target.shape[-1]
    target = precise(target)
    radius, floor = (
        as_tensor(value, name).to(target.dtype).to(target.device)
        for value, name in ((radius, "radius"), (floor, "floor"))
    )
    try:
        batch = torch.broadcast_shapes(target.shape[:-2], radius.shape, floor.shape)
    except RuntimeError:
        raise ValueError(
            f"radius {tuple(radius.shape)} and floor {tuple(floor.shape)} do not match the batch axes of target, "
            f"shape {tuple(target.shape)}"
        ) from None
    radius, floor = radius.expand(batch), floor.expand(batch)
    if validate:
        require_finite(target, "target")
        require(radius >= 0, "radius must be at least 0, but is negative or NaN{}")
        require(floor.isfinite(), "floor must be finite{}")
        require(
            radius >= dim * (floor - 1 - 4 * torch.finfo(dtype).eps * (floor > 1)),
            "no matrix satisfies both radius and floor{}: a floor above 1 needs radius ≥ d · (floor − 1)",
        )
    target = symmetrize(target).expand(*batch, dim, dim)
    if target.numel() == 0:
        return target.to(dtype)
    problems = target.reshape(-1, dim, dim), radius.reshape(-1), floor.reshape(-1)
    result = _solve(*problems, max_iterations) if solver == "native" else solve_with_cvxpylayers(*problems)
    return symmetrize(result).reshape(target.shape).to(dtype)


def project_entries(target: Tensor, radius: Tensor) -> Tensor:
    """The solution without a floor: onto the entrywise ℓ1 ball about I."""
    identity = eye_like(target)
    return identity + project_l1_ball((target - identity).flatten(-2), radius, validate=False).view_as(target)


def _solve(target: Tensor, radius: Tensor, floor: Tensor, max_iterations: int) -> Tensor:
    """Try each constraint alone, which is exact where the other holds, and iterate only where both bind."""
    identity = eye_like(target)
    lowest = floor[:, None, None] * identity
    result = project_entries(target, radius)
    (index,) = (~is_positive_definite(result - lowest)).nonzero(as_tuple=True)
    if index.numel() == 0:
        # A floor that binds nowhere still gets its gradient, of zero.
        return result + 0 * lowest if floor.requires_grad else result
    lifted = lowest[index] + positive_part(target[index] - lowest[index])
    result = result.index_put((index,), lifted)
    index = index[(lifted - identity).abs().sum((1, 2)) > radius[index]]
    if index.numel() == 0:
        return result
    return result.index_put((index,), solve_binding(target[index], radius[index], floor[index], max_iterations))
