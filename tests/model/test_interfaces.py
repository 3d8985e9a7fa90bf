"""A model that gives the three interfaces, and is in the table of models, can do all that a run does."""

import numpy as np
import pytest
import torch

import torchstap as ts
from tests.model.toy import Toy, ToyKernel
from tests.runs import support
from torchstap import predict
from torchstap._model.settings import Settings
from torchstap._models import MODELS

LENGTH = {"chains": 2, "warmup": 10, "thin": 1, "holdout": 0.2}


@pytest.fixture
def toy(monkeypatch, tmp_path):
    monkeypatch.setitem(MODELS, Toy.name, Toy)
    monkeypatch.setattr(Settings, "model", Toy.name)
    return support.fit(tmp_path / "toy", draws=8, **LENGTH)


def test_it_is_stored_and_resumed(toy):
    ts.resume(toy.folder, draws=12, progress=False)
    loaded = ts.load(toy.folder)
    support.assert_same_draws(loaded, support.fit(draws=12, **LENGTH))
    assert loaded.select_chains([1]).step_draws("spread").shape[:2] == (1, 12)


def test_its_report_has_its_own_words_and_none_of_the_papers(toy):
    page = toy.write_results().read_text(encoding="utf-8")
    for words in ("a toy", "spread of the toy", "Toy scatter", "Toys share nothing"):
        assert words in page
    assert not [word for word in ("rho", "tau", "Dirichlet", "stickiness") if f" {word}" in page]
    with pytest.raises(ts.TorchstapError, match="one of spread or state"):
        toy.step_draws("tau")


def test_it_labels_scores_and_simulates(toy):
    found = toy.behaviors(2)
    fitted = found.steps.merge(predict.decode(toy, toy.tracks, behaviors=found), on=["animal", "time"])
    assert (fitted["behavior_x"] == fitted["behavior_y"]).mean() > 0.9
    assert np.isfinite(predict.held_out(toy)["log_likelihood"]).all()
    assert set(predict.simulate(toy, behaviors=found, seed=0)["behavior"].dropna()) == {1, 2}


def test_it_is_compared_with_the_papers_model(toy, monkeypatch, tmp_path, command):
    monkeypatch.setattr(Settings, "model", "hdp")
    outcome = command("compare", toy.folder, support.fit(tmp_path / "paper", **LENGTH).folder)
    assert outcome.code == 0, outcome.err
    assert all(word in outcome.out for word in ("Student", "parameters", "held-out log-likelihood"))


def test_a_nan_in_its_own_field_names_the_animal(toy, monkeypatch):
    record = ToyKernel.record
    spoiled = np.array([1, np.nan, 1])
    monkeypatch.setattr(
        ToyKernel,
        "record",
        lambda *given: (draw := record(*given)) | {"spread": draw["spread"] * torch.tensor(spoiled)},
    )
    with pytest.raises(ts.TorchstapError, match="the spread of animal 'Bo' is nan"):
        support.fit(**LENGTH)
