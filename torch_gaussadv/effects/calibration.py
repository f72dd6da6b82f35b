"""Turn new advice into calibrated advice."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ..advice import TrustedAdvice, advised_columns, advised_uncertainty
from ..common.buffers import buffered_columns, columns_as_buffer, own_buffers, replace_buffers
from ..common.codec import grouped, named_tensors
from ..common.files import StrPath, load_tensors, reading, save_tensors
from ..common.labels import Labels, find_order
from ..common.tensors import as_tensor, place, precise, read_aligned, result_dtype, without_autocast
from ..gaussians.covariance import Covariance, Full
from ..gaussians.gaussian import Gaussian
from ..gaussians.low_rank import LowRank, low_rank_or_matrix
from .model import ErrorModel, LargeEffects
from .version_1 import migrated

if TYPE_CHECKING:
    import pandas as pd


class Calibration(nn.Module):
    """What ``training.calibrate`` learned about a source of advice. All of it is in buffers.

    Called on more ``Advice`` from that source, it corrects the mean and the covariance's scale, and attaches how the
    advice errs. Advice that came without a covariance gets the groups' pooled one. One that was learned without
    advice is called without it, and advises what the groups had in common.

    An ``uncertainty`` is handed on as it is. The estimators rely on it as far as it was true of the earlier groups, and
    not at all if their advice stated none.
    """

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._hold(tensors)
        self._read_settings()

    def _hold(self, tensors: Mapping[str, Tensor]) -> None:
        replace_buffers(self, migrated(tensors))

    def _read_settings(self) -> None:
        """Once, since reading a buffer waits for the device, and a graph cannot."""
        self._columns = buffered_columns(self)
        self._is_low_rank = bool(getattr(self, "low_rank", False))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._hold(own_buffers(self))
        self._read_settings()

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        """Take on the sizes, and the version, of the calibration that is loaded."""
        stored = {name.removeprefix(prefix): x for name, x in state_dict.items() if name.startswith(prefix)}
        if "structure/basis" in stored:
            stored, like = migrated(stored), own_buffers(self).get("structure/basis")
            like = stored["structure/basis"] if like is None else like
            self._hold(
                {
                    name: torch.empty_like(x, dtype=like.dtype if x.is_floating_point() else None, device=like.device)
                    for name, x in stored.items()
                }
            )
            state_dict = {prefix + name: x for name, x in stored.items()}
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._read_settings()

    @staticmethod
    def of(
        errors: ErrorModel,
        own: Covariance | None,
        low_rank: bool,
        mean: Tensor | None = None,
        columns: Labels | None = None,
    ) -> "Calibration":
        """``own`` and ``mean`` are the covariance and the mean for advice that has none. ``low_rank``: the form that
        ``errors`` was learned in."""
        parts: dict[str, Any] = {"low_rank": torch.tensor(low_rank, device="cpu")}
        if isinstance(own, LowRank):
            parts["own"] = {"factor": own.factor, "diagonal": own.noise}
        elif own is not None:
            parts["own"] = {"matrix": own.dense()}
        tensors = errors.tensors() | named_tensors(parts | {"own_mean": mean}) | columns_as_buffer(columns)
        return Calibration({name: tensor.detach().contiguous().clone() for name, tensor in tensors.items()})

    @property
    def errors(self) -> ErrorModel:
        return ErrorModel.from_tensors(own_buffers(self))

    @property
    def columns(self) -> Labels | None:
        """The names of the columns, if the groups had any."""
        return self._columns

    @property
    def report(self) -> "pd.DataFrame":
        """What held-out groups showed, for each ``column`` and number of rows ``n``.

        ``error`` is the mean's over the plain mean's, relative to each group's own spread. ``coverage`` is that of 90%
        intervals. ``share`` is how much of the model's correction of the plain mean is made, which is always all of it.

        An ``error`` of 1 means that nothing is gained. The true mean is unknown, so that of the group's other rows
        stands in, with its noise allowed for. With tens of groups, expect ``error`` to be off by about 0.1 and
        ``coverage`` by 0.05. An ``error`` under about 0.3 cannot be told from 0, and may read as 0. ``n`` runs from 1
        to 40, as far as a typical group has rows left to be judged on.
        """
        import pandas as pd

        scores = self.errors.scores
        names = self.columns or range(self.errors.dim)
        index = pd.MultiIndex.from_product([names, scores.sizes.long().tolist()], names=["column", "n"])
        tables = {
            "error": scores.columns.errors,
            "coverage": scores.columns.coverages,
        }
        frame = pd.DataFrame({name: x.mT.flatten().tolist() for name, x in tables.items()}, index)
        return frame.where(frame >= 0).assign(share=1.0).reset_index()

    def _mean(self, given: Any) -> Tensor:
        if hasattr(self, "own_mean") == (given is not None):
            raise ValueError(
                "this calibration was learned from advice, and must be given more of it"
                if given is None
                else "this calibration was learned without advice, and is called without it"
            )
        return self.get_buffer("own_mean") if given is None else as_tensor(given, "advice.mean")

    def _covariance(self, given: Any, columns: Labels | None) -> Covariance:
        own = grouped(own_buffers(self)).get("own", {})
        if bool(own) == (given is not None):
            had = "no covariance, but this advice has one" if own else "a covariance, but this advice has none"
            raise ValueError(f"the advice that was calibrated had {had}")
        if own:
            return Full(own["matrix"]) if "matrix" in own else LowRank(**own)
        # The two forms whiten in different coordinates, and what was learned holds in one of them.
        if not self._is_low_rank:
            return Full(
                given.dense() if isinstance(given, Covariance) else read_aligned(given, "advice.covariance", columns, 2)
            )
        if not isinstance(given, LowRank):
            raise ValueError("the advice that was calibrated had a LowRank covariance, but this advice has a matrix")
        return given

    @without_autocast
    def forward(self, advice: Any = None) -> TrustedAdvice:
        if getattr(advice, "errors", None) is not None:
            raise ValueError("this advice is calibrated already")
        given_mean, given_covariance = advice if isinstance(advice, tuple) else (advice, None)
        labels = advised_columns(advice)
        mean, covariance, errors = self._mean(given_mean), self._covariance(given_covariance, labels), self.errors
        if mean.shape[-1:] != (errors.dim,) or covariance.shape[-2:] != (errors.dim,) * 2:
            raise ValueError(
                f"the calibration is for {errors.dim} columns, but the advice has a mean of shape {tuple(mean.shape)} "
                f"and a covariance of shape {tuple(covariance.shape)}"
            )
        uncertainty = advised_uncertainty(advice, mean)
        if (order := find_order(labels, self.columns, "the advice")) is not None:
            mean, covariance = mean[..., order], covariance if given_covariance is None else covariance.select(order)
            uncertainty = None if uncertainty is None else uncertainty.select(order)

        def here(x: Tensor) -> Tensor:
            return precise(place(x, mean.device))

        own = errors.structure
        large = LargeEffects(*map(here, own.large))
        structure = own._replace(slope=here(own.slope), offset=here(own.offset), scale=here(own.scale), large=large)
        corrected = structure.correct(Gaussian(mean, covariance).map(here)).rounded(result_dtype(mean))
        stated = uncertainty if uncertainty is None or isinstance(advice.uncertainty, LowRank) else uncertainty.noise
        matrix, trust = low_rank_or_matrix(corrected.covariance), getattr(advice, "trust", None)
        return TrustedAdvice(corrected.mean, matrix, trust, errors, self.columns or labels, stated)

    def of_prediction(self, advice: Any) -> TrustedAdvice:
        """The call, for a predictor whose covariance gives way if this calibration has its own."""
        if "own" in grouped(own_buffers(self)):
            advice = advice._replace(covariance=None)
        return self(advice)

    def save(self, path: StrPath) -> None:
        """Write atomically, as safetensors."""
        save_tensors(path, "calibration", {}, self.state_dict())

    @staticmethod
    def load(path: StrPath) -> "Calibration":
        """Read what ``save`` wrote. No code in the file is run.

        A file of format version 1 opens with its stored groups as the mixture's components, and corrects advice as it
        did. It has no report and no check by column. At 100 columns and more it can lose a nat a row, and from a single
        row it loses more and raises too many alarms. Calibrate again to mend all of that. One of version 2
        opens with one slope for advised effects of any size, and with the default weights. Those before version 4 have
        seen no ``uncertainty``.
        """
        _, tensors = load_tensors(path, "calibration")
        with reading(path, "calibration"):
            ErrorModel.from_tensors(tensors)
        return Calibration(tensors)

    def extra_repr(self) -> str:
        return repr(self.errors)
