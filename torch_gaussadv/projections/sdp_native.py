"""The SDP where both constraints bind: ascent on the multiplier of the floor, and its implicit derivative.

With S the target, Π the ℓ1 projection and [·]₊ the positive part, the solution is the fixed point

    A = I + Π(S + Z − I),    Z = [Z − A + floor · I]₊.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..common.linalg import compose, decompose, diagonal, eigenvalues, eye_like, positive_part_differences, symmetrize
from ..errors import ConvergenceWarning
from .l1_ball import apply_jacobian, project_rows

_CHECK_EVERY = 5
# Where many eigenvalues lie at the floor, the last digits take thousands of steps. Missing them is worth no warning.
_NEAR_ENOUGH = 1e-7


def _tolerance(x: Tensor) -> float:
    return 1e-11 if x.dtype == torch.float64 else 1e-5


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2), keepdim=True)


def _ascend(offset: Tensor, radius: Tensor, slack: Tensor, max_iterations: int) -> Tensor:
    """Accelerated projected ascent with restarts. ``offset`` is S − I and ``slack`` is (1 − floor) · I."""
    answer = torch.zeros_like(offset)
    active = torch.arange(len(offset), device=offset.device)
    multiplier = ahead = torch.zeros_like(offset)
    age = torch.zeros_like(offset[:, :1, :1])
    scale = 1 + offset.abs().amax((1, 2)) + slack.abs().amax((1, 2))
    for iteration in range(1, max_iterations + 1):
        gradient = -slack - project_rows((offset + ahead).flatten(1), radius)[0].view_as(offset)
        values, vectors = decompose(ahead + gradient)
        update = symmetrize(compose(vectors, values.clamp_min(0)))
        step, move = update - ahead, update - multiplier
        age = (age + 1) * (_dot(step, move) > 0)
        multiplier = update
        ahead = update + age / (age + 3) * move
        if iteration % _CHECK_EVERY == 0 or iteration == max_iterations:
            answer[active] = multiplier
            size = step.abs().amax((1, 2)) / scale
            going = size > _tolerance(offset)
            if not going.any() or (iteration == max_iterations and size.max() < _NEAR_ENOUGH):
                return answer
            state = (active, offset, radius, slack, multiplier, ahead, age, scale)
            active, offset, radius, slack, multiplier, ahead, age, scale = (part[going] for part in state)
    warnings.warn(
        f"the native SDP solver did not converge in {max_iterations} iterations for {len(active)} problem(s), "
        f"whose last step was {float(size.max()):.0e}. The result is feasible, but it and its gradient "
        "are approximate; project_covariance takes a larger max_iterations",
        ConvergenceWarning,
        stacklevel=2,
    )
    return answer


def _conjugate_gradients(operator: Callable[[Tensor], Tensor], rhs: Tensor, limit: Tensor, iterations: int) -> Tensor:
    solution = torch.zeros_like(rhs)
    residual = rhs
    direction = rhs
    size = _dot(rhs, rhs)
    for iteration in range(iterations):
        going = size > limit
        if iteration % _CHECK_EVERY == 0 and not going.any():
            return solution
        image = operator(direction)
        curvature = _dot(direction, image)
        step = torch.where(going & (curvature > 0), size / curvature, 0)
        solution = solution + step * direction
        residual = residual - step * image
        size, previous = _dot(residual, residual), size
        direction = residual + torch.where(going, size / previous, 0) * direction
    warnings.warn("the gradient of the native SDP solver did not converge", ConvergenceWarning, stacklevel=2)
    return solution


class _Binding(torch.autograd.Function):
    @staticmethod
    def forward(target: Tensor, radius: Tensor, floor: Tensor, max_iterations: int) -> tuple[Tensor, ...]:
        identity = eye_like(target)
        slack = (1 - floor)[:, None, None] * identity
        multiplier = _ascend(target - identity, radius[:, None], slack, max_iterations)
        flat, inside = project_rows((target - identity + multiplier).flatten(1), radius[:, None])
        offset = flat.view_as(target)
        # What is left of the floor's violation goes by a step toward the ball's most positive point, (1 + r/d) I.
        lift = radius / target.shape[-1]
        violation = (-eigenvalues(offset + slack)[:, 0]).clamp_min(0)
        share = (violation / (violation + (1 + lift - floor).clamp_min(0))).nan_to_num(0)
        result = identity + torch.lerp(offset, lift[:, None, None] * identity, share[:, None, None])
        return result, multiplier - offset - slack, flat.sign(), inside

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output[1:])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        # With P and J the derivatives of Π and [·]₊, the adjoint is Y = J^½ y for the symmetric system
        # (I − J + J^½ P J^½) y = J^½ P G. J is diagonal in the eigenbasis, so y is kept there.
        argument, signs, inside = ctx.saved_tensors
        values, vectors = decompose(argument)
        weights = positive_part_differences(values)
        roots = weights.sqrt()
        grad = symmetrize(grad)

        def spread(y: Tensor) -> Tensor:
            return vectors @ (roots * y) @ vectors.mT

        def gather(matrix: Tensor) -> Tensor:
            projected = apply_jacobian(matrix.flatten(1), signs, inside)[0].view_as(matrix)
            return symmetrize(roots * (vectors.mT @ projected @ vectors))

        limit = (100 * _tolerance(grad)) ** 2 * _dot(grad, grad)
        adjoint = spread(
            _conjugate_gradients(lambda y: (1 - weights) * y + gather(spread(y)), gather(grad), limit, 5000)
        )
        grad_target, grad_radius = apply_jacobian((grad - adjoint).flatten(1), signs, inside)
        return grad_target.view_as(grad), grad_radius[:, 0], diagonal(adjoint).sum(-1), None


def solve_binding(target: Tensor, radius: Tensor, floor: Tensor, max_iterations: int) -> Tensor:
    """Solve (batch, d, d) problems. The backward pass keeps the fixed point, not the iterations."""
    return _Binding.apply(target, radius, floor, max_iterations)[0]
