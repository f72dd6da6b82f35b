"""What ``gaussadv estimate`` says to a person."""

import math
import textwrap
from collections import Counter

import torch

from torch_gaussadv.advice import Advice
from torch_gaussadv.testers.assumptions.verdict import MIN_ROWS

from ..cli.common import print_table
from ..estimate_file import Record
from ..tables.samples import SampleTable

_SHOWN_COLUMNS = 24
_SHOWN_GROUPS = 12
_SHOWN_GROUP_COLUMNS = 3
_LINE_WIDTH = 120
_LABEL_WIDTH = 12
# Numbers are rounded to this many digits of their column's standard deviation.
_DIGITS = 3
_MOST_DECIMALS = 8
_LARGEST_PLAIN = 1e15
# In nats a row. A smaller gain or loss is none to speak of, however sure it is.
_LEAST_GAIN = 0.02
# In advised standard deviations.
_FAR_SHIFT = 1
_REMEDY = "Check that it is in the same units and about the same thing, or take it from closer or more recent rows."


def _say(label: str, text: str) -> None:
    print(
        textwrap.fill(text, _LINE_WIDTH, initial_indent=label.ljust(_LABEL_WIDTH), subsequent_indent=" " * _LABEL_WIDTH)
    )


def _number(value: float | None, deviation: float) -> str:
    if value is None or math.isnan(value):
        return "?"
    decimals = max(_DIGITS - 1 - math.floor(math.log10(deviation)), 0)
    if decimals > _MOST_DECIMALS or abs(value) >= _LARGEST_PLAIN:
        return f"{value:.6g}"
    return f"{value:.{decimals}f}"


def _interval(record: Record, i: int) -> str:
    if record["low"][i] is None:
        return "too few rows"
    return " to ".join(_number(record[end][i], record["sd"][i]) for end in ("low", "high"))


def _say_intervals(level: float, basis: str, serial: bool = False) -> None:
    grounds = "They assume independent Gaussian rows, and hold even if the advice is wrong."
    if serial:
        grounds = "They assume independent rows. These are serially correlated, so the intervals may be too narrow."
    if basis == "calibration":
        grounds = "They come from the model's errors on held-out groups, and assume a group like those."
    _say("Intervals", f"Each holds its column's true mean {100 * level:g}% of the time. {grounds}")


def _verdict(result: Record) -> str:
    if result["reused"]:
        return "The advice was made from these same rows, so they cannot show whether it helped."
    gain = result["advice_gain"]
    discarded = result["outcome"] == "discarded"
    evidence = "" if gain is None else f" ({gain:+.2f} nats per row)"
    margin = math.inf if gain is None else max(result["advice_gain_error"], _LEAST_GAIN)
    if gain is not None and gain < -margin:
        return f"The advice hurt: rows that were held out are predicted worse with it than without{evidence}. {_REMEDY}"
    if discarded:
        return f"The advice did not help: the rows overruled it, and the estimate is their own. {_REMEDY}"
    if gain is None:
        return "The advice shaped the estimate. There are too few rows, or too many columns, to tell whether it helped."
    if gain > margin:
        return f"The advice helped: rows that were held out are predicted better with it than without{evidence}."
    return f"The advice made no clear difference to how well rows that were held out are predicted{evidence}."


def _further_rows(result: Record) -> str:
    likely = result["more_samples"]
    free = result["more_samples_without_advice"]
    if not free:
        return "no more rows; the rows' plain mean and covariance are already that close"
    if likely and likely < free:
        return f"about {likely:,} more rows if the truth is like this estimate, against {free:,} without advice"
    return f"at most {free:,} more rows, with which the rows' plain mean and covariance are that close"


def _say_bound(result: Record) -> None:
    bound = result["tv_bound"]
    caveats = result["caveats"]
    if bound >= 1:
        _say("Bound", f"none: {'; '.join(caveats) or 'too few rows to certify the whole distribution'}.")
        return
    _say(
        "Bound",
        f"total variation ≤ {bound:.3f}: with {100 * (1 - result['delta']):g}% confidence, no probability computed "
        "from this estimate is off by more than that.",
    )
    if result["outcome"] == "accepted":
        _say("", f"The advice itself is certified to be within {result['epsilon']}.")
    for caveat in caveats:
        _say("", f"A certificate does not hold here: {caveat}.")
    if not caveats:
        enough = result["n_samples"] >= MIN_ROWS
        found = "no sign of heavy tails or serial correlation" if enough else "too few to check that"
        _say("", f"It assumes independent Gaussian rows; {found}.")
    if bound <= result["epsilon"]:
        condition = ", were the assumptions met" if caveats else ""
        _say("To certify", f"no more rows are needed for ε = {result['epsilon']}{condition}.")
    else:
        _say("To certify", f"ε = {result['epsilon']}: {_further_rows(result)}.")


def print_summary(result: Record, samples: SampleTable, advice: Advice) -> None:
    columns = result["columns"]
    weights = torch.ones_like(samples.rows[:, 0]) if samples.weights is None else samples.weights
    own = weights @ samples.rows.nan_to_num() / (weights @ samples.rows.isfinite().double())
    total = "" if samples.weights is None else f", with a total weight of {weights.sum():g}"
    print(f"Estimate from {len(samples.rows):,} row(s) of {len(columns):,} column(s){total}\n")
    lines = []
    for i, name in enumerate(columns[:_SHOWN_COLUMNS]):
        deviation = result["sd"][i]
        rest = (_number(float(x), deviation) for x in (deviation, advice.mean[i], own[i]))
        lines.append([name, _number(result["mean"][i], deviation), _interval(result, i), *rest])
    interval = f"{100 * result['level']:g}% interval"
    print_table(("column", "mean", interval, "std. dev.", "advised mean", "data's mean"), lines)
    if len(columns) > _SHOWN_COLUMNS:
        print(f"  … and {len(columns) - _SHOWN_COLUMNS:,} more; --csv writes them all")
    print()
    _say_intervals(result["level"], result["basis"], result["serial_correlation"])
    _say("Advice", _verdict(result))
    if any(abs(x["mean_shift"]) > _FAR_SHIFT for x in result["most_wrong"]):
        _say("", "Some of its means were far off, and the rows have corrected them.")
    wrong = (
        f"{x['column']} (mean {x['mean_shift']:+.2f} sd, spread × {x['deviation_ratio']:.2f})"
        for x in result["most_wrong"]
    )
    _say("Most wrong", f"{', '.join(wrong)}.")
    if result["heavy_tails"]:
        _say("Outliers", "Some rows lie far out. --robust gives such rows no weight, and gaussadv score finds them.")
    _say_bound(result)


def print_groups(result: Record) -> None:
    records = result["groups"]
    columns = result["columns"]
    failed = f"; {len(result['failed']):,} more could not be estimated" if result["failed"] else ""
    print(f"Estimates for {len(records):,} group(s) of {len(columns):,} column(s){failed}\n")
    shown = columns[:_SHOWN_GROUP_COLUMNS]
    lines = []
    for record in records[:_SHOWN_GROUPS]:
        means = (f"{_number(record['mean'][i], record['sd'][i])} ({_interval(record, i)})" for i in range(len(shown)))
        lines.append([*record["group"].values(), record["n_samples"], *means])
    print_table((*result["by"], "rows", *shown), lines)
    if len(records) > _SHOWN_GROUPS or len(columns) > len(shown):
        print("  … these are the first means and intervals; --csv writes them all")
    print()
    _say_intervals(result["level"], records[0]["basis"])
    overruled = Counter(record["outcome"] for record in records)["discarded"]
    rest = f", and the rows overruled it in {overruled:,}" if overruled else ""
    _say(
        "Advice",
        f"The advice shaped the estimate in {len(records) - overruled:,} group(s){rest}. To see whether it helped one "
        "of them, choose that with --where in place of --by.",
    )
    bounds = [record["tv_bound"] for record in records if record["tv_bound"] < 1]
    _say("Bound", f"total variation ≤ {max(bounds):.3f} in {len(bounds):,} group(s)." if bounds else "none.")
