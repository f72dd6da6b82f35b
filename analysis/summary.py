"""What a result says to a person: as text, and as HTML for a notebook."""

import html
import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from torch_gaussadv.common.codes import Basis, Outcome
from torch_gaussadv.tables.table import abbreviate
from torch_gaussadv.testers.assumptions.screen import MIN_ROWS

from .across import PREDICTIONS
from .fitted import FittedGroups
from .predicted_rows import ROW_PREDICTIONS, ROWS_ALONE
from .report import HELPS, HURTS, LEVEL, NOTHING, SHARE_OF, UNCLEAR
from .text import table_lines

_SHOWN_COLUMNS = 24
_SHOWN_GROUPS = 8
_SHOWN_GROUP_COLUMNS = 3
_NAMED_COLUMNS = 4
_LINE_WIDTH = 120
_LABEL_WIDTH = 12
# Numbers are rounded to this many digits of their column's standard deviation.
_DIGITS = 3
_MOST_DECIMALS = 8
_LARGEST_PLAIN = 1e15
# Held-out rows cannot tell a smaller error from none.
_LEAST_ERROR = 0.3
# In nats a row. A smaller gain or loss is none to speak of, however sure it is.
_LEAST_GAIN = 0.02
# In advised standard deviations.
_FAR_SHIFT = 1
_REMEDY = "Check that it is in the same units and about the same thing, or take it from closer or more recent rows."
_NO_ADVICE = "None. Each mean is the plain one of its own rows."

# A label, which is empty where the one before goes on, and its text.
_Remark = tuple[str, str]


class _Table(NamedTuple):
    """With the number of rows or columns that were ``left_out``, in words."""

    header: Sequence[str]
    rows: list[list[str]]
    left_out: str


class _Summary(NamedTuple):
    title: str
    tables: list[_Table]
    remarks: list[_Remark]


def _number(value: float | None, deviation: float) -> str:
    if value is None or math.isnan(value):
        return "?"
    decimals = max(_DIGITS - 1 - math.floor(math.log10(deviation)), 0)
    if decimals > _MOST_DECIMALS or abs(value) >= _LARGEST_PLAIN:
        return f"{value:.6g}"
    return f"{value:.{decimals}f}"


def _interval(low: float, high: float, deviation: float) -> str:
    return "too few rows" if math.isnan(low) else f"{_number(low, deviation)} to {_number(high, deviation)}"


def _more(count: int, shown: int, things: str) -> str:
    return f"{count - shown:,} more {things}" if count > shown else ""


def _on_intervals(fitted: FittedGroups, level: float) -> _Remark:
    grounds = f"They assume independent Gaussian rows{_on_scales(fitted)}"
    grounds += ", and hold even if the advice is wrong." if fitted.source else "."
    if fitted.findings.get("serial_correlation"):
        grounds = "They assume independent rows. These are serially correlated, so the intervals may be too narrow."
    if fitted.source == ROWS_ALONE:
        grounds = "They are prediction-powered t intervals, and hold even if the predictions are wrong."
    elif fitted.subjects is not None and fitted.source is None:
        grounds = "They are t intervals from the subjects' means."
    elif fitted.means is not None:
        grounds = "They come from the mixed model, and hold on average over groups: less often for the most extreme."
    elif any((part.estimate.basis == Basis.CALIBRATION).any() for part in fitted.parts):
        grounds = "They come from the errors on held-out groups, and hold on average over groups like those."
    if fitted.subjects is not None:
        grounds += " The subjects count as independent, and their rows do not."
    if fitted.source in (ROWS_ALONE, ROW_PREDICTIONS):
        grounds += " The rows with the truth must be a random sample of their group."
    return "Intervals", f"Each is meant to hold its column's true mean {100 * level:g}% of the time. {grounds}"


def _on_scales(fitted: FittedGroups) -> str:
    return " on the columns' scales" if fitted.scales.mapped.any() else ""


def _verdict(fitted: FittedGroups) -> tuple[str, str]:
    """Whether the advice helped one group: in short, and the rest of the sentence."""
    if fitted.reused[0]:
        return "The advice was made from these same rows", ", so they cannot show whether it helped."
    gain = fitted.findings["advice_gain"]
    evidence = "" if gain is None else f" ({gain:+.2f} nats per row)"
    margin = math.inf if gain is None else max(fitted.findings["advice_gain_error"], _LEAST_GAIN)
    predicted = ": rows that were held out are predicted"
    if gain is not None and gain < -margin:
        return "The advice hurt", f"{predicted} worse with it than without{evidence}. {_REMEDY}"
    if fitted.parts[0].estimate.outcome == Outcome.DISCARDED:
        return "The advice did not help", f": the rows overruled it, and the estimate is their own. {_REMEDY}"
    if gain is None:
        reason = fitted.findings["advice_gain_reason"]
        return "The advice shaped the estimate", f". With and without it cannot be compared: {reason}."
    if gain > margin:
        return "The advice helped", f"{predicted} better with it than without{evidence}."
    return "The advice made no clear difference", f" to how well rows that were held out are predicted{evidence}."


def _further_rows(likely: int | None, free: int) -> str:
    if not free:
        return "no more rows; the rows' plain mean and covariance are already that close"
    if likely and likely < free:
        return f"about {likely:,} more rows if the truth is like this estimate, against {free:,} without advice"
    return f"at most {free:,} more rows, with which the rows' plain mean and covariance are that close"


def _on_bound(fitted: FittedGroups) -> Iterator[_Remark]:
    estimate, found, on_scales = fitted.parts[0].estimate, fitted.findings, _on_scales(fitted)
    bound, caveats = float(estimate.tv_bound), found["caveats"]
    if bound >= 1:
        yield "Bound", f"none: {'; '.join(caveats) or 'too few rows to certify the whole distribution'}."
        return
    confidence = f"with {100 * (1 - fitted.delta):g}% confidence"
    meaning = f"no probability computed from this estimate{on_scales} is off by more than that"
    yield "Bound", f"total variation ≤ {bound:.3f}: {confidence}, {meaning}."
    if estimate.outcome == Outcome.ACCEPTED:
        yield "", f"The advice itself is certified to be within {fitted.epsilon}."
    for caveat in caveats:
        yield "", f"A certificate does not hold here: {caveat}."
    if not caveats:
        enough = estimate.n_samples >= MIN_ROWS
        checked = "no sign of heavy tails or serial correlation" if enough else "too few to check that"
        yield "", f"It assumes independent Gaussian rows{on_scales}; {checked}."
    if bound <= fitted.epsilon:
        condition = ", were the assumptions met" if caveats else ""
        yield "To certify", f"no more rows are needed for ε = {fitted.epsilon}{condition}."
    else:
        further = _further_rows(found["more_samples"], found["more_samples_without_advice"])
        yield "To certify", f"ε = {fitted.epsilon}: {further}."


def _findings(fitted: FittedGroups) -> Iterator[_Remark]:
    yield "Advice", "".join(_verdict(fitted)) if fitted.source else _NO_ADVICE
    wrong = fitted.findings["most_wrong"]
    if any(abs(x["mean_shift"]) > _FAR_SHIFT for x in wrong):
        yield "", "Some of its means were far off, and the rows have corrected them."
    if named := [f"{x['column']} (mean {x['mean_shift']:+.2f} sd, spread × {x['deviation_ratio']:.2f})" for x in wrong]:
        yield "Most wrong", f"{', '.join(named)}."
    if fitted.findings["heavy_tails"]:
        yield "Outliers", "Some rows lie far out. A robust estimate gives such rows no weight, and score finds them."
    if fitted.wants_certificate:
        yield from _on_bound(fitted)


def _counts(fitted: FittedGroups) -> torch.Tensor:
    """Of each group's rows. With subjects, an estimate counts only what they are worth."""
    if fitted.is_wide or fitted.subjects is not None:
        return fitted.own.cells.amax(-1).round().long()
    return fitted.gathered(lambda part: [part.estimate.n_samples])[0]


def _of_one(fitted: FittedGroups, level: float) -> _Summary:
    count, dim = int(_counts(fitted)[0]), len(fitted.columns)
    mean, deviations, low, high, plain = (
        x[0].tolist() for x in (fitted.own.mean, fitted.own.deviation, *fitted.limits(level), fitted.plain_mean)
    )
    others = {"std. dev.": deviations}
    if fitted.source and fitted.findings:
        others |= {"advised mean": fitted.findings["advised_mean"], "data's mean": plain}
    rows = []
    for i, (name, sd) in enumerate(zip(fitted.columns[:_SHOWN_COLUMNS], deviations, strict=False)):
        rest = (_number(values[i], sd) for values in others.values())
        rows.append([name, _number(mean[i], sd), _interval(low[i], high[i], sd), *rest, fitted.scales.names[i]])
    header = ("column", "mean", f"{100 * level:g}% interval", *others, "scale")
    remarks = [_on_intervals(fitted, level), *(_findings(fitted) if fitted.findings else ())]
    table = _Table(header, rows, _more(dim, _SHOWN_COLUMNS, "column(s)"))
    return _Summary(f"Estimate from {count:,} row(s) of {dim:,} column(s)", [table], remarks)


def _means(fitted: FittedGroups, level: float) -> _Table:
    figures = torch.stack([fitted.own.mean, *fitted.limits(level), fitted.own.deviation], -1)
    rows = []
    shown = figures[:_SHOWN_GROUPS, :_SHOWN_GROUP_COLUMNS].tolist()
    for group, count, cells in zip(
        fitted.labels, itertools.chain(_counts(fitted).tolist(), itertools.repeat(0)), shown, strict=False
    ):
        means = (f"{_number(mean, sd)} ({_interval(low, high, sd)})" for mean, low, high, sd in cells)
        rows.append([*group.typed.values(), str(count), *means])
    left_out = (
        _more(len(fitted), _SHOWN_GROUPS, "group(s)"),
        _more(len(fitted.columns), _SHOWN_GROUP_COLUMNS, "column(s)"),
    )
    header = (*fitted.by, "rows", *fitted.columns[:_SHOWN_GROUP_COLUMNS])
    return _Table(header, rows, " and ".join(filter(None, left_out)))


def _report(fitted: FittedGroups) -> _Table:
    """Of many columns, those where the advice does worst."""
    rows = []
    shown = fitted.report.sort_values("error", ascending=False, kind="stable").head(_SHOWN_COLUMNS).sort_index()
    for x in shown.itertuples():
        noise = f" ({x.error_low:.2f} to {x.error_high:.2f})" if x.error_low < x.error_high < math.inf else ""
        error = f"under {_LEAST_ERROR}" if x.error_high < _LEAST_ERROR else f"{x.error:.2f}{noise}"
        error = "?" if math.isnan(x.error) else error
        rows.append([x.column, x.scale, error, "?" if math.isnan(x.coverage) else f"{x.coverage:.0%}", x.advice])
    header = ("column", "scale", "error over the plain mean's", f"coverage at {LEVEL:.0%}", "advice")
    return _Table(header, rows, _more(len(fitted.columns), _SHOWN_COLUMNS, "column(s), with less error"))


def _on_variance(fitted: FittedGroups) -> Iterator[_Remark]:
    shares = fitted.report.filter(regex=f"^{SHARE_OF}").mean().dropna()
    if len(shares):
        named = ", ".join(f"{str(name).removeprefix(SHARE_OF)} {share:.0%}" for name, share in shares.items())
        average = ", on average over the columns" if len(fitted.columns) > 1 else ""
        yield "Variance", f"Each part's share of a row's variance{average}: {named}."


def _on_advice(fitted: FittedGroups) -> str:
    if fitted.source is None:
        return _NO_ADVICE
    helped, hurt, same = (
        list(fitted.report.column[fitted.report.advice.isin(x)]) for x in ([HELPS], [HURTS], [NOTHING, UNCLEAR])
    )
    if not (helped or hurt or same) and fitted.subjects is not None and fitted.subjects.level.any():
        return f"From {fitted.source}. The groups share subjects, so none can be held out to tell whether it helped."
    if not (helped or hurt or same):
        return f"From {fitted.source}. There are too few groups with rows to hold out, to tell whether it helped."
    parts = [f"From {fitted.source}. On rows that were held out of each group,"]
    if helped:
        parts.append(f"it lowers the mean's error in {len(helped):,} of {len(fitted.columns):,} column(s).")
        if fitted.source in (PREDICTIONS, ROW_PREDICTIONS):
            parts.append("That includes borrowing from other groups; gaussadv study shows what the predictions add.")
        if same:
            parts.append(f"There is no clear saving in {abbreviate(same, _NAMED_COLUMNS)}.")
    else:
        parts.append("no column's mean is clearly better than the plain one.")
    if hurt:
        parts.append(f"The advice hurts in {abbreviate(hurt, _NAMED_COLUMNS)}.")
    return " ".join(parts)


def _on_bounds(fitted: FittedGroups) -> str:
    if fitted.is_wide:
        return "not shown for so many columns; the JSON has each group's."
    (bounds,) = fitted.gathered(lambda part: [part.estimate.tv_bound])
    if len(certified := bounds[bounds <= fitted.epsilon]):
        claim = f"total variation ≤ {certified.max():.3f} in {len(certified):,} group(s)"
        return f"{claim}, if their rows are independent and Gaussian{_on_scales(fitted)}."
    return f"no group is certified to a total variation of {fitted.epsilon}; that takes many independent Gaussian rows."


def _of_many(fitted: FittedGroups, level: float) -> _Summary:
    failed = f"; {len(fitted.failed):,} more could not be estimated" if fitted.failed else ""
    title = f"Means of {len(fitted):,} group(s) in {len(fitted.columns):,} column(s), with {100 * level:g}% intervals"
    tables, remarks = [_means(fitted, level)], [_on_intervals(fitted, level)]
    if "error" in fitted.report:
        tables.append(_report(fitted))
        remarks += [("Advice", _on_advice(fitted)), *_on_variance(fitted)]
    if fitted.wants_certificate:
        remarks.append(("Bound", _on_bounds(fitted)))
    return _Summary(title + failed, tables, remarks)


def headline(fitted: FittedGroups, columns: list[str]) -> str:
    """Whether the advice helped in those ``columns``, in a few words."""
    if fitted.source is None:
        return "Without advice, these are the plain means"
    if fitted.findings:
        return _verdict(fitted)[0]
    verdicts = list(fitted.report.advice[fitted.report.column.isin(columns)]) if "advice" in fitted.report else []
    if not {HELPS, HURTS, NOTHING, UNCLEAR} & set(verdicts):
        return "No held-out rows show whether the advice helped"
    found = [f"{x} in {verdicts.count(x):,}" for x in (HELPS, HURTS) if x in verdicts]
    if not found:
        return "The advice makes no mean clearly better than the plain one"
    return f"The advice clearly {' and '.join(found)} of {len(verdicts):,} column(s)"


def _summary(fitted: FittedGroups, level: float) -> _Summary:
    return (_of_many if fitted.by else _of_one)(fitted, level)


def text_summary(fitted: FittedGroups, level: float, remedy: str) -> str:
    """``remedy`` says where the rest of the first table is to be had."""
    title, tables, remarks = _summary(fitted, level)
    lines = [title, ""]
    for table in tables:
        lines += table_lines(table.header, table.rows)
        if table.left_out:
            lines.append(f"  … and {table.left_out}" + (f"; {remedy}" if table is tables[0] else ""))
        lines.append("")
    indent = " " * _LABEL_WIDTH
    for label, text in remarks:
        lines.append(
            textwrap.fill(text, _LINE_WIDTH, initial_indent=label.ljust(_LABEL_WIDTH), subsequent_indent=indent)
        )
    return "\n".join(lines)


def _tag(name: str, text: object) -> str:
    # A notebook would typeset what stands between two dollar signs.
    return f"<{name}>{html.escape(str(text)).replace('$', '<span>$</span>')}</{name}>"


def html_summary(fitted: FittedGroups, level: float) -> str:
    title, tables, remarks = _summary(fitted, level)
    parts = [f"<p>{_tag('b', title)}</p>"]
    for table in tables:
        header = "".join(_tag("th", name) for name in table.header)
        body = "".join(f"<tr>{''.join(_tag('td', cell) for cell in row)}</tr>" for row in table.rows)
        parts.append(f"<table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>")
        if table.left_out:
            parts.append(_tag("p", f"… and {table.left_out}"))
    for label, text in [*remarks, *(("Note", note) for note in fitted.notes)]:
        parts.append(f"<p>{_tag('b', label)} {_tag('span', text)}</p>")
    return f"<div>{''.join(parts)}</div>"
