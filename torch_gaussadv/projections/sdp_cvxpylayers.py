"""The SDP through cvxpylayers, the reference back end."""

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.linalg import eye_like, positive_part
from .sdp_native import solve_binding

MAX_DIM = 100

# Named, because cvxpylayers' default changes between its releases, and no other back end reads SCS's options.
_BACK_END = "DIFFCP"
# At SCS's default tolerance the gradient is wrong where the floor binds.
_SOLVER_ARGS = {"solve_method": "SCS", "eps": 1e-9, "max_iters": 200_000}
# A target this many times larger than its answer leaves SCS few digits for the answer, so the result is checked.
_CHECKED_RATIO = 100
_CHECK_TOLERANCE = 1e-4
_CHECK_ITERATIONS = 5000
# The answer within a smaller ball is I, to the solver's tolerance.
_NEGLIGIBLE_RADIUS = 1e-9
# An answer below this share of the target may be rounding error, which makes a poor unit.
_LEAST_UNIT = 1e-6


def require_cvxpylayers_dim(dim: int) -> None:
    if dim > MAX_DIM:
        raise ValueError(
            f"solver='cvxpylayers' is limited to d ≤ {MAX_DIM}, because its memory grows like d⁴, and d is {dim}; "
            "use solver='native'"
        )


@functools.lru_cache(maxsize=8)
def _layer(dim: int) -> Any:
    """Minimise weight · ‖X‖² − 2 ⟨linear, X⟩ over ‖X‖₁ ≤ radius and X ⪰ floor · I.

    The square is expanded because the constant ‖target‖² of a far target would drown the rest. There is one compiled
    problem per size. It lives here and not on a module, so modules copy and pickle freely.
    """
    import cvxpy as cp
    import numpy as np
    from cvxpylayers.torch import CvxpyLayer

    matrix = cp.Variable((dim, dim), symmetric=True)
    weight = cp.Parameter(nonneg=True)
    linear = cp.Parameter((dim, dim))
    radius = cp.Parameter(nonneg=True)
    floor = cp.Parameter()
    problem = cp.Problem(
        cp.Minimize(weight * cp.sum_squares(matrix) - 2 * cp.sum(cp.multiply(linear, matrix))),
        [cp.sum(cp.abs(matrix)) <= radius, matrix - floor * np.eye(dim) >> 0],
    )
    # In a thread of its own the cached layer picks up none of the caller's modes, such as inference or a transform.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(CvxpyLayer, problem, [weight, linear, radius, floor], [matrix], solver=_BACK_END).result()


def _largest(x: Tensor) -> Tensor:
    return x.abs().amax((1, 2))


def _solve_natively(target: Tensor, radius: Tensor, floor: Tensor) -> Tensor:
    identity = eye_like(target)
    return solve_binding(target + identity, radius, floor + 1, _CHECK_ITERATIONS) - identity


def _require_agreement(what: str, found: Tensor, expected: Tensor, ratio: Tensor) -> None:
    error = (found - expected).reshape(len(found), -1).abs().amax(1)
    wrong = error > _CHECK_TOLERANCE
    if wrong.any():
        raise ValueError(
            f"solver='cvxpylayers' cannot find an accurate {what} here: the target is {float(ratio[wrong].max()):.0e} "
            "times the size of what radius and floor leave of it; use solver='native'"
        )


class _Solve(torch.autograd.Function):
    """cvxpylayers hands its tensors to NumPy, which cannot read those of ``torch.func``. Inside a ``forward`` they are
    plain, so both of its passes run in one."""

    @staticmethod
    def forward(wanted: tuple[bool, ...], *inputs: Tensor) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, ...]]]:
        differentiate = any(wanted)
        leaves = [x.detach().requires_grad_(differentiate) for x in inputs]
        target, radius, floor = leaves
        ratio = _largest(target.detach()).clamp_min(1)
        far = ratio > _CHECKED_RATIO
        # cvxpylayers makes tensors on the default device.
        with torch.device("cpu"), torch.set_grad_enabled(differentiate):
            linear = target / ratio[:, None, None]
            (result,) = _layer(target.shape[-1])(1 / ratio, linear, radius, floor, solver_args=_SOLVER_ARGS)
            expected = _solve_natively(target[far], radius[far], floor[far]) if far.any() else None
        if expected is not None:
            _require_agreement("answer", result[far], expected, ratio[far])

        def pull_back(grad: Tensor) -> tuple[Tensor, ...]:
            # diffcp takes a small gradient for zero, so it gets one of norm 1.
            size = torch.linalg.matrix_norm(grad)
            direction = grad / size.where(size > 0, 1)[:, None, None]
            found = torch.autograd.grad(result, leaves, direction, retain_graph=True)
            if expected is not None:
                native = torch.autograd.grad(expected, leaves, direction[far], retain_graph=True)
                # A constant may sit at a kink, as a floor of 1 does, where two gradients differ and both are right.
                for ours, theirs in itertools.compress(zip(found, native, strict=True), wanted):
                    _require_agreement("gradient", ours[far], theirs[far], ratio[far])
            by_target, by_radius, by_floor = found
            return size[:, None, None] * by_target, size * by_radius, size * by_floor

        return result.detach(), pull_back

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


class _Frame(NamedTuple):
    """A = centre · I + unit · X, where X has entries near 1. ``loose`` marks the problems whose ball does not bind."""

    centre: Tensor
    unit: Tensor
    loose: Tensor


def _frame(target: Tensor, radius: Tensor, floor: Tensor) -> _Frame:
    """SCS's tolerance is partly absolute, so it has to work in the units of the answer."""
    identity = eye_like(target)
    # No eigenvalue of the target is below minus its norm, so a lower floor changes nothing.
    lowest = torch.maximum(floor, -2 * torch.linalg.matrix_norm(target))
    shifted = target - lowest[:, None, None] * identity
    above = positive_part(shifted)
    loose = (above + (lowest - 1)[:, None, None] * identity).abs().sum((1, 2)) < radius
    distance = _largest(shifted)
    without_ball = torch.maximum(_largest(above), lowest.abs().clamp(_LEAST_UNIT * distance, distance))
    within_ball = torch.where(radius > _NEGLIGIBLE_RADIUS, radius / target.shape[-1], _largest(target - identity))
    unit = torch.where(loose, without_ball, within_ball)
    return _Frame(lowest.where(loose, 1), unit.where(unit > 0, 1), loose)


def solve_with_cvxpylayers(target: Tensor, radius: Tensor, floor: Tensor) -> Tensor:
    """Solve (batch, d, d) problems on the CPU in float64, and restore the device and dtype."""
    dim = target.shape[-1]
    require_cvxpylayers_dim(dim)
    given = target
    target, radius, floor = (x.cpu().double() for x in (target, radius, floor))
    frame = _frame(target.detach(), radius.detach(), floor.detach())
    centre = frame.centre[:, None, None] * eye_like(target)
    unit = frame.unit[:, None, None]
    # A constraint that does not bind is moved to where it still does not, since a cone solver takes no huge number.
    radius = (radius / frame.unit).where(~frame.loose, 2 * dim**2)
    floor = ((floor - frame.centre) / frame.unit).clamp_min(-2 * dim)
    # Rounding may have left the floor just out of the ball's reach.
    floor = floor - (floor - radius / dim).clamp_min(0).detach()
    inputs = [(target - centre) / unit, radius, floor]
    wanted = tuple(torch.is_grad_enabled() and x.requires_grad for x in inputs)
    result = centre + unit * _Solve.apply(wanted, *inputs)[0]
    return result.to(given.dtype).to(given.device)
