"""One of each thing that users may pickle, and what it says. In a release: python tests/released/pickled.py FILE"""

import sys

import torch
from recorded import calibration, related, table

from torch_gaussadv import ClassScorer, FewShotClassifier, Model, Scorer, TestAndOptimize, estimate_groups
from torch_gaussadv.sklearn import AdvisedClassifier, AdvisedCovariance
from torch_gaussadv.training import Groups, compare, load_groups, read_table

ROWS, ADVICE = related(8, seed=20)
FIRST = ADVICE._replace(mean=ADVICE.mean[0])
SUPPORT, LABELS, NEW = ROWS[:, :3].flatten(0, 1), torch.arange(8).repeat_interleave(3), ROWS[:, 3]


def make():
    frame, groups = table(), Groups.from_list(list(ROWS))
    estimate = TestAndOptimize()(ROWS[0, :4], calibration()(FIRST))
    classes = FewShotClassifier().fit(SUPPORT, LABELS, ADVICE.mean)
    learner = TestAndOptimize().learner(ADVICE)
    learner.feed(ROWS)
    return {
        "estimate": estimate,
        "plain estimate": TestAndOptimize()(ROWS[0, :4], FIRST),
        "calibration": calibration(),
        "classes": classes,
        "scorer": Scorer(estimate),
        "class scorer": ClassScorer(classes),
        "learner": learner,
        "sklearn classifier": AdvisedClassifier().fit(SUPPORT.numpy(), LABELS.numpy()),
        "sklearn covariance": AdvisedCovariance().fit(SUPPORT.numpy()),
        "groups": groups,
        "table": read_table(frame.dropna()),
        "grouped table": load_groups(frame.dropna(), "site", features=["hint"], holdout="batch"),
        "result": estimate_groups(frame.drop(columns="hint"), by="site", unit="batch"),
        "model": Model.fit(frame, by="site", unit="batch", features=["hint"], predictor="linear"),
        "comparison": compare(groups, {"known": ADVICE}, repeats=2),
    }


def _numbers(frame):
    return torch.tensor(frame.select_dtypes("number").to_numpy(float)).nan_to_num()


def _of_result(result):
    new = table().drop(columns="hint").head()
    frames = result.to_frame(), result.report, result.score(new), result.fill(new), result.difference("s0", "s1")
    return [*map(_numbers, frames), result.class_scorer().logits(NEW.abs())]


SAYS = {
    "estimate": lambda x: [x.mean, x.covariance, *x.interval(0.9), x.p_value(NEW)],
    "plain estimate": lambda x: [x.mean, x.covariance, *x.interval(0.9), x.p_value(NEW)],
    "calibration": lambda x: list(x(ADVICE)),
    "classes": lambda x: [x.logits(NEW), x.p_value(NEW)],
    "scorer": lambda x: x(NEW),
    "class scorer": lambda x: x(NEW),
    "learner": lambda x: [x.n_samples, x.n_next],
    "sklearn classifier": lambda x: x.predict_proba(NEW.numpy()),
    "sklearn covariance": lambda x: x.mahalanobis(NEW.numpy()),
    "groups": lambda x: [x.mean, x.covariance, x.select(x.units > 2).rows],
    "table": lambda x: len(x.names),
    "grouped table": lambda x: [x.groups.rows, x.groups.features, x.groups.units, len(x.names)],
    "result": _of_result,
    "model": lambda x: list(x.advise({"hint": 0.5})),
    "comparison": lambda x: [list(interval) for interval in x.rows_needed.values()],
}

if __name__ == "__main__":
    made = make()
    torch.save({name: (thing, SAYS[name](thing)) for name, thing in made.items()}, sys.argv[1])
