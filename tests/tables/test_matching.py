import pandas as pd
import pytest

from torch_gaussadv.tables import read_table
from torch_gaussadv.tables.matching import predicted_means
from torch_gaussadv.tables.samples import Needs, Roles, read_samples

ROWS = pd.DataFrame({"topic": list("aabb"), "correct": [1, 0, 1, 1], "judge": [0.9, 0.2, 0.7, 0.8]})


def refusal(advice, by):
    samples = read_samples(read_table(ROWS), ["correct"], Roles(by), Needs())
    with pytest.raises(ValueError) as error:
        predicted_means(read_table(advice), samples)
    return str(error.value)


@pytest.mark.parametrize("by", [["topic"], []])
@pytest.mark.parametrize("name", ["correct", "judge"])
def test_advice_with_a_line_for_each_row_is_sent_to_predictions(by, name):
    advice = pd.DataFrame({"topic": ROWS.topic, name: ROWS.judge})
    assert "go in predictions= (--predictions TRUTH=PREDICTION" in refusal(advice, by)


def test_advice_with_a_line_for_each_group_is_not():
    assert refusal(ROWS.drop(columns="correct")[::2], ["topic"]).endswith("leave them out with --exclude")
