"""Each move and the whole sweep keep the joint law of parameters and data, and planted bugs do not."""

import inspect

import numpy as np
import pytest
import torch

from tests.fixed.joint import EVERYTHING, STREAMS, densities, draw_joint, drift, stream_densities, tiny_batch
from tests.hdp.joint import departures
from torchstap._fixed import switching
from torchstap._fixed.conditionals import frames, movement, paths, streams, tails, transitions
from torchstap._fixed.moves import MOVES, Move, sweep
from torchstap._gibbs import newton
from torchstap._gibbs import paths as gibbs_paths

CHAINS, ROUNDS = 2000, 6


def found_by(moves, chains=CHAINS, rounds=ROUNDS, **options):
    batch = tiny_batch(chains, **options)
    with torch.inference_mode():
        return departures(drift(batch, lambda state: sweep(batch, state, moves)[0], rounds))


TRIALS = {move.name: (move, {}) for move in MOVES if move.needed(tiny_batch(1))} | {
    f"{move.name}, with covariates, streams and labels": (move, EVERYTHING)
    for move in MOVES
    if move.name not in ("frames", "tails", "movement")
}


@pytest.mark.parametrize("trial", TRIALS)
def test_each_move_keeps_the_posterior_and_moves(trial):
    move, options = TRIALS[trial]
    assert found_by([move], **options) == {}
    batch = tiny_batch(50, **options)
    before, _ = draw_joint(batch, np.random.default_rng(0))
    after = sweep(batch, before, [move])[0].tensors()
    changed = [(after[name] != value).reshape(50, -1).any(1) for name, value in before.tensors().items()]
    assert torch.stack(changed).any(0).double().mean() > 0.5


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tails": "normal", "states": 2},
        {"states": 1},
        {"slices": True, "states": 2, "memory_budget": 3_000_000},
        pytest.param(EVERYTHING, id="everything"),
        {"covariates": "a", "states": 2},
        {"covariates": "vvs", "known": True, "slices": True, "memory_budget": 9_000_000},
    ],
    ids=str,
)
def test_the_whole_sweep_keeps_the_posterior(options, device):
    assert found_by(MOVES, rounds=12, device=device, **options) == {}


BUGS = {
    "the weights' shape": (
        "movement",
        movement.weight_laws,
        "ManyGammas(half + 1,",
        "ManyGammas(half + 0.5,",
    ),
    "loose steps left out": (
        "movement",
        movement.weighted_sums,
        ".expand_as(products), products)",
        ".expand_as(products), 0 * products)",
    ),
    "the pull's Jacobian": ("movement", movement.resample_pull, "height + pull.log()", "height"),
    "a lattice that leans": ("movement", movement.resample_pull, "(offset * _POINTS).floor()", "20"),
    "the way to the attractor": ("movement", movement.refine_pull, "value=-1", "value=1"),
    "attractors that do not give way": (
        "movement",
        movement.resample_drift,
        " - coupling @ covariance @ coupling.mT",
        "",
    ),
    "the wrong frame": (
        "movement",
        movement.quadratic_form,
        "[1 - state.frame, state.frame]",
        "[state.frame, 1 - state.frame]",
    ),
    "the shape's Jacobian": ("frames", frames.flip_frames, " - half_trace.log()", " + half_trace.log()"),
    "the shape's proposal": ("frames", frames.flip_frames, "[1] - proposal", "[1]"),
    "df's Jacobian": ("tails", tails._target, "height = log_excess", "height = 0"),
    "Newton's way back": ("uncentred", newton.newton_move, "(noise.square() - back.square())", "(0 * noise)"),
    "the spread's Jacobian": ("centred", transitions.resample_centred, "(new / state.spread).log()", "0"),
    "the spread's sign": ("uncentred", transitions.resample_uncentred, " * spread.sign()[:, None]", ""),
    "rows and columns": ("paths", paths.resample_paths, "rows_of(batch, state)", "rows_of(batch, state).mT"),
    "the likeliest bearing": ("paths", paths.with_path, "[:, 0].mT)", "[:, 0].mT * 2)"),
}
SLOPES, MEASURED = {"covariates": "vsa"}, {"streams": STREAMS}
BUGS = {name: (*bug, {}) for name, bug in BUGS.items()} | {
    "the scores' prior": (
        "effects",
        transitions.resample_effects,
        "sum((-2, -1)) / 2",
        "sum((-2, -1)) / 4",
        SLOPES,
    ),
    "a refused proposal's fit": (
        "animals",
        transitions._move,
        "measured(batch, moved(value))",
        "moved(value)",
        SLOPES,
    ),
    "the step before's covariates": (
        "paths",
        gibbs_paths.sample_slots,
        "torch.maximum",
        "torch.minimum",
        SLOPES,
    ),
    "the normaliser": ("uncentred", switching._multinomial, "total.log() + top", "total.log()", SLOPES),
    "streams that steer nothing": ("paths", paths._relative, "density + evidence", "density", MEASURED),
    "a normal's precision": ("streams", streams._normal, "count / 2", "count", MEASURED),
    "a gamma's mean": ("streams", streams._gamma, "count * shape, ", "count, ", MEASURED),
    "a gamma's shape": ("streams", streams._gamma, "- count * mean.log()", "", MEASURED),
    "a count's prior": ("streams", streams._poisson, "_SHAPE + total", "1 + total", MEASURED),
    "a chance's prior": ("streams", streams._chance, "ones, others]", "ones, others - 0.5]", MEASURED),
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch):
    name, function, right, wrong, options = BUGS[bug]
    source, scope = inspect.getsource(function), dict(function.__globals__)
    assert source.count(right) == 1
    exec(source.replace(right, wrong), scope)
    (move,) = (move for move in MOVES if move.name == name)

    def planted(batch, state):
        with monkeypatch.context() as patch:  # only now, since laying out the exact draws uses some of them
            patch.setattr(function, "__code__", scope[function.__name__].__code__)
            return move.function(batch, state)

    assert found_by([Move(name, planted)], **options)


@pytest.mark.parametrize(("tails", "options"), [("student", {}), ("normal", {}), ("student", EVERYTHING)])
def test_the_log_likelihood_is_that_of_the_seen_steps_and_the_streams(tails, options):
    batch = tiny_batch(20, tails=tails, memory_budget=30_000, **options)
    state, steps = draw_joint(batch, np.random.default_rng(0))
    state, _ = sweep(batch, state)
    each = np.nan_to_num(densities(batch, state, steps)[1]) + stream_densities(batch, state, steps).sum(0)
    expected = each @ np.eye(batch.animals)[batch.observations.step_animal]
    assert len(batch.step_at) > 1
    np.testing.assert_allclose(state.log_likelihood, expected, rtol=1e-4, atol=1e-4)
