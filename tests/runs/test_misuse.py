"""What can be refused is refused in time, and in our own words."""

import inspect
import logging
import os
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest

import torchstap as ts
from tests.runs import support
from torchstap._base.errors import InputError
from torchstap._model.settings import Settings
from torchstap._model.subset import SomeChains
from torchstap._posterior import behaviors
from torchstap._runs.machine import resources
from torchstap._runs.plan import make_plan


def test_every_argument_of_every_public_call_refuses_a_wrong_type(model, tmp_path):
    run = support.fit_model(model, draws=6)
    found, tracks = run.behaviors(), run.tracks
    calls = [ts.load, ts.resume, ts.read_tracks, ts.fit]
    calls += [getattr(module, name) for module in (ts.predict, ts.figures) for name in module.__all__]
    for one in (run, found, tracks, tracks.account):
        members = inspect.getmembers(type(one), inspect.isfunction)
        calls += [getattr(one, name) for name, _ in members if not name.startswith("_")]
    sound = {"run": run, "behaviors": found, "name": "mu", "names": None, "chains": [0], "tracks": tracks}
    sound |= {"planar": tracks.planar, "coordinates": tracks.planar, "out": tmp_path}
    sound |= {"xy": [tracks.planar[:5]], "values": tracks.planar}
    sound |= {"by": "animal", "one": tracks.animals[0], "other": tracks.animals[1]}
    sound |= {"states": {"a": {"eta": [0, 0], "sigma": np.eye(2), "tau": 0, "rho": 0}}}
    accepted = []
    for call in calls:
        sound["source"] = run if call is ts.predict.simulate else support.frame()
        named = [p for p in inspect.signature(call).parameters.values() if p.kind is not p.VAR_KEYWORD]
        given = {p.name: sound[p.name] for p in named if p.default is p.empty}
        given |= {"folder": tmp_path} if call == run.write_results else {}
        for parameter in named:
            with suppress(ts.TorchstapError):
                call(**given | {parameter.name: object()})
                accepted.append(f"{call.__name__}({parameter.name})")
    assert accepted == ["read_tracks(sheet)", "pad(fill)"]  # a table has none; and anything can fill
    for act in (lambda: run.write_results(tmp_path, by=None), lambda: found.synchrony(animals=3)):
        with pytest.raises(InputError, match="a name or a list of names"):
            act()


def test_too_many_behaviors_are_refused_before_sampling(command, tiny_csv, tmp_path):
    outcome = command(*support.fit_command(tiny_csv, tmp_path / "run"), "--behaviors", 500)
    assert outcome.code == 2
    assert "at most the number of steps" in outcome.err
    assert not (tmp_path / "run").exists()


def test_cutting_a_plan_short_is_said(tmp_path, monkeypatch, caplog):
    with monkeypatch.context() as patch:
        patch.setattr(support.Sampler, "advance", support.at_sweep(2, lambda: os.kill(os.getpid(), 2)))
        support.fit(tmp_path, draws=500)
    with caplog.at_level(logging.WARNING):
        assert ts.resume(tmp_path, draws=2, progress=False).finished
    assert "was to have 500 draws in each chain, and will now end with 2" in caplog.text


@pytest.mark.parametrize(
    "index",
    [1, (2, 3), (slice(None), [0, 2]), (..., 1), ([[0], [2]], [1, 3], slice(None), 0), slice(1, None)],
)
def test_some_chains_read_as_their_copy_would(index):
    array = np.arange(4 * 5 * 3 * 2).reshape(4, 5, 3, 2)
    np.testing.assert_array_equal(SomeChains(array, [0, 1, 3])[index], array[[0, 1, 3]][index])
    np.testing.assert_array_equal(SomeChains(SomeChains(array, [0, 1, 3]), [0, 2]), array[[0, 3]])


def test_selecting_chains_copies_no_draws(model):
    run = support.fit_model(model, chains=300, draws=4)
    run.select_chains([0])
    tracemalloc.start()
    run._fitted.draws.of_chains(list(range(1, 300)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < run._fitted.draws.path.nbytes


def test_the_probabilities_of_many_behaviors_are_sparse(unbroken, monkeypatch):
    found = unbroken.behaviors("all")
    dense = found.probabilities
    monkeypatch.setattr(behaviors, "_MOST_DENSE", 0)
    assert found.probabilities.sparse.density == pytest.approx(np.count_nonzero(dense) / dense.size)
    assert found.probabilities.sparse.to_dense().equals(dense)


@pytest.mark.skipif(not hasattr(resources.psutil, "RLIMIT_AS"), reason="needs Linux")
def test_the_check_of_memory_knows_the_limit_of_the_process():
    process = resources.psutil.Process()
    before = process.rlimit(resources.psutil.RLIMIT_AS)
    process.rlimit(resources.psutil.RLIMIT_AS, (process.memory_info().vms + 2**28, before[1]))
    try:
        free = resources.free_memory()
    finally:
        process.rlimit(resources.psutil.RLIMIT_AS, before)
    assert 0 < free <= 2**28


def test_the_estimate_of_memory_counts_only_the_slots_that_tiny_tracks_can_use():
    tracks = ts.Tracks.from_arrays(np.random.default_rng(0).normal(size=(300, 5, 2)))
    plans = [make_plan(tracks, Settings(max_states=most)) for most in (4, 16)]
    few, many = (plan.model.cost(plan.observations, plan.settings).memory for plan in plans)
    assert many < 1.05 * few
