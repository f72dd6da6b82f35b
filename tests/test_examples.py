import re
import runpy
import sys

import huggingface_hub
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, normal
from sklearn.linear_model import LassoCV

from torch_gaussadv.projections import sdp

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize("name", ["own_training_loop", "custom_predictor", "batched_evaluation"])
def test_examples_show_that_advice_pays(name, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    number = r"([\d,.]+)(?: \[.*?\])?"
    pairs = re.findall(rf"{number} with advice, {number} without", capsys.readouterr().out)
    ours, plain = (float(x.replace(",", "")) for x in pairs[0])
    assert ours < plain / 2


def test_the_whole_chain_trains_through_cvxpylayers_and_saves_real_rows(capsys, tmp_path, monkeypatch):
    differentiated, solve = [], sdp.solve_with_cvxpylayers
    monkeypatch.setattr(
        sdp, "solve_with_cvxpylayers", lambda *x: differentiated.append(x[0].requires_grad) or solve(*x)
    )
    monkeypatch.setattr(sys, "argv", ["whole_chain.py", str(tmp_path)])
    with torch.random.fork_rng():
        runpy.run_path(str(EXAMPLES / "whole_chain.py"), run_name="__main__")
    needed = [float(x) for x in re.findall(r"needs (\d+\.\d)", capsys.readouterr().out)]
    untrained, trained, untrained_for_mean, trained_for_mean = needed
    assert trained < untrained < 5 and trained_for_mean < untrained_for_mean
    assert differentiated and all(differentiated) and (tmp_path / "whole_chain.png").stat().st_size


def test_an_encoder_and_a_predictor_learn_through_the_classifier(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        runpy.run_path(str(EXAMPLES / "train_through_classifier.py"), run_name="__main__")
    before, after = map(float, re.findall(r"\d\.\d+", capsys.readouterr().out))
    assert after > before + 0.2


def test_the_papers_figures(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["paper_figures.py", str(tmp_path)])
    runpy.run_path(str(EXAMPLES / "paper_figures.py"), run_name="__main__")
    empirical, lasso, default = map(float, re.findall(r"\d\.\d\d", capsys.readouterr().out)[:3])
    assert default < 1.28 < lasso < empirical and len(list(tmp_path.glob("*.png"))) == 4


def test_the_cross_validated_lasso_is_scikit_learns():
    rows, thresholds = normal(20, 12) + (torch.arange(12) < 3), torch.linspace(0.02, 1, 25).double()
    peer = LassoCV(alphas=thresholds.numpy() / 12, cv=5, fit_intercept=False, tol=1e-10).fit(
        np.tile(np.eye(12), (20, 1)), rows.flatten()
    )
    ours = runpy.run_path(str(EXAMPLES / "paper_figures.py"))["cross_validated_lasso"](rows, thresholds)
    np.testing.assert_allclose(ours, peer.coef_, atol=1e-8)


def test_the_names_of_labels_advise_on_their_texts(tmp_path, capsys, monkeypatch, brief_fitting):
    example = runpy.run_path(str(EXAMPLES / "text_advice.py"))
    try:
        huggingface_hub.hf_hub_download(example["MODEL"], "model.safetensors")
    except huggingface_hub.errors.LocalEntryNotFoundError:
        pytest.skip(f"{example['MODEL']} is not in the cache, and Hugging Face cannot be reached")
    topics = ["rain", "piano", "soccer", "bread", "train", "doctor", "cat", "bank", "garden", "camera", "ocean", "tax"]
    # Filler words of all kinds, so that the texts vary in as many directions as real ones do.
    words = re.findall("[a-z]+", (EXAMPLES.parent / "LICENSE").read_text(encoding="utf-8").lower())
    fillers = iter(np.random.default_rng(0).choice(words, (8 * len(topics), 4)))
    rows = [(" ".join([topic, *next(fillers)]), f"about_{topic}") for topic in topics for _ in range(8)]
    pd.DataFrame([*rows, ("", "about_tax"), ("alone", "NA")], columns=["Text", "label"]).to_csv(
        tmp_path / "t.csv", index=False
    )
    monkeypatch.setattr(sys, "argv", ["text_advice.py", str(tmp_path / "t.csv")])
    example["main"]()
    out = capsys.readouterr().out
    assert "Left out 2 row" in out
    assert float(re.search(r"empirical mean's +([\d.]+)", out)[1]) < 0.7
    assert float(re.search(r"FewShotClassifier +([\d.]+)", out)[1]) > 0.9
    monkeypatch.setattr(sys, "argv", [*sys.argv, "--model", str(tmp_path)])
    with pytest.raises(SystemExit, match="cannot load the model"):
        example["main"]()


def test_advised_batch_statistics_match_a_tuned_mix_and_lose_nothing_on_clean_images(capsys):
    example = runpy.run_path(str(EXAMPLES / "batch_norm.py"))
    example["main"].__globals__["BATCH_SIZES"] = (2,)
    with torch.random.fork_rng():
        example["main"]()
    source, mix, ours = (
        np.array(re.findall(r"\d+\.\d", line), float) for line in capsys.readouterr().out.splitlines()[1:]
    )
    # Of 796 images, about a dozen change their label between the two.
    assert ours[-1] > mix[-1] and ours[0] > source[0] - 1.5
