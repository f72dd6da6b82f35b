"""Advice from a pretrained model: python examples/text_advice.py TABLE.csv [--model NAME]

The table has the columns ``text`` and ``label``. Each label's texts are embedded as one group of wide rows, and the
embedding of the label's own name is the advice for that group's mean. It needs the ``text`` extra. A model that is
named is downloaded from Hugging Face the first time.

It calibrates on two thirds of the labels, and tests on the others.
"""

import argparse
import csv
import re
import time
from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torch_gaussadv import Advice, FewShotClassifier, TestAndOptimize
from torch_gaussadv.training import Groups, calibrate

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
SIZES = (1, 2, 4, 8)
# Each label keeps at least this many texts to be judged on, and up to the second number are classified.
LEAST_QUERIES = 2
MOST_QUERIES = 40
TEST_SHARE = 1 / 3
LEAST_LABELS = 6
REPEATS = 5


def embedder(model: str) -> Callable[[list[str]], Tensor]:
    """From texts to rows of length 1."""
    try:
        from sentence_transformers import SentenceTransformer
    except ImportError:
        raise SystemExit("this example needs sentence-transformers: pip install '.[text]'") from None
    try:
        encoder = SentenceTransformer(model)
    except (OSError, ValueError) as error:
        raise SystemExit(f"cannot load the model {model!r}, by name or as a folder: {error}") from None
    return lambda texts: torch.from_numpy(encoder.encode(texts, normalize_embeddings=True)).double()


def read_groups(path: str, model: str = MODEL) -> Groups:
    """One group for each label. Its features are the embedding of its name."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, sep=None, engine="python", encoding="utf-8-sig")
    except (OSError, ValueError, csv.Error) as error:
        raise SystemExit(f"cannot read {path} as UTF-8 CSV: {error}") from None
    table = table.rename(columns=lambda name: name.strip().lower())
    if not {"text", "label"} <= set(table.columns):
        raise SystemExit(f"{path} needs the columns text and label, but has {', '.join(table.columns)}")
    table = table[["text", "label"]].fillna("").map(str.strip)
    usable = table[(table != "").all(axis=1)]
    usable = usable[usable.groupby("label").text.transform("size") >= 2 + LEAST_QUERIES]
    if len(usable) < len(table):
        print(f"Left out {len(table) - len(usable)} row(s): empty, or of a label with under {2 + LEAST_QUERIES} texts.")
    texts = {label: list(rows.text) for label, rows in usable.groupby("label")}
    if len(texts) < LEAST_LABELS:
        raise SystemExit(f"{path} needs at least {LEAST_LABELS} labels with {2 + LEAST_QUERIES} texts each")
    embed = embedder(model)
    rows = embed([text for own in texts.values() for text in own]).split([len(own) for own in texts.values()])
    return Groups.from_list(rows, embed([re.sub("[_-]", " ", label) for label in texts]))


class Episode(NamedTuple):
    """For each label: ``support`` rows, other rows as ``queries``, and the mean of all that are not in the support."""

    support: Tensor
    queries: Tensor
    truth: Tensor

    @staticmethod
    def draw(groups: Groups, n: int, seed: int) -> "Episode":
        count = min(int(groups.sizes.min()), n + MOST_QUERIES)
        rows = groups.draw(torch.arange(len(groups)), count, torch.Generator().manual_seed(seed))
        sizes = groups.sizes[:, None]
        return Episode(rows[:, :n], rows[:, n:], (sizes * groups.mean - rows[:, :n].sum(1)) / (sizes - n))

    def accuracy(self, scores: Tensor) -> float:
        """From ``scores`` (labels, m, labels) of the queries, higher for the likelier label."""
        return float((scores.argmax(-1) == torch.arange(len(scores))[:, None]).double().mean())

    def nearest(self, centres: Tensor) -> float:
        """By cosine, the usual rule for embeddings."""
        return self.accuracy(self.queries @ torch.nn.functional.normalize(centres, dim=-1).T)

    def classified(self, advice: Advice) -> float:
        count, n, _ = self.support.shape
        labels = torch.arange(count).repeat_interleave(n)
        return self.accuracy(FewShotClassifier()(self.support.flatten(0, 1), labels, self.queries, advice))


@torch.no_grad()
def measure(test: Groups, advice: Advice, n: int) -> dict[str, float]:
    results = []
    for seed in range(REPEATS):
        episode = Episode.draw(test, n, seed)
        estimate = TestAndOptimize()(episode.support, advice)
        errors = [(mean - episode.truth).square().sum() for mean in (estimate.mean, episode.support.mean(1))]
        results.append(
            {
                "squared error over the empirical mean's": float(errors[0] / errors[1]),
                "accuracy, FewShotClassifier": episode.classified(advice),
                "accuracy, name alone": episode.nearest(test.features),
                "accuracy, nearest mean": episode.nearest(episode.support.mean(1)),
            }
        )
    return pd.DataFrame(results).mean().to_dict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("--model", default=MODEL, help=f"a name on Hugging Face, or a folder (default: {MODEL})")
    arguments = parser.parse_args()
    groups = read_groups(arguments.table, arguments.model)
    held = torch.randperm(len(groups), generator=torch.Generator().manual_seed(0)) < TEST_SHARE * len(groups)
    train, test = groups.select(~held), groups.select(held)
    start = time.perf_counter()
    calibration = calibrate(train, Advice(train.features))
    print(f"Calibrated on {len(train)} labels in {time.perf_counter() - start:.0f} s; testing on {len(test)} others.\n")
    advice = calibration(Advice(test.features))
    sizes = [n for n in SIZES if n + LEAST_QUERIES <= groups.sizes.min()]
    table = pd.DataFrame({f"n = {n}": measure(test, advice, n) for n in sizes})
    print(table.to_string(float_format="{:.3f}".format, na_rep="-"))


if __name__ == "__main__":
    main()
