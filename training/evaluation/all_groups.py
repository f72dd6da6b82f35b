"""The rows that a table needs when all of its groups are estimated at once: the figures, and what they say."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_gaussadv.tables.table import abbreviate

from .conclusions import describe_saving
from .curves import METRICS, Curves
from .noise import Interval, UnitNoise, format_interval
from .savings import SAVES, UNCLEAR, verdict

PLAIN, ALONE, MODEL, NETWORK = "plain mean", "each group alone", "mixed model", "with the network"
_TOGETHER = "if the groups borrow from each other"
Results = dict[str, Any]


class Source(NamedTuple):
    """The advice of that ``name``, or none. A share of it is ``shuffled``, or ``improved`` from the table's rows."""

    name: str | None = None
    shuffled: float = 0.0
    improved: float = 0.0
    is_shifted: bool = False

    def label(self, by_row: bool) -> str:
        if self.is_shifted:
            return f"{self.name}, shuffled and shifted"
        if self.shuffled:
            return f"{self.name}, {self.shuffled:.0%} shuffled"
        if self.improved:
            return f"{self.name}, {f'{self.improved:.0%} corrected' if by_row else 'updated'}"
        return self.name or "no advice"


def summary(
    measured: Mapping[Source, dict[str, Tensor]], sizes: list[int], reference: int, units: Tensor, facts: Results
) -> Results:
    """From each source's errors (draws, groups, sizes) by estimate. docs/study.md explains the fields.

    An estimate is set against the same one without advice, and the model without advice against the plain mean.
    """
    grid, free, entries = torch.tensor(sizes, dtype=torch.float64, device="cpu"), measured[Source()], []
    draws, clusters = torch.cartesian_prod(torch.arange(len(free[PLAIN]), device="cpu"), units).unbind(-1)
    noise = UnitNoise(clusters, draws)

    def at_reference(errors: Tensor) -> Tensor:
        return noise.resample(errors[..., sizes.index(reference)].flatten()).clamp_min(0)

    plain_error = at_reference(free[PLAIN])
    for source, own in measured.items():
        correlation = float(own["correlation"].nanmean())
        for estimate in filter(own.__contains__, (PLAIN, ALONE, MODEL, NETWORK)):
            against = MODEL if source.name and estimate != ALONE else PLAIN
            pair = own[estimate].flatten(0, 1), free[against].flatten(0, 1)
            curves = Curves(METRICS["mean"], grid, *pair, clusters, draws=draws)
            needed = curves.samples_to_match(reference).to_json()
            # On skewed rows the plain mean's measured error is far from 1/n, but shares its luck with the others'.
            value, low, high = noise.interval(at_reference(own[estimate]) / plain_error)
            entry = {
                "name": source.label(facts["row_predictions"]),
                "estimate": estimate,
                "source": source.name,
                "shuffled": source.shuffled,
                "is_altered": bool(source.shuffled or source.improved),
                "correlation": None if math.isnan(correlation) else correlation,
                "against": against,
                "rows_needed": needed,
                "verdict": verdict(needed, reference),
                "plain_rows": Interval(*(reference / x if x > 0 else math.inf for x in (value, high, low))).to_json(),
                "errors": [x.to_json() for x in curves.error()],
            }
            if estimate == NETWORK:
                gained = noise.resample((own[MODEL] - own[NETWORK]).nanmean(-1).flatten())
                entry |= {"confirmed": float(own["refined"].mean()), "gain": noise.interval(gained).to_json()}
            entries.append(entry)
    counts = {"reference_rows": reference, "sizes": sizes, "test_groups": len(units), "test_units": noise.count}
    results = counts | facts | {"entries": entries}
    return {"conclusions": _conclusions(results), "assumptions": _assumptions(results), **results}


def noun(results: Results) -> str:
    return "labels" if results["row_predictions"] else "rows"


def entries_of(results: Results, estimate: str) -> list[Results]:
    """That without advice comes first, if there is one."""
    return [entry for entry in results["entries"] if entry["estimate"] == estimate]


def ladder(results: Results, estimate: str) -> list[Results]:
    """The first source, from useless to the best."""
    advised = [entry for entry in entries_of(results, estimate) if entry["source"]]
    return [entry for entry in advised if entry["source"] == advised[0]["source"]]


def _correlation(entry: Results) -> str:
    return "unknown" if entry["correlation"] is None else f"{entry['correlation']:z.2f}"


def format_rows(results: Results, entry: Results) -> str:
    """No count is claimed outside the sizes that were tried."""
    value, _, high = entry["rows_needed"]
    fewest, most = results["sizes"][0], results["sizes"][-1]
    if value is None:
        return f"over {most}"
    if value > fewest:
        return format_interval(entry["rows_needed"], 1)
    doubt = f" [but perhaps over {most}]" if high is None else f" [at most {high:.1f}]" if high > fewest else ""
    return f"{fewest} or fewer{doubt}"


def table(results: Results) -> tuple[list[str], list[list[str]]]:
    """The header and the lines of the rows needed, by source and estimate."""
    advised = [entry for entry in results["entries"] if entry["source"]]
    lines = dict[str, list[str]]()
    for entry in advised:
        lines.setdefault(entry["name"], [entry["name"], _correlation(entry)]).append(format_rows(results, entry))
    return ["advice", "correlation", *dict.fromkeys(entry["estimate"] for entry in advised)], list(lines.values())


def headline(results: Results, shown: Callable[[str], str]) -> str:
    """Of the user's first source as ``estimate_groups`` takes it, or else of the model without advice."""
    rows, reference = noun(results), results["reference_rows"]
    entry = next((x for x in entries_of(results, NETWORK) if not x["is_altered"]), entries_of(results, MODEL)[0])
    subject = f"“{shown(entry['name'])}”" if entry["estimate"] == NETWORK else "the mixed model"
    if entry["verdict"] != SAVES:
        return f"Of {reference} {rows} a group, {subject} does not clearly save any"
    return f"With {subject}, {format_rows(results, entry)} {rows} a group do the work of {reference},\n{_TOGETHER}"


def _needs(results: Results, entry: Results) -> str:
    fewest, reference = results["sizes"][0], results["reference_rows"]
    saving = describe_saving(entry["rows_needed"], reference)
    if entry["verdict"] == UNCLEAR:
        saving = UNCLEAR
    elif entry["rows_needed"][2] == fewest:
        saving = f"at least {1 - fewest / reference:.0%} saved"
    return f"needs {format_rows(results, entry)} {noun(results)}: {saving}"


def _on_network(results: Results, entry: Results) -> str:
    if not entry["confirmed"]:
        return "Held-out units never confirmed the network, so it changes nothing."
    _, low, high = entry["gain"]
    effect = "lowers the error" if low > 0 else "raises the error" if high < 0 else f"makes {UNCLEAR}"
    return f"The network {effect}; with it, it {_needs(results, entry)}."


def _where_it_pays(results: Results) -> list[str]:
    rungs = ladder(results, MODEL)
    failing = [i for i, entry in enumerate(rungs) if entry["verdict"] != SAVES]
    paying = rungs[failing[-1] + 1 :] if failing else rungs
    if not paying:
        if 0 < len(failing) == len(rungs):
            return [f"These draws show no quality at which {rungs[0]['source']} clearly adds to that model."]
        return []
    worst = paying[0]
    line = f"The saving is clear from this quality on: {worst['name']} (correlation {_correlation(worst)})."
    if worst["shuffled"] == 1 and not results["row_predictions"]:
        line += f" That only knows each column's overall level, and {_needs(results, worst)}."
    return [line]


def _conclusions(results: Results) -> list[str]:
    rows, reference = noun(results), results["reference_rows"]
    free, *advised = entries_of(results, MODEL)
    worth = free["plain_rows"]
    matched = f"it matches plain means of {format_interval(worth)}" if worth[0] else "its error is too small to measure"
    lines = [
        f"To estimate all groups' means at once as well as their plain means of {reference} {rows} each:",
        f"  the mixed model without advice {_needs(results, free)}. With {reference} {matched}. "
        f"Any saving rests on the other groups' {rows}.",
    ]
    for entry in entries_of(results, ALONE):
        if not entry["is_altered"]:
            lines.append(
                f"  each group alone with {entry['name']} {_needs(results, entry)}. It uses no other's labels."
            )
    if advised:
        lines.append(f"To do as well as that model does with {reference}, which again takes the other groups' {rows}:")
    for entry, network in zip(advised, entries_of(results, NETWORK), strict=True):
        if not entry["is_altered"]:
            lines.append(f"  with {entry['name']} it {_needs(results, entry)}. {_on_network(results, network)}")
    return lines + [f"  {line}" for line in _where_it_pays(results)]


def _assumptions(results: Results) -> list[str]:
    rows, sizes, rungs = noun(results), results["sizes"], ladder(results, MODEL)
    lines = [
        f"Every group was cut to {', '.join(map(str, sizes))} {rows}, in {results['repeats']} random draw(s). Counts "
        f"are interpolated between these, so no saving beyond {1 - sizes[0] / results['reference_rows']:.0%} can show.",
        f"{results['test_groups']} groups were scored against half of their other {rows}, less the noise of those. "
        f"Brackets are 95% bootstrap intervals over {results['test_units']} units and over the draws.",
    ]
    if any(None in entry["rows_needed"] + entry["plain_rows"] for entry in results["entries"]):
        lines.append('"Beyond" is a limit that these draws cannot show.')
    if small := results["not_scored"]:
        lines.append(f"{len(small)} group(s) of under {2 * sizes[-1]} {rows} only lend theirs: {abbreviate(small)}.")
    if results["row_predictions"]:
        best = "Better ones have a share replaced by the truth, outside the scored rows."
        lines += [
            "A group's labelled rows must be a random sample of its rows, and the predictions made without the labels.",
            "Worse predictions have a share replaced by other rows'. "
            + (best if rungs[-1]["is_altered"] else "Better ones cannot be made, as some rows lack the truth."),
        ]
    elif rungs:
        lines += [
            "The advice must have been made without these rows, and what it cost is not counted.",
            "Worse advice is mixed with a copy whose groups are shuffled. In the worst, each column is also shifted.",
            "The updated advice is the model's estimate from yours "
            f"and about {results['spare_rows']} further rows a group, which were neither drawn nor scored.",
        ]
    return lines
