"""AdvisedClassifier beside the usual few-shot rules: python benchmarks/classifier.py --help

The intents are cut into three sets of 50. Each set gives four episodes, with 40 queries a class and the names as
advice. The other 100 intents tune the peers for each number of rows, and make the calibration. The mix is the nearest
by cosine of the rows' sum plus a multiple of the name. LDA and logistic regression get each name as one or two more
rows. Figures are in %, ± one standard error over episodes.

The calibration error is the expected one (ECE), over 15 bins of the largest probability. For the AUROC, half of an
episode's classes are removed, and their queries are to be told from the others.

scikit-learn's digits and wine have no advice, and 100 episodes. LDA has no estimate from one row a class.
"""

import argparse
import functools
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import hardware, print_table
from real_data import add_text_argument, intents
from sklearn.datasets import load_digits, load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import pairwise_distances_argmin, roc_auc_score
from sklearn.preprocessing import StandardScaler, normalize

from torch_gaussadv import Advice
from torch_gaussadv.sklearn import AdvisedClassifier
from torch_gaussadv.training import Groups, calibrate

SIZES = (1, 2, 4, 8, 16)
FOLDS, REPEATS, TABLE_REPEATS = 3, 4, 100
MOST_QUERIES = 40
BINS = 15
ALARM = 0.05
OURS, CALIBRATED = "ours", "ours, calibrated"


class Episode(NamedTuple):
    """``names`` is the advice, if there is any."""

    rows: np.ndarray
    labels: np.ndarray
    queries: np.ndarray
    truth: np.ndarray
    names: np.ndarray | None

    @staticmethod
    def draw(classes: list[np.ndarray], names: np.ndarray | None, n: int, seed: int) -> "Episode":
        random = np.random.default_rng(seed)
        drawn = [random.permutation(rows)[: n + MOST_QUERIES] for rows in classes]
        labels, truth = (np.arange(len(drawn)).repeat(counts) for counts in (n, [len(x) - n for x in drawn]))
        return Episode(np.vstack([x[:n] for x in drawn]), labels, np.vstack([x[n:] for x in drawn]), truth, names)

    def sums(self) -> np.ndarray:
        return pd.DataFrame(self.rows).groupby(self.labels).sum().to_numpy()

    def accuracy(self, chosen: np.ndarray) -> float:
        return 100 * np.mean(chosen == self.truth)

    def cosines(self, worth: float) -> np.ndarray:
        """With each class's mean, in which its name counts as that many rows."""
        return self.queries @ normalize(self.sums() + worth * self.names).T

    def with_names(self, copies: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows and labels, with each name as that many more rows."""
        labels = np.arange(self.labels.max() + 1)
        return np.vstack([self.rows, *[self.names] * copies]), np.concatenate([self.labels, *[labels] * copies])

    def standardised(self) -> "Episode":
        scale = StandardScaler().fit(self.rows).transform
        return self._replace(rows=scale(self.rows), queries=scale(self.queries))

    def ours(self, calibration: Any = None) -> AdvisedClassifier:
        advice = None if self.names is None else dict(enumerate(self.names))
        return AdvisedClassifier(advice, calibration=calibration).fit(self.rows, self.labels)


def mix(episode: Episode, worth: float) -> float:
    return episode.accuracy(episode.cosines(worth).argmax(1))


def nearest_mean(episode: Episode) -> float:
    return episode.accuracy(pairwise_distances_argmin(episode.queries, episode.sums() / np.sum(episode.labels == 0)))


def discriminant(episode: Episode, copies: int) -> float:
    rows, labels = episode.with_names(copies)
    if len(rows) == labels.max() + 1:
        return np.nan
    model = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(rows, labels)
    return episode.accuracy(model.predict(episode.queries))


def logistic(episode: Episode, setting: tuple[float, int]) -> float:
    inverse_penalty, copies = setting
    model = LogisticRegression(C=inverse_penalty, max_iter=500).fit(*episode.with_names(copies))
    return episode.accuracy(model.predict(episode.queries))


PEERS: dict[str, tuple[Callable[[Episode, Any], float], list[Any]]] = {
    "nearest mean": (mix, [0]),
    "tuned mix": (mix, [0.25, 0.5, 1, 2, 4]),
    "LDA with Ledoit–Wolf": (discriminant, [1, 2]),
    "logistic regression": (logistic, [(c, copies) for c in (1, 10, 100) for copies in (1, 2)]),
}


def calibration_error(probabilities: np.ndarray, truth: np.ndarray) -> float:
    """In points, over equal bins of the largest probability."""
    confidence = probabilities.max(1)
    gaps = confidence - (probabilities.argmax(1) == truth)
    return 100 * np.abs(np.bincount((confidence * BINS).astype(int).clip(max=BINS - 1), gaps)).sum() / len(truth)


def with_unknown_half(episode: Episode, worth: float, calibration: Any) -> dict[str, float]:
    """The second half of the classes is taken out of the support."""
    half = len(episode.names) // 2
    kept, known = episode.labels < half, episode.truth < half
    episode = episode._replace(rows=episode.rows[kept], labels=episode.labels[kept], names=episode.names[:half])
    scores = {
        "p_value": episode.ours().p_value(episode.queries),
        "p_value, calibrated": episode.ours(calibration).p_value(episode.queries),
        "largest cosine with a mean": episode.cosines(0).max(1),
        "largest cosine with a mix": episode.cosines(worth).max(1),
    }
    alarms = {f"known rows with p ≤ {ALARM}": 100 * np.mean(scores["p_value"][known] <= ALARM)}
    return {f"AUROC, {name}": 100 * roc_auc_score(known, x) for name, x in scores.items()} | alarms


def drawer(groups: Groups) -> Callable[[int, int], Episode]:
    classes = [groups.rows[groups.owner == k].numpy() for k in range(len(groups))]
    return functools.partial(Episode.draw, classes, groups.features.numpy())


def intent_results(groups: Groups) -> Iterator[dict[str, float]]:
    folds = groups.folds(FOLDS)
    for held in folds:
        earlier = groups.select(~held)
        calibration = calibrate(earlier, Advice(earlier.features))
        for n in SIZES:
            tuning = [drawer(groups.select(other))(n, REPEATS) for other in folds if other is not held]
            best = {
                name: max(settings, key=lambda x, peer=peer: sum(peer(episode, x) for episode in tuning))
                for name, (peer, settings) in PEERS.items()
            }
            for seed in range(REPEATS):
                episode = drawer(groups.select(held))(n, seed)
                result = {"n": n} | {name: peer(episode, best[name]) for name, (peer, _) in PEERS.items()}
                for name, given in ((OURS, None), (CALIBRATED, calibration)):
                    probabilities = episode.ours(given).predict_proba(episode.queries)
                    result[name] = episode.accuracy(probabilities.argmax(1))
                    result[f"calibration error, {name}"] = calibration_error(probabilities, episode.truth)
                yield result | with_unknown_half(episode, best["tuned mix"], calibration)


def table_results(rows: np.ndarray, labels: np.ndarray) -> Iterator[dict[str, float]]:
    classes = [rows[labels == k] for k in np.unique(labels)]
    for n in SIZES:
        for seed in range(TABLE_REPEATS):
            episode = Episode.draw(classes, None, n, seed)
            yield {
                "n": n,
                "nearest mean": nearest_mean(episode),
                "nearest mean, standardised": nearest_mean(episode.standardised()),
                "LDA with Ledoit–Wolf": discriminant(episode, 0),
                OURS: episode.accuracy(episode.ours().predict(episode.queries)),
            }


def report(title: str, results: pd.DataFrame, peers: list[str]) -> None:
    """Print the averages, and our leads over the best peer at each n."""
    by_size = results.groupby("n")
    means = by_size.mean()
    lines = [
        (name, *(f"{x:.1f}" for x in means[name]), f"{means[name].mean():.1f}") for name in sorted(means, key=str.lower)
    ]
    best = results.n.map(means[peers].idxmax(axis=1))
    theirs = np.array([results.at[i, name] for i, name in best.items()])
    leads = {name: (results[name] - theirs).groupby(results.n) for name in (OURS, CALIBRATED) if name in results}
    for name, lead in leads.items():
        cells = (f"{mean:+.1f} ± {error:.1f}" for mean, error in zip(lead.mean(), lead.sem(), strict=True))
        lines.append((f"{name}, less the best peer", *cells, ""))
    print_table(title, ("rows a class", *map(str, SIZES), "average"), lines)


def report_speed(classes: int = 150, n: int = 16, dim: int = 384, queries: int = 10_000) -> None:
    random = np.random.default_rng(0)
    means = random.normal(size=(classes, dim))
    episode = Episode.draw([mean + random.normal(size=(n + 1, dim)) for mean in means], means, n, 0)
    model, asked = episode.ours(), random.normal(size=(queries, dim))
    for work, call in (("fit", episode.ours), (f"{queries:,} queries", lambda: model.predict_proba(asked))):
        start = time.perf_counter()
        call()
        seconds = time.perf_counter() - start
        print(f"\n{work} at ({classes}, {n}, {dim}): {seconds:.1f} s ({hardware()})")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_text_argument(parser)
    parser.add_argument("--parts", nargs="*", choices=["tables", "speed"], default=["tables", "speed"])
    arguments = parser.parse_args()
    # scikit-learn remarks on few rows a class.
    warnings.filterwarnings("ignore", module="sklearn")
    if arguments.intents:
        report("Held-out intents, in %", pd.DataFrame(intent_results(intents(arguments.intents))), list(PEERS))
    for load in (load_digits, load_wine) if "tables" in arguments.parts else ():
        results = pd.DataFrame(table_results(*load(return_X_y=True)))
        report(f"{load.__name__}, in %", results, list(results.columns.difference(["n", OURS])))
    if "speed" in arguments.parts:
        report_speed()
