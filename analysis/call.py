"""``estimate_groups``: read the table and its advice, estimate every group, and test the advice."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.nn.functional import pad

from torch_gaussadv.common.codes import Basis, Violation
from torch_gaussadv.common.files import holds_tensors
from torch_gaussadv.problems.options import Options
from torch_gaussadv.tables import ReadOptions, Table, read_table
from torch_gaussadv.tables.annotated import is_array, labelled
from torch_gaussadv.tables.files import is_path
from torch_gaussadv.tables.samples import Needs, Roles, SampleTable
from torch_gaussadv.tables.scale_choice import AUTO
from torch_gaussadv.tables.seen_rows import SeenRows
from torch_gaussadv.tables.table import abbreviate, as_names, match_name
from torch_gaussadv.training.fitting.defaults import Training
from torch_gaussadv.training.fitting.model import Model
from torch_gaussadv.training.fitting.regressors import is_estimator

from .across import from_other_groups
from .advised import Advised, Running
from .batched import Fitter
from .borrowing import TableModel
from .classifier import table_support
from .empty import read_wanted, with_labels, with_wanted
from .estimate_file import EstimateFile, holds_estimate
from .findings import REUSED, findings, violation_caveats
from .oddities import note_wild_cells, oddities
from .packing import Record
from .predicted_rows import from_row_predictions, refuse_as_advice
from .records import labels_of
from .report import column_report, variance_shares
from .result import GroupEstimates
from .sources import from_estimate, from_history, from_model

_PLAIN = "this is the plain answer: each group's own mean, with a t interval on the column's scale"
_UNCALIBRATED = "the predictions are used without a calibration, and the intervals are t intervals"
_COUNTED = "Such a cell counts in its own group and in no other; if it is wrong, correct it or give --robust"
_ALLOWED_FOR = (
    "Such a cell is left out of the means, but its group's interval reaches far enough for it to be real; if it is "
    "wrong, correct it or give --robust"
)
_IGNORED = "With --robust, such a cell counts for nothing"
_TOO_MANY_LINKS = (
    "the subjects and the groups are too many to follow a subject from group to group, so in each it counts as another "
    "one; averages over groups with the same subjects may get intervals that are too narrow"
)


def _opened(advice: Any) -> Model | EstimateFile | Table | None:
    """A file is told by its content."""
    if advice is None or isinstance(advice, Model | EstimateFile):
        return advice
    if isinstance(advice, GroupEstimates):
        return advice.as_file(with_classifier=False)
    if is_path(advice) and holds_estimate(advice):
        return EstimateFile.load(advice)
    if is_path(advice) and holds_tensors(advice):
        return Model.load(advice)
    return read_table(advice, ReadOptions(keep_missing=True), name="the table of predictions")


def _require_one_source(source: object, history: object, predictions: object, features: Any, categorical: Any) -> None:
    named = [*as_names(features), *as_names(categorical)]
    if predictions is not None and (named or history is not None or source is not None):
        raise ValueError("the rows' predictions are the advice, so they go with no other, nor a history or features")
    if history is not None and source is not None:
        raise ValueError("give advice or a history, not both")
    if isinstance(source, Model):
        for name in named:
            match_name(name, list(source.encoder.categories), "the model's set of features")
    elif named and isinstance(features, Mapping):
        raise ValueError("values of features only go with a model; to train a predictor, name their columns")
    elif named and (history is not None or source is not None):
        raise ValueError("features train a predictor of advice, so they go with neither a history nor other advice")


def _consequence(narrows_intervals: bool, wants_certificate: bool) -> str:
    """Of a broken assumption. It is empty if the user has nothing to lose."""
    lost = {"there is no bound": wants_certificate, "intervals may be too narrow": narrows_intervals}
    return " and ".join(text for text, applies in lost.items() if applies)


def _remarks(samples: SampleTable, result: GroupEstimates) -> Iterator[str]:
    """On the groups whose rows void the bound or the intervals, or are too few for an interval."""
    remarks, means, few = dict[str, list[int]](), result.means, []
    if means is not None:
        few = means.quantiles[: result.n_with_rows].isnan().flatten(1).any(-1).nonzero()[:, 0].tolist()
    # The summary says why subjects leave no bound.
    for part in () if result.is_wide or result.subjects is not None else result.parts:
        for group, code in zip(part.groups.tolist(), part.estimate.violation.tolist(), strict=True):
            if consequence := _consequence(code == Violation.DEPENDENT_ROWS, result.wants_certificate):
                for caveat in violation_caveats(code, False):
                    remarks.setdefault(f"{caveat}, so {consequence}", []).append(group)
        if means is None:
            lacking = (part.own.cells <= 1).any(-1) & (part.estimate.basis != Basis.CALIBRATION)
            few += part.groups[lacking.numpy()].tolist()
    if few:
        what = "values of a column" if result.subjects is None else "subjects with a value of the column"
        remarks[f"too few rows for an interval, which takes 2 {what}"] = few
    for remark, groups in remarks.items():
        yield f"in {len(groups):,} group(s), {remark}: {abbreviate([samples.groups[i].name for i in sorted(groups)])}"


def _each_alone(model: TableModel, options: Options) -> tuple[dict[int, str], Record]:
    """Why some groups have no estimate, and the result's fields for the others."""
    advised = model.advised
    if advised.obstacle:
        advised.samples.table.warn(f"{advised.obstacle}, so {_UNCALIBRATED if advised.source else _PLAIN}")
    fitter = Fitter(advised, options, model.running)
    parts, reasons = fitter.fit_all()
    is_grouped = bool(advised.samples.without(reasons).groups[0].key)
    estimated = np.setdiff1d(np.arange(len(advised.samples.groups)), list(reasons))
    return reasons, {
        "parts": [part._replace(groups=np.searchsorted(estimated, part.groups)) for part in parts],
        "report": column_report(fitter, estimated, model.unit),
        "classes": table_support(fitter, parts, estimated) if is_grouped else None,
        "findings": {} if is_grouped else findings(fitter, parts[0].estimate[0]),
    }


def _together(model: TableModel, options: Options) -> tuple[dict[int, str], Record]:
    """The same under the table's model, in which no group fails. All but the means is deferred."""
    advised, everyone = model.advised, np.arange(len(model.advised.samples.groups))
    means, prior, shares = model.fit()
    if left_out := model.design.left_out:
        advised.samples.table.note(f"the model has no effects for {abbreviate(left_out)}: the levels are too many")
    if (visits := model.observed.visits) is not None and visits.is_crossed and visits.blocks is None:
        advised.samples.table.warn(_TOO_MANY_LINKS)
    if model.refined is not None:
        advised.samples.table.note("a network that all columns share refined the advice, as held-out units confirmed")
    # With neither a design nor advice, the prior is the groups' average, which a calibration finds for itself.
    expected = prior[: len(everyone)] if model.design.terms or advised.predicted is not None else None
    fitter = Fitter(advised, options, model.running, means, expected, model.row_factors)
    fit_parts = functools.cache(lambda: fitter.fit_all()[0])
    return {}, {
        "parts": fit_parts,
        "report": lambda: column_report(model, everyone, model.unit).join(variance_shares(model, shares)),
        "classes": lambda: table_support(fitter, fit_parts(), everyone),
        "findings": {},
        "means": means,
        "subjects": model.observed.errors,
    }


def _by_subject(advised: Advised) -> Advised:
    """Only the table's model knows of subjects. Where it cannot borrow, it gives their plain means."""
    if advised.samples.subject_column is None or advised.borrows:
        return advised
    obstacle = advised.obstacle or f"these subjects cannot show how {advised.source} errs"
    unused = ", and the advice shapes the covariances alone" if advised.source else ""
    advised.samples.table.warn(f"{obstacle}, so each mean is that of the group's subjects, with a t interval{unused}")
    return replace(advised, borrows=True, obstacle=obstacle, source=None)


def _result(model: TableModel, options: Options, wants_certificate: bool) -> GroupEstimates:
    advised = model.advised
    note_wild_cells(advised.samples, _IGNORED if model.robust else _ALLOWED_FOR if advised.borrows else _COUNTED)
    reasons, fields = (_together if advised.borrows else _each_alone)(model, options)
    samples = advised.samples.without(reasons)
    everyone = np.arange(len(advised.groups))
    estimated = np.setdiff1d(everyone[: len(advised.samples.groups)], list(reasons))
    table, is_grouped = samples.table, bool(samples.groups[0].key)
    reused = np.isin(estimated, advised.reused)
    samples.warn_of_failures("no estimate for")
    if reused.any():
        names = abbreviate([samples.groups[i].name for i in np.flatnonzero(reused)])
        remark = f"{REUSED}, so {_consequence(True, wants_certificate)}"
        table.warn(f"in {reused.sum():,} group(s), {remark}: {names}" if is_grouped else remark)
    if gaps := len(samples.owner) * len(samples.columns) - int(samples.cells.sum()):
        purpose = ", for the covariances alone" if advised.borrows else ""
        table.note(f"{gaps:,} missing cell(s) were inferred from the rest of their rows{purpose}")
    labels = labels_of(samples)
    if empty := advised.empty.labels:
        labels = with_labels(labels, advised.empty)
        lacking, names = "rows" if advised.rows is None else "labelled rows", abbreviate([x.name for x in empty])
        table.note(f"{len(empty):,} group(s) have no {lacking}, and rest on the others: {names}")
    notes = list(table.notes)

    def all_notes() -> list[str]:
        return list(dict.fromkeys([*notes, *oddities(samples), *(_remarks(samples, result) if is_grouped else ())]))

    fields["notes"] = all_notes
    result = GroupEstimates(
        groups=labels,
        columns=samples.columns,
        scales=advised.scales,
        source=advised.source,
        reused=reused,
        plain_mean=pad(samples.means, (0, 0, 0, len(empty)), value=torch.nan),
        advised_mean=None if advised.predicted is None else advised.predicted[np.delete(everyone, list(reasons))],
        seen=[*advised.seen, SeenRows.of_pieces(samples.pieces(), len(samples.owner), samples.columns)],
        epsilon=options.epsilon,
        delta=options.delta,
        wants_certificate=wants_certificate,
        labels=[*samples.groups, *empty],
        failed=samples.failures,
        **fields,
    )
    return result


@torch.no_grad()
def estimate_groups(
    table: Any,
    by: Any = None,
    *,
    features: Any = None,
    advice: Any = None,
    history: Any = None,
    predictions: Mapping[str, str] | None = None,
    groups: Any = None,
    columns: Any = None,
    exclude: Any = None,
    categorical: Any = None,
    unit: Any = None,
    subject: Any = None,
    weights: Any = None,
    robust: bool = False,
    refine: bool = True,
    scales: Any = AUTO,
    epsilon: float | None = None,
    delta: float | None = None,
    options: ReadOptions | None = None,
    **training: Any,
) -> GroupEstimates:
    """Estimate each group's mean and covariance from its rows and advice, by default that of the other groups.

    The means come from one mixed model, in which the ``by`` columns are crossed or nested factors, and any advice is
    a covariate. Unless that came from outside the table, they add up to the rows' total.

    The model takes four units with two rows or more. With fewer you get the plain mean, the t interval and a warning,
    and predictions are used as they are. A column with one value then has no ``sd``, and is scored and sampled with the
    whole table's. A ``Model``, an earlier result and a ``history`` enter the mixed model from twenty units. Below that,
    the first brings its calibration, and the others give t intervals.

    A group that the predictions lack gets the other groups' advice. An earlier result advises the group with the same
    labels, or every group if it was made without ``by``. A model loses its calibration, with a note, if only some of
    its columns are used.

    A model and an earlier result bring their own scales, and ``scales="none"`` does without. A column's range grows
    if new rows leave it. If a scale rests on that end, as a logarithm does on 0, none are used and a note says so.

    A group with a stray word or a missing feature fails alone. That, rows without a group, and rows that the advice has
    already seen give a warning as well as a note. Messages name the flags of the command line, which here are the
    keywords of the same name, or fields of ``options``.

    Args:
        table: a pandas, polars or Arrow table, or a path, with one sample a row. It may have gaps. Or an AnnData,
            whose X is the data and whose obs has the other columns; or a NumPy or SciPy array.
        by: the columns that name a row's group. Without them the table is one group. An array takes the labels
            themselves, by position: one for each row, or a frame or a mapping of such. So do ``unit``, ``subject``
            and ``weights``.
        features: columns that describe a group, for a predictor that is trained on the other groups. With a model as
            ``advice``, a mapping gives values in place of such columns.
        advice: predicted means, as a table with the ``by`` columns and a row for each group; a ``Model``; an earlier
            result; or the path of any of them. Or a scikit-learn regressor, which learns from the other groups'
            ``features``.
        history: a table of earlier, related rows, which together advise every group. ``weights`` and ``robust``
            apply to it too.
        predictions: maps a column of true values, which few rows need have, to the column that predicts it in every
            row. The rows with the truth must be a random sample of their group. With fewer than four groups, each gets
            prediction-powered t intervals from its own rows.
        groups: further groups to estimate, which have no rows: a table with the ``by`` columns and any features, or a
            list of labels. They come last, with ``n`` = 0, and have no covariance.
        columns, exclude: the data; by default every other column of numbers that varies within some group.
            For an array, ``columns`` gives all of them their names.
        categorical: features that are categories although they are numbers.
        unit: a column whose value is shared by groups whose noise is dependent. They do not advise each other.
        subject: a column that names each row's subject, such as a patient, where one has several rows. A label is the
            same subject in every group. The means are then those of the population of subjects, and the intervals
            rest on their number.
        weights: a column; a row with w there counts as w rows, so shares and survey weights must be rescaled.
        robust: give no weight to rows far outside the others.
        refine: let a network that all columns share refine the advice, where held-out units confirm it.
        scales: ``"auto"``, ``"none"``, ``"sqrt"``, ``"log"`` or ``"logit"``; or a mapping from some columns to one of
            these or to their range ``(low, high)``.
        epsilon, delta: either asks for a certificate, as from ``TestAndOptimize``, and the summary and the notes then
            speak of it. ``to_json`` has the bounds in any case, by default for 0.1 and 0.05.
        options: how to read the tables. By default gaps are kept.
        training: the fields of ``Training``, such as ``seed``, ``epochs``, ``progress`` and ``device``. A GPU
            fits the mixed model, the covariances and a predictor; the result is on the CPU. The intervals' ``level``
            is not among them: give it to ``to_frame``.
    """
    if is_estimator(advice):
        if "predictor" in training:
            raise ValueError("give a regressor as the advice or as the predictor, not both")
        advice, training["predictor"] = None, advice
    settings = Training(**training)
    running = Running.of(settings)
    if is_estimator(settings.predictor) and (advice is not None or not (as_names(features) or as_names(categorical))):
        raise ValueError("a regressor predicts from features; name their columns, and give no other advice")
    guarantee: Record = {name: x for name, x in (("epsilon", epsilon), ("delta", delta)) if x is not None}
    estimator = Options("joint", **guarantee, allow_missing=True, robust=robust)
    options = options or ReadOptions(keep_missing=True)
    if is_array(table):
        table, (by, *named) = labelled(table, by, columns, weights=weights, unit=unit, subject=subject)
        columns, (weights, unit, subject) = None, (next(iter(names), None) for names in named)
    if len(subjects := as_names(subject)) > 1:
        raise ValueError(f"subject takes one column, not {abbreviate(subjects)}; join them into one label")
    roles = Roles(as_names(by), as_names(columns), as_names(exclude), weights, unit, options.drop_missing, *subjects)
    read = read_table(table, options)
    refuse_as_advice(advice, read)
    source = _opened(advice)
    _require_one_source(source, history, predictions, features, categorical)
    wanted = None if groups is None else read_wanted(groups, read, roles)
    advised: Advised
    if predictions is not None:
        advised = from_row_predictions(read, roles, predictions, scales, settings, robust)
    elif history is not None:
        advised = from_history(read, roles, read_table(history, options, name="the history"), scales, robust)
    elif isinstance(source, Model):
        advised = from_model(read, roles, source, features if isinstance(features, Mapping) else {}, scales)
    elif isinstance(source, EstimateFile):
        advised = from_estimate(read, roles, source, scales)
    else:
        needs = Needs.among(read, as_names(features), as_names(categorical))
        advised = from_other_groups(
            read, roles, needs, source, scales, settings, robust, wanted.groups if wanted else ()
        )
    advised = advised if wanted is None else with_wanted(advised, wanted, unit)
    return _result(TableModel(_by_subject(advised), unit, robust, refine, running), estimator, bool(guarantee))
