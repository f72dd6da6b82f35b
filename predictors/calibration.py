"""Turn new advice into calibrated advice."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_gaussadv.advice import TrustedAdvice
from torch_gaussadv.common.files import StrPath, load_tensors, reading, save_tensors
from torch_gaussadv.common.labels import Labels, column_labels
from torch_gaussadv.common.tensors import as_tensor, full_precision, place, precise, read_aligned, result_dtype
from torch_gaussadv.error_model import ErrorModel
from torch_gaussadv.gaussians.covariance import Covariance, Full
from torch_gaussadv.gaussians.gaussian import Gaussian
from torch_gaussadv.gaussians.low_rank import LowRank

_OWN = "own/"


class Calibration(nn.Module):
    """What ``training.calibrate`` learned about a source of advice. All of it is in buffers.

    Called on more ``Advice`` from that source, it corrects the mean and the covariance's scale, and attaches how the
    advice errs. Advice that came without a covariance gets the groups' pooled one.
    """

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    @staticmethod
    def of(errors: ErrorModel, own: Covariance | None, low_rank: bool) -> "Calibration":
        """``own`` is the covariance for advice that has none. ``low_rank``: the form that ``errors`` was learned in."""
        tensors = errors.tensors() | {"low_rank": torch.tensor(low_rank, device="cpu")}
        if isinstance(own, LowRank):
            tensors |= {f"{_OWN}factor": own.factor, f"{_OWN}diagonal": own.noise}
        elif own is not None:
            tensors[f"{_OWN}matrix"] = own.dense()
        return Calibration({name: tensor.detach().contiguous().clone() for name, tensor in tensors.items()})

    @property
    def errors(self) -> ErrorModel:
        return ErrorModel.from_tensors(dict(self.named_buffers(remove_duplicate=False)))

    def _covariance(self, given: Any, columns: Labels | None) -> Covariance:
        own = {name.removeprefix(_OWN): x for name, x in self.named_buffers() if name.startswith(_OWN)}
        if bool(own) == (given is not None):
            had = "no covariance, but this advice has one" if own else "a covariance, but this advice has none"
            raise ValueError(f"the advice that was calibrated had {had}")
        if own:
            return Full(own["matrix"]) if "matrix" in own else LowRank(**own)
        # The two forms whiten in different coordinates, and what was learned holds in one of them.
        if not self.get_buffer("low_rank"):
            return Full(
                given.dense() if isinstance(given, Covariance) else read_aligned(given, "advice.covariance", columns, 2)
            )
        if not isinstance(given, LowRank):
            raise ValueError("the advice that was calibrated had a LowRank covariance, but this advice has a matrix")
        return given

    @full_precision
    def forward(self, advice: Any) -> TrustedAdvice:
        if getattr(advice, "errors", None) is not None:
            raise ValueError("this advice is calibrated already")
        given_mean, given_covariance = advice if isinstance(advice, tuple) else (advice, None)
        mean = as_tensor(given_mean, "advice.mean")
        errors = self.errors
        covariance = self._covariance(given_covariance, column_labels(given_mean))
        if mean.shape[-1:] != (errors.dim,) or covariance.shape[-2:] != (errors.dim,) * 2:
            raise ValueError(
                f"the calibration is for {errors.dim} columns, but the advice has a mean of shape {tuple(mean.shape)} "
                f"and a covariance of shape {tuple(covariance.shape)}"
            )

        def here(x: Tensor) -> Tensor:
            return precise(place(x, mean.device))

        own = errors.structure
        structure = own._replace(slope=here(own.slope), offset=here(own.offset), scale=here(own.scale))
        corrected = structure.correct(Gaussian(mean, covariance).map(here)).rounded(result_dtype(mean))
        form = corrected.covariance
        return TrustedAdvice(
            corrected.mean, form if isinstance(form, LowRank) else form.dense(), getattr(advice, "trust", None), errors
        )

    def save(self, path: StrPath) -> None:
        """Write atomically, as safetensors."""
        save_tensors(path, "calibration", {}, self.state_dict())

    @staticmethod
    def load(path: StrPath) -> "Calibration":
        """Read what ``save`` wrote. No code in the file is run."""
        _, tensors = load_tensors(path, "calibration")
        with reading(path, "calibration"):
            ErrorModel.from_tensors(tensors)
        return Calibration(tensors)

    def extra_repr(self) -> str:
        return repr(self.errors)
