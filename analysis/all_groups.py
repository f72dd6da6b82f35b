"""The study of the table's model: all groups are cut to n rows at once, and scored on rows that no fit has seen."""

import functools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_gaussadv.common.files import StrPath
from torch_gaussadv.effects.table.cells import Cells, GroupedRows
from torch_gaussadv.effects.table.control import RowPredictions, controlled
from torch_gaussadv.errors import GaussAdvWarning
from torch_gaussadv.tables import ReadOptions, read_table
from torch_gaussadv.tables.samples import Needs, Roles, SampleTable
from torch_gaussadv.tables.scale_choice import AUTO, observed_bounds
from torch_gaussadv.training.evaluation.all_groups import ALONE, MODEL, NETWORK, PLAIN, Source, summary
from torch_gaussadv.training.evaluation.store import Step, Store
from torch_gaussadv.training.fitting.defaults import Training

from .across import LEAST_GROUPS, from_other_groups
from .borrowing import TableModel
from .predicted_rows import from_row_predictions

# The model learns the rows' noise from the table, which takes two rows a group.
_SIZES = (2, 5, 10, 20, 40, 80, 160)
_REFERENCES = (10, 5, 3)
_SHUFFLED = (1.0, 0.5)
# Shuffled advice still knows each column's level. In useless advice that is off by about so many standard deviations.
_SHIFT = 0.25
_CORRECTED = (0.5, 1.0)
# A table gets fewer draws where they give this many means. But a few large effects make one draw a matter of luck.
_REPEATS = 16
_LEAST_REPEATS = 3
_ENOUGH_MEANS = 2000


class TooSmall(ValueError):
    """Too few groups have rows to spare."""


def _sizes(counts: np.ndarray, reference: int | None) -> tuple[list[int], int]:
    """Up to twice the reference, or half of what three groups in four have; and the reference."""
    least = _REFERENCES[-1]
    if reference is not None and reference < least:
        raise ValueError(f"the reference must be at least {least} rows, not {reference}")
    usable = counts[counts >= 2 * (reference or least)]
    spare = int(np.quantile(usable, 0.25)) // 2 if len(usable) else 0
    reference = reference or next((n for n in _REFERENCES if n < spare), least)
    most = max(min(2 * reference, spare), reference)
    return sorted({*(n for n in _SIZES if n < most), reference, most}), reference


def _codes(labels: Any) -> np.ndarray:
    return np.unique(np.asarray(labels, dtype=str), return_inverse=True)[1]


def _clusters(labels: pd.DataFrame) -> np.ndarray:
    """Groups that are nested in a factor share the error of its effect, so they are resampled together."""
    counts = labels.nunique()
    for name in counts[counts >= LEAST_GROUPS].sort_values(kind="stable").index:
        if (labels.groupby(name).nunique().sum() == counts.drop(name)).any():
            return labels[name].to_numpy()
    return np.arange(len(labels))


class _Draw(NamedTuple):
    """Each row's ``rank`` (N,) among its group's labelled rows, which is ∞ for the others, and the ``scored`` ones."""

    rank: Tensor
    scored: Tensor
    seed: int


@dataclass(frozen=True, eq=False)
class _Study:
    """``labels`` has each group's codes for the ``roles``. ``guesses`` names each column's row predictions, if any."""

    rows: Tensor
    owner: Tensor
    labels: pd.DataFrame
    roles: Roles
    guesses: list[str]
    sizes: list[int]
    tested: Tensor

    def _cells(self, values: Tensor, chosen: Tensor | slice = slice(None)) -> Cells:
        return GroupedRows.of(values[chosen], None, self.owner[chosen], len(self.labels)).cells()

    @functools.cached_property
    def _whole(self) -> tuple[Cells, Tensor, Tensor]:
        """The cells of all rows, their variances, and each column's average one (d, 1), or NaN if that is 0."""
        whole = self._cells(self.rows)
        variances = (whole.squares / whole.dof).where(self.tested, math.nan)
        pooled = variances.nanmean(-1, keepdim=True)
        return whole, variances, pooled.where(pooled > 0, math.nan)

    def draw(self, seed: int, repeat: int) -> _Draw:
        """Half of the rows that are never drawn are scored."""
        random = np.random.default_rng([seed % 2**64, repeat])
        keys = pd.Series(random.random(len(self.rows))).mask(self.rows.isnan().all(-1).numpy())
        by_group = keys.groupby(self.owner.numpy())
        rank, count = (torch.tensor(x.to_numpy(float)) for x in (by_group.rank() - 1, by_group.transform("count")))
        scored = self.tested[self.owner] & (rank >= (count + self.sizes[-1]) // 2)
        return _Draw(rank.nan_to_num(math.inf), scored, int(random.integers(2**63)))

    def _model(self, draw: _Draw, chosen: Tensor, advice: Tensor | None) -> TableModel:
        """As ``estimate_groups`` makes it of the ``chosen`` rows. Scored rows keep even their predictions from it."""
        has_guesses = bool(self.guesses) and advice is not None
        kept, seen = ~draw.scored if has_guesses else chosen, ~self.rows[chosen].isnan().all(0)
        names = np.array(self.roles.columns)[seen.numpy()].tolist()

        def frame(groups: Tensor, values: Tensor, columns: list[str]) -> pd.DataFrame:
            labels = self.labels.iloc[groups.numpy()].reset_index(drop=True)
            return labels.join(pd.DataFrame(values.numpy(), columns=columns))

        rows = self.rows[kept].where(chosen[kept, None], math.nan)[:, seen]
        roles, options, how = (
            replace(self.roles, columns=names),
            ReadOptions(keep_missing=True),
            (AUTO, Training(), False),
        )
        if advice is not None and has_guesses:
            guesses = np.array(self.guesses)[seen.numpy()].tolist()
            given = frame(self.owner[kept], torch.cat([rows, advice[kept][:, seen]], -1), names + guesses)
            pairs = dict(zip(names, guesses, strict=True))
            advised = from_row_predictions(read_table(given, options), roles, pairs, *how)
        else:
            everyone = torch.arange(len(self.labels), device="cpu")
            said = None if advice is None else read_table(frame(everyone, advice[:, seen], names), options)
            table = read_table(frame(self.owner[kept], rows, names), options)
            advised = from_other_groups(table, roles, Needs(), said, *how)
        return TableModel(advised, self.roles.unit, False)

    def _means(self, model: TableModel) -> Tensor:
        """(G, d) in the table's order, with NaN for the groups and the columns that the ``model`` lacks."""
        by, advised = list(self.roles.by), model.advised
        keys = pd.MultiIndex.from_tuples([tuple(map(int, group.key)) for group in advised.groups])
        found = pd.DataFrame(model.fit().means.mean.numpy(), keys, advised.samples.columns)
        return torch.tensor(found.reindex(pd.MultiIndex.from_frame(self.labels[by]), columns=self.roles.columns).values)

    def _alone(self, draw: _Draw, drawn: Tensor, guesses: Tensor) -> Tensor:
        """Each tested group is a column of its own, so that not even the slope comes from another group's labels."""
        places = (drawn & self.tested[self.owner]).nonzero()[:, 0]
        places = places[self.owner[places].argsort(stable=True)].view(int(self.tested.sum()), -1).mT
        rows = GroupedRows.of(self.rows[places].flatten(1), None, torch.zeros_like(places[:, 0]), 1)
        mean = self._cells(guesses, ~draw.scored).mean.mT[self.tested].reshape(-1, 1)
        found = controlled(rows, RowPredictions(guesses[places].flatten(1).mT, mean, 0 * mean)).rows.cells().mean
        blank = self.rows.new_zeros(len(self.labels), self.rows.shape[-1])
        bounds = observed_bounds(self.rows[drawn])
        return blank.index_put((self.tested,), found.view(-1, blank.shape[-1])).clamp(bounds.low, bounds.high)

    def _altered(self, draw: _Draw, source: Source, advice: Tensor) -> Tensor:
        """No scored row has a part in better advice."""
        random = np.random.default_rng(draw.seed)
        (known,) = (~advice.isnan().any(-1) & (~draw.scored if self.guesses else True)).nonzero(as_tuple=True)
        shuffled = advice.index_put((known,), advice[known[torch.from_numpy(random.permutation(len(known)))]])
        if self.guesses:
            chance = torch.from_numpy(random.random((len(advice), 1)))
            return self.rows.where(chance < source.improved, shuffled.where(chance < source.shuffled, advice))
        if not source.improved:
            shifts = torch.from_numpy(random.normal(0, _SHIFT, advice.shape[-1])) * self._whole[2][:, 0].sqrt()
            return advice.lerp(shuffled, source.shuffled) + shifts.nan_to_num(0) * source.is_shifted
        spare = ~draw.scored & draw.rank.isfinite() & (draw.rank >= self.sizes[-1])
        better = self._means(self._model(draw, spare, advice))
        return better.where(better.isfinite(), advice)

    def _correlation(self, draw: _Draw, advice: Tensor) -> Tensor:
        """With the true values, or with the groups' means less their noise. Columns count in their pooled variance."""
        _, variances, pooled = self._whole
        if self.guesses:
            pair, noise = torch.stack([advice, self.rows])[:, ~draw.scored].mT, torch.zeros_like(pooled)
        else:
            held = self._cells(self.rows, draw.scored)
            pair, noise = torch.stack([advice.mT, held.mean.where(held.count > 0, math.nan)]), variances / held.count
        pair = pair.where(pair.isfinite().all(0), math.nan)
        said, true = pair - pair.nanmean(-1, keepdim=True)
        products = (said * true, said.square(), true.square() - noise)
        both, own, theirs = ((x / pooled).nansum() for x in products)
        return (both / (own * theirs).sqrt()).clamp(-1, 1)

    def measure(self, draw: _Draw, source: Source, advice: Tensor | None) -> Step:
        """Each estimate's errors (groups, sizes), the advice's correlation, and where the network took part."""
        (whole, variances, pooled), held = self._whole, self._cells(self.rows, draw.scored)
        # Its expectation is the scored mean's variance, and it moves with that mean's own error.
        noise = (held.mean - whole.mean).square() + variances / whole.count
        errors, refined = dict[str, list[Tensor]](), []
        with warnings.catch_warnings():
            # They are of tables that the user never made.
            warnings.simplefilter("ignore", GaussAdvWarning)
            advice = None if advice is None else self._altered(draw, source, advice)
            for n in self.sizes:
                drawn = draw.rank < n
                model, plain = self._model(draw, drawn, advice), self._cells(self.rows, drawn)
                if model.advised.obstacle:
                    raise TooSmall(f"with {source.name!r}, {model.advised.obstacle}")
                refined.append(model.refined is not None)
                found = {MODEL: self._means(replace(model, refine=False))}
                if advice is None:
                    found[PLAIN] = plain.mean.mT
                else:
                    found[NETWORK] = self._means(model) if refined[-1] else found[MODEL]
                    found |= {ALONE: self._alone(draw, drawn, advice)} if self.guesses else {}
                for name, mean in found.items():
                    squares = ((mean.mT - held.mean).square() - noise).where(held.count * plain.count > 0, math.nan)
                    errors.setdefault(name, []).append((squares / pooled).nanmean(0)[self.tested])
        correlation = torch.tensor(math.nan, device="cpu") if advice is None else self._correlation(draw, advice)
        figures = {"correlation": correlation.double(), "refined": self.rows.new_tensor(refined)}
        return Step({name: torch.stack(x, -1) for name, x in errors.items()} | figures)


def _ladder(name: str, has_guesses: bool, is_labelled: bool) -> list[Source]:
    """From useless to the best. A row's prediction can only be corrected where its truth is known."""
    ladder = [*(Source(name, x) for x in _SHUFFLED), Source(name)]
    if has_guesses:
        return ladder + [Source(name, improved=x) for x in _CORRECTED if is_labelled]
    return [Source(name, 1.0, is_shifted=True), *ladder, Source(name, improved=1.0)]


@torch.no_grad()
def study_all_groups(
    samples: SampleTable,
    advice: Mapping[str, Tensor],
    *,
    by_row: bool,
    unit: str | None,
    reference: int | None,
    repeats: int | None,
    seed: int,
    resume_dir: StrPath | None = None,
) -> dict[str, Any]:
    """The ``all_groups`` of a study's results.

    ``advice`` has, by name, predicted means (G, d) or, if ``by_row``, predictions (N, d). The first is also tried at
    other qualities.
    """
    rows, owner = samples.rows, torch.from_numpy(samples.owner)
    counts = np.bincount(samples.owner, ~rows.isnan().all(-1).numpy()).astype(int)
    sizes, reference = _sizes(counts, reference)
    tested = torch.from_numpy(counts >= 2 * sizes[-1])
    keys = zip(*(group.key for group in samples.groups), strict=True)
    labels = pd.DataFrame({f"factor {i}": _codes(key) for i, key in enumerate(keys)})
    by, units = list(labels), _clusters(labels[tested.numpy()])
    if unit:
        labels["unit"] = _codes(samples.table.labels(unit)[samples.first_rows])
        units = labels["unit"].to_numpy()[tested.numpy()]
    if (count := len(set(units))) < LEAST_GROUPS:
        kind = "labelled rows" if by_row else "rows"
        raise TooSmall(f"{count} unit(s) have a group of {2 * sizes[-1]} {kind} or more, and it takes {LEAST_GROUPS}")
    columns = [f"column {j}" for j in range(rows.shape[-1])]
    guesses = [f"prediction of {name}" for name in columns] if by_row else []
    study = _Study(rows, owner, labels, Roles(by, columns, unit=unit and "unit"), guesses, sizes, tested)
    sources = [Source(), *(x for name in list(advice)[:1] for x in _ladder(name, by_row, bool(rows.isfinite().all())))]
    sources += map(Source, list(advice)[1:])
    repeats = repeats or min(max(_ENOUGH_MEANS // (len(units) * len(columns)), _LEAST_REPEATS), _REPEATS)
    store = Store(resume_dir, rows, owner, list(labels), torch.tensor(labels.values), by_row, sizes, seed)
    steps: dict[Source, list[dict[str, Tensor]]] = {source: [] for source in sources}
    work = [(repeat, source) for repeat in range(repeats) for source in sources]
    for repeat, source in tqdm(work, "estimating all groups at once", leave=False, disable=None, unit="step"):
        said = advice.get(source.name or "")
        measure = functools.partial(study.measure, study.draw(seed, repeat), source, said)
        steps[source].append(store.step(measure, repeat, said, *source[1:]).tensors)
    measured = {x: {key: torch.stack([y[key] for y in own]) for key in own[0]} for x, own in steps.items()}
    facts = {
        "row_predictions": by_row,
        "repeats": repeats,
        "spare_rows": int(np.median((counts[tested.numpy()] - sizes[-1]) // 2)),
        "not_scored": [
            ", ".join(group.key) for group, is_tested in zip(samples.groups, tested, strict=True) if not is_tested
        ],
    }
    return summary(measured, sizes, reference, torch.tensor(units, device="cpu"), facts)
