"""What ``estimate_groups`` returns. All that it gives is labelled, and in the table's own units."""

import operator
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_gaussadv.common.checks import require_probability
from torch_gaussadv.common.files import StrPath, reading, require_ending
from torch_gaussadv.common.linalg import correlations
from torch_gaussadv.common.seeding import normal, seeded
from torch_gaussadv.data.pooling import sum_by
from torch_gaussadv.errors import GaussAdvWarning
from torch_gaussadv.serving.scorers import ClassScorer
from torch_gaussadv.tables import ReadOptions, read_table
from torch_gaussadv.tables.missing import EXACT_INTEGERS
from torch_gaussadv.tables.samples import Roles
from torch_gaussadv.tables.spreadsheets import frame_lines, require_output_size, unused_names, write_csv
from torch_gaussadv.tables.table import as_names, match_name

from . import records
from .classifier import classifier_record
from .comparing import unbalanced
from .estimate_file import EstimateFile
from .fitted import FittedGroups
from .means import within_bounds
from .new_rows import Applied
from .packing import Record
from .pairing import contrasts_of, difference_of, margins_of
from .report import LEVEL
from .single_cells import whole_numbers
from .summary import headline, html_summary, text_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SEED_BITS = 63


def require_matrices_fit(n_groups: int, dim: int) -> None:
    require_output_size(n_groups * dim**2, "the groups' matrices", "choose fewer columns or groups")


class GroupEstimates(FittedGroups):
    """What ``estimate_groups`` returns. It prints as a summary, and its tables are pandas frames in your own units.

    ``score``, ``fill`` and ``classify`` take ``exclude`` for columns that the rows lack. The first two leave their
    notes in the frame's ``attrs["notes"]``, such as that the estimate was made from these very rows.

    Attributes:
        report: for each column, its ``scale``, its range from ``least`` to ``most``, whether the advice helped, and
            each factor's ``share of`` the variance.
        notes: what was assumed, left out or found amiss.
        groups: the labels, a row for each group. Every result is in this order. Groups without rows come last, and
            have means alone: no covariance, scores or samples.
        scales: each column's map and range.
        estimate: the batched ``Estimate`` of ``scales.apply(rows)``.
    """

    def __repr__(self) -> str:
        return "\n".join([text_summary(self, LEVEL, "to_frame() has them all"), *(f"Note: {x}" for x in self.notes)])

    def _repr_html_(self) -> str:
        return html_summary(self, LEVEL)

    @property
    def failures(self) -> pd.DataFrame:
        """The groups that have no estimate, with the ``reason``."""
        labels = records.label_frame([group for group, _ in self.failed]).reindex(columns=self.by)
        return _beside(labels, {"reason": [reason for _, reason in self.failed]})

    def _labelled(self, repeats: int, fields: dict[str, Any]) -> pd.DataFrame:
        """``fields`` have that many entries for each group with rows."""
        return _beside(self.groups.iloc[np.arange(self.n_with_rows).repeat(repeats)], fields)

    def _by_column(self, labels: pd.DataFrame, figures: dict[str, Tensor]) -> pd.DataFrame:
        """``figures`` are (len(labels), d)."""
        fields = {"column": self.columns * len(labels)} | {name: x.flatten().numpy() for name, x in figures.items()}
        return _beside(labels.iloc[np.arange(len(labels)).repeat(len(self.columns))], fields)

    def to_frame(self, level: float = LEVEL, *, by: Any = None) -> pd.DataFrame:
        """A row for each group and column: ``n`` values, their ``mean`` with its limits, and one row's ``sd``.

        The limits ``low`` and ``high`` are NaN where there are too few values.

        ``by``, some of the columns that name the groups, gives marginal means: those of the groups that agree there,
        averaged with equal weights. If that averages over different levels of another factor, a warning says so.
        """
        labels, cells, mean, (low, high) = self.groups, self.own.cells, self.own.mean, self.limits(level)
        # Without advice, one value shows no spread. The estimate then holds the whole table's.
        is_alone = self.source is None or (self.means is not None and low.isnan())
        deviation = self.own.deviation.masked_fill((cells <= 1) & is_alone, torch.nan)
        if by is not None:
            places = [match_name(name, self.by, "the set of columns that name the groups") for name in as_names(by)]
            codes = pd.Series([tuple(group.key[k] for k in places) for group in self.labels]).factorize()[0]
            for note in unbalanced(self, [self.by[k] for k in places], codes):
                warnings.warn(note, GaussAdvWarning, stacklevel=2)
            labels, owner = labels.iloc[np.unique(codes, return_index=True)[1], places], torch.from_numpy(codes)
            margins = margins_of(self, owner)
            squares = deviation.square() + (mean - margins.value[owner]).square()
            deviation = (sum_by(squares, owner, len(labels)) / owner.bincount()[:, None]).sqrt()
            cells, mean = sum_by(cells, owner, len(labels)), margins.value
            quantiles = mean[..., None] if self.means is None else self.means.quantiles.transpose(0, 1).flatten(1)
            low, high = within_bounds(margins.limits(level), quantiles, self.scales)
        counts = cells.long() if (cells == cells.round()).all() else cells
        return self._by_column(labels, {"n": counts, "mean": mean, "low": low, "high": high, "sd": deviation})

    def difference(self, first: Any, second: Any, level: float = LEVEL) -> pd.DataFrame:
        """For each column, the mean of the group ``first`` less that of ``second``, with an interval.

        Each limit joins the two groups' own by the root of their squares (Zou and Donner's MOVER). Groups with
        the same subjects are compared in pairs.

        With several ``by`` columns, a group is a tuple.
        """
        a, b = self.find(first), self.find(second)
        if a == b:
            raise ValueError(f"{first!r} and {second!r} are the same group")
        difference = difference_of(self, a, b)
        figures = {"difference": difference.value, **difference.limits(level)._asdict()}
        return pd.DataFrame({"column": self.columns} | {name: x.numpy() for name, x in figures.items()})

    def contrasts(self, control: Any = None, level: float = LEVEL) -> pd.DataFrame:
        """For each other group and each column, its ``difference`` from the ``control``, with limits.

        ``false_sign`` is the posterior chance that the difference is zero or has the other sign. It learns from all
        the contrasts how many are zero, so it needs no adjustment for their number. Limits that leave out zero do.

        Args:
            control: a group; a list of groups, which are pooled by their rows; or a mapping from some of the ``by``
                columns to a label or a list, for all groups that have those. Without one, every group is compared with
                its advised mean, which for ``predictions`` is their mean over the group's rows.
        """
        others, difference, _ = contrasts_of(self, control)
        figures = {"difference": difference.value, **difference.limits(level)._asdict()}
        return self._by_column(self.groups.iloc[others], figures | {"false_sign": difference.false_sign()})

    def plot_contrasts(self, control: Any = None, false_sign: float = 0.05) -> "Figure":
        """A heat map of ``contrasts``, for the 40 groups and columns that moved most. Dots mark the sure signs."""
        from .plot import contrast_figure

        require_probability(false_sign, "false_sign")
        others, difference, name = contrasts_of(self, control)
        effects = difference.value / self.own.deviation.square().mean(0).sqrt()
        groups = [", ".join(self.labels[i].typed.values()) for i in others]
        frame = pd.DataFrame(effects.numpy(), groups, self.columns)
        return contrast_figure(frame, (difference.false_sign() <= false_sign).numpy(), name, false_sign)

    def covariances(self, correlation: bool = False) -> pd.DataFrame:
        """Each group's matrix, with a row for each ``column``. The correlations are those on the scales."""
        dim = len(self.columns)
        require_matrices_fit(len(self), dim)
        (matrices,) = self.gathered(lambda part: [records.own_covariance(part).dense()])
        cells = (correlations(matrices) if correlation else matrices).flatten(0, 1).numpy()
        (name,) = unused_names(["column"], self.columns)
        return self._labelled(
            dim, {name: self.columns * self.n_with_rows} | dict(zip(self.columns, cells.T, strict=True))
        )

    def _applied(self, rows: Any, exclude: Any) -> Applied:
        table = read_table(rows, ReadOptions(keep_missing=True), name="rows")
        return Applied.of(self, table, Roles(exclude=as_names(exclude)))

    def score(self, rows: Any, *, exclude: Any = None) -> pd.DataFrame:
        """The table ``rows`` with each one's ``p_value``, ``log_prob`` and ``most_to_blame`` under its own group.

        ``p_value`` is the share of the group's rows that would look as unusual. ``log_prob`` is the log-density of the
        cells that the row has. ``most_to_blame`` is the column furthest from what the others predict for it.
        """
        applied = self._applied(rows, exclude)
        frame, scores = applied.frame(rows), applied.scores()
        frame = frame.assign(**dict(zip(unused_names(scores._fields, applied.table.names), scores, strict=True)))
        frame.attrs["notes"] = applied.table.notes
        return frame

    def fill(self, rows: Any, *, exclude: Any = None) -> pd.DataFrame:
        """The table ``rows`` with each gap filled, given the row's other cells and its group.

        A filled cell is a conditional mean, so filled cells vary less than real ones. A column keeps its type where
        that can hold them; booleans and decimals are rounded to it.
        """
        applied = self._applied(rows, exclude)
        frame = applied.filled_frame(rows)
        frame.attrs["notes"] = applied.table.notes
        return frame

    def classify(self, rows: Any, *, exclude: Any = None) -> pd.Series | pd.DataFrame:
        """The likeliest group of each row: a series of labels, or a frame where there are several ``by`` columns.

        It is ``FewShotClassifier``'s answer, from the groups' rows and advised means on the columns' scales.

        All groups are equally likely beforehand, and a row with gaps is judged by its other cells. A file from before
        format version 5 has no classifier, so one is learned from rows drawn from its estimates.
        """
        self._require_groups()
        applied = self._applied(rows, exclude)
        labels = self.groups.reindex(applied.likeliest()).set_axis(applied.frame(rows).index)
        return labels.iloc[:, 0] if len(self.by) == 1 else labels

    def class_scorer(self) -> ClassScorer:
        """``classify`` as a torch module to export. It takes whole rows in the table's units, and gives a logit for
        each of ``groups``.

        A result that was loaded from a file has no held-out rows, so its p-values are all 1.
        """
        self._require_groups()
        return ClassScorer(replace(self.classifier, columns=tuple(self.columns)), scales=self.scales)

    def _require_groups(self) -> None:
        if not self.by:
            raise ValueError("classifying needs groups, and this estimate was made without by=")

    @torch.no_grad()
    def sample(self, n: int, seed: int = 0) -> pd.DataFrame:
        """``n`` rows drawn from each group's estimate. The same ``seed`` gives the same rows."""
        if operator.index(n) < 1:
            raise ValueError(f"the number of rows must be at least 1, not {n}")
        if operator.index(seed).bit_length() > _SEED_BITS:
            raise ValueError(f"the seed must fit in {_SEED_BITS} bits")
        require_output_size(
            len(self) * n * len(self.columns), "the sample", "draw fewer rows at a time, with other seeds"
        )
        generator = seeded(seed)
        noise = normal(generator, self.n_with_rows, n, len(self.columns))
        (drawn,) = self.gathered(
            lambda part: [part.estimate.mean[:, None] + part.estimate.gaussian.covariance.restore(noise[part.groups])]
        )
        values = self.scales.invert(drawn)
        if (counted := self.scales.whole & self.scales.low.isfinite()).any():
            centre, variance = self.gathered(lambda part: [part.estimate.mean, part.estimate.variance])
            scores = ((drawn - centre[:, None]) / variance.sqrt()[:, None])[..., counted]
            mean, deviation = (x[: self.n_with_rows, None, counted] for x in (self.own.mean, self.own.deviation))
            scales = self.scales.map(lambda x: x[counted])
            values[..., counted] = whole_numbers(scores, mean, deviation, scales, generator)
        cells = self.scales.possible(values).flatten(0, 1).numpy()
        whole = self.scales.whole.numpy() & ((cells == cells.round()) & (abs(cells) < EXACT_INTEGERS)).all(0)
        columns = zip(self.columns, cells.T, whole, strict=True)
        return self._labelled(n, {name: x.astype(np.int64) if is_whole else x for name, x, is_whole in columns})

    def plot(self, level: float = LEVEL, *, columns: Any = None, groups: Any = None, title: str = "") -> "Figure":
        """A matplotlib figure with a panel for each of up to 24 columns.

        The groups are sorted by their mean in the first panel, or stand in the order of ``groups``. Of more than 40, it
        shows the 20 at each end.
        """
        from .plot import Shown, estimate_figure

        across = [match_name(name, self.columns, "the estimate") for name in as_names(columns) or self.columns]
        down = list(range(len(self))) if groups is None else list(map(self.find, groups))
        mean, low, high, plain = (
            x[down][:, across].numpy() for x in (self.own.mean, *self.limits(level), self.plain_mean)
        )
        names = [", ".join(self.labels[i].typed.values()) for i in down]
        verdicts = self.report.advice.tolist() if self.by and "advice" in self.report else [""] * len(self.columns)
        titles, scales = [self.columns[i] for i in across], self.scales.select(across).names
        shown = Shown(titles, names, mean, low, high, plain, scales, [verdicts[i] for i in across])
        pairs = None if self.by else records.own_covariance(self.parts[0]).select(across).map(lambda x: x[0])
        subject = title or (f"by {', '.join(self.by)}" if self.by else "")
        return estimate_figure(shown, level, subject, headline(self, titles), pairs, is_sorted=groups is None)

    def to_json(self, level: float = LEVEL) -> Record:
        """What ``gaussadv estimate --json`` prints.

        - ``columns``, ``n``, ``mean``, ``sd``, ``low``, ``high``, ``plain_mean``, ``level``, ``basis``: the summary's
          table. ``null`` is no limit.
        - ``source``, ``scales``, ``report``: where the advice came from; each column's scale, range and shift; what
          held-out rows showed.
        - ``covariance``: the matrix, from ``sd`` and the correlations on the scales. A low-rank one is left out past
          1,000 columns and with groups; ``covariance_factor`` and ``covariance_diagonal`` are its F and D in F Fᵀ +
          diag(D).
        - ``n_samples``, ``rank``, ``tv_bound``, ``advice_tv_bound``, ``epsilon``, ``delta``, ``outcome``: as in
          ``Estimate``. The outcome is ``"accepted"``, ``"refined"`` or ``"discarded"``.
        - ``caveats``, ``reused``: what speaks against the bound, and whether the advice had seen the rows.
        - Without groups, the summary's findings: ``advice_gain``, ``advice_gain_error`` (the margin of a 95% interval
          over the folds), ``advice_gain_reason``, ``advised_mean``, ``most_wrong``, ``heavy_tails``,
          ``serial_correlation``, ``more_samples`` and ``more_samples_without_advice``.
        - With groups: the columns ``by``, an object for each ``group`` in ``groups``, and each ``group`` with its
          ``reason`` in ``failed``. Any groups without rows are in ``empty``, with their means, limits and ``sd``.
        - Only in the file that ``save`` writes: ``on_scales`` (the mean and sd there), ``state`` (what p-values need),
          ``quantiles`` (the limits of 99%, 90% and 50% intervals, ascending, where the groups borrowed), ``common``
          (the share of the mean's error that other groups may have too), ``advised`` (the advised means),
          ``subjects`` (the errors that come from them), ``wants_certificate`` (whether ε or δ was given),
          ``seen`` (hashes by which reused rows are recognised) and, with groups, ``classifier`` and ``labels`` (an
          Arrow file in base64, where the labels have types that their text does not tell). Past 100 groups, these
          are in compressed blocks under ``packed``.
        """
        return records.to_json(self, level, with_state=False)

    def _stored(self, level: float, with_classifier: bool) -> Record:
        content = records.to_json(self, level, with_state=True)
        return content | ({"classifier": classifier_record(self.classifier)} if self.by and with_classifier else {})

    def as_file(self, level: float = LEVEL, *, with_classifier: bool = True) -> EstimateFile:
        return EstimateFile.of(self._stored(level, with_classifier), "the estimate")

    def save(self, path: StrPath, level: float = LEVEL) -> None:
        """Write all of it as JSON, for ``load``; or ``to_frame(level)``, if the name ends in .csv."""
        require_ending(path, (".json", ".csv"), "JSON or CSV (to_frame() has other writers)")
        if Path(path).suffix.lower() == ".csv":
            write_csv(path, frame_lines(self.to_frame(level)))
        else:
            EstimateFile.save(path, self._stored(level, with_classifier=True))

    @staticmethod
    def load(path: StrPath) -> "GroupEstimates":
        """Read the JSON that ``save`` or ``gaussadv estimate --out`` wrote, in any release.

        A file of version 1 knows only its number of rows n. Its p-value is Hotelling's where n ≥ 2d + 2, and a rougher
        F distribution below.
        """
        stored = EstimateFile.load(path)
        with reading(path, "estimate"):
            return GroupEstimates(**records.from_file(stored))


def _beside(labels: pd.DataFrame, fields: dict[str, Any]) -> pd.DataFrame:
    """A label's column is numbered if one of the ``fields`` has its name."""
    labels = labels.reset_index(drop=True).set_axis(unused_names(list(labels.columns), list(fields)), axis=1)
    return pd.concat([labels, pd.DataFrame(fields)], axis=1)
