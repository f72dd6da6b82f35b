"""Training, calibration, evaluation and the classifier on a simulated CUDA device."""

import pytest
import torch
from devices import MOST_MATRICES, second_device, share_on_device
from helpers import eye, normal


@pytest.fixture
def cuda():
    with second_device("cuda") as device:
        yield device


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda x: x + torch.ones(3), "mixes devices"),
        (lambda x: x.numpy(), "does not run"),
        (lambda x: torch.linalg.eigvalsh(x.expand(MOST_MATRICES + 1, 3, 3)), "matrices at once"),
        (lambda x: x.nanmedian(-1), "not deterministic"),
        (lambda x: x[0].long().bincount(x[0]), "not deterministic"),
    ],
)
def test_the_simulation_fails_where_cuda_would(mistake, message, cuda):
    x = eye(3).to("cuda")
    assert x.dtype == torch.float64 and x.is_cuda and torch.linalg.eigh(x).eigenvalues.median().device == cuda
    with pytest.raises(AssertionError, match=message):
        mistake(x)


def test_the_simulation_follows_modules_and_gradients(cuda):
    layer, rows = torch.nn.Linear(3, 2).double().to(cuda), normal(4, 3).requires_grad_()
    layer(rows.to(cuda)).cpu().square().sum().backward()
    assert layer.weight.device == layer.weight.grad.device == cuda and rows.grad.is_cpu
    assert share_on_device() == 1
    assert layer.cpu()(rows).is_cpu and layer.weight.grad.is_cpu and share_on_device() == 0


def test_the_simulation_checks_a_custom_backward_pass(cuda):
    class Careless(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 2 * x)
        backward = staticmethod(lambda ctx, grad: grad * torch.full((3,), 2.0))

    with pytest.raises(AssertionError, match="mixes devices"):
        Careless.apply(torch.ones(3, device=cuda, requires_grad=True)).sum().backward()


def test_the_simulation_rounds_products_under_tf32(cuda, tf32):
    x = torch.full((1, 1), 1 + 2**-12, device=cuda)
    assert (x @ x).item() == 1 < (x.double() @ x.double()).item()
