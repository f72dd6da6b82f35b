"""How often a call would wait for an accelerator. The limits are those of docs/devices.md."""

import itertools
import math
import re

import pytest
import torch
from devices import second_device
from helpers import ROOT, calibration_for, normal, random_covariance, zeros
from torch.utils._python_dispatch import TorchDispatchMode

from torch_gaussadv import Advice
from torch_gaussadv.common import tensors
from torch_gaussadv.modules import estimator_for
from torch_gaussadv.problems import missing

# Reading a value, an output whose size depends on the values, a solver that checks itself, and a copy from the host.
WAITING = re.compile("_local_scalar_dense|nonzero|unique|masked_select|equal|linalg_eigh|linalg_check|lift_fresh")
SHAPES = [(2, 6), (60, 6), (4, 64), (200, 24)]


class Waits(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        indices = args[1] if func.name().startswith(("aten::index.", "aten::index_put")) else ()
        by_mask = any(index is not None and index.dtype == torch.bool for index in indices)
        self.count += by_mask or bool(WAITING.search(func.name()))
        return func(*args, **(kwargs or {}))


def count_waits(monkeypatch, kind, rows, advice, **options):
    waits, as_tensor = Waits(), torch.as_tensor

    def kept_on_the_device(*args, **kwargs):
        before, result = waits.count, as_tensor(*args, **kwargs)
        waits.count = before
        return result

    with monkeypatch.context() as patch:
        # Only `constant` calls it, which the last test looks at.
        patch.setattr(torch, "as_tensor", kept_on_the_device)
        patch.setattr(torch.Tensor, "numpy", lambda *_: pytest.fail("a NumPy round trip"))
        with waits:
            estimator_for(kind, **options)(rows, advice)
    return waits.count


def calls(calibrated, gaps):
    for n, dim in SHAPES[:2] if calibrated else SHAPES:
        rows, advice = normal(2, n, dim), Advice(zeros(dim) + 1, random_covariance(dim))
        rows = rows.masked_fill(gaps & (normal(2, n, dim, seed=1) > 1.2), math.nan)
        yield rows, calibration_for()(advice) if calibrated else advice


def documented(call):
    (line,) = re.findall(rf"^\| {call} \|.*", (ROOT / "docs/devices.md").read_text(encoding="utf-8"), re.MULTILINE)
    return [int(number) for number in re.findall(r"\d+", line)]


@pytest.mark.parametrize(
    ("call", "kinds", "calibrated"),
    [
        ("mean", ["mean"], False),
        ("covariance or joint", ["covariance", "joint"], False),
        ("calibrated", ["joint"], True),
    ],
)
@pytest.mark.filterwarnings("ignore:.*missing in every row")
def test_the_documented_limits_hold_for_every_shape(call, kinds, calibrated, monkeypatch):
    monkeypatch.setattr(missing, "_MOST_CYCLES", 1)
    monkeypatch.setattr(tensors, "_CPU_CHUNK_NUMBERS", tensors._ACCELERATOR_CHUNK_NUMBERS)
    columns = [{}, {"validate": False}, {"allow_missing": True}, {"allow_missing": True, "robust": True}]
    most = [
        max(
            count_waits(monkeypatch, kind, *arguments, **options)
            for kind, arguments in itertools.product(kinds, calls(calibrated, "allow_missing" in options))
        )
        for options in columns
    ]
    assert all(0 < found <= limit for found, limit in zip(most, documented(call), strict=True)), most


@pytest.mark.parametrize("calibrated", [False, True])
def test_a_second_call_copies_no_constant_to_the_device(calibrated):
    rows, advice = list(calls(calibrated, gaps=True))[1]
    with second_device() as device:
        module, copies = estimator_for("joint", allow_missing=True), []
        for shift in (0, 1):
            module((rows + shift).float().to(device), advice)
            copies.append(tensors.copy_to_device.cache_info().misses)
    assert 0 < copies[0] == copies[1]
