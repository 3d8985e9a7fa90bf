"""Exact draws from the joint law of parameters and data, a data set per chain, in plain NumPy.

It follows docs/fixed-states.md, and shares no arithmetic with the sampler.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy import special, stats

from torchstap._fixed.batch import Batch
from torchstap._fixed.conditionals.paths import laid_anew
from torchstap._fixed.spec import Spec
from torchstap._fixed.state import blank_state
from torchstap._model.inputs.design import Design
from torchstap._model.inputs.inputs import Inputs, Recorded
from torchstap._model.inputs.streams import Stream, features_of
from torchstap._model.observations import Observations

# Animals of unequal length, one in two segments, with lone missing fixes and a run of them.
RAGGED = (["oooxooo", "ooo"], ["ooxxxooooooxo"], ["ooo"])


STREAMS = (
    Stream("depth", "normal", centre=4, scale=3),
    Stream("activity", "gamma", scale=2),
    Stream("effort", "gamma", scale=0.5, zeros=True),
    Stream("dives", "poisson", scale=0.4),
    Stream("wet", "bernoulli"),
)
EVERYTHING = {"covariates": "vsa", "streams": STREAMS, "known": True}


def recorded(observations, states, covariates, streams, known):
    """``covariates`` has v for a varying slope, then s for one that changes, and a for an animal's own.

    The streams and labels only mark the steps that have one; `with_new_data` draws them.
    """
    rng, steps, animal = np.random.default_rng(1), observations.steps, observations.step_animal
    values = rng.normal(size=(observations.animals, len(covariates)))[animal]
    values += rng.normal(size=values.shape) * [kind != "a" for kind in covariates]
    design = Design(products=((),) * len(covariates), varying=covariates.count("v"))
    inputs = Inputs(design, streams, "seen" if known else None, tuple("abc"[: states * known]))
    measured = np.where(rng.random((steps, len(streams))) < 0.6, 1.0, np.nan)
    labels = np.where(known & (rng.random(steps) < 0.25), 0, -1).astype(np.int8)
    return Recorded(inputs, values.astype(np.float32), measured, labels)


def tiny_batch(
    chains,
    states=3,
    tails="student",
    patterns=RAGGED,
    device="cpu",
    covariates="",
    streams=(),
    known=False,
    **options,
):
    segments = [(animal, marks) for animal, own in enumerate(patterns) for marks in own]
    missing = np.array([mark == "x" for _, marks in segments for mark in marks])
    fixes = np.random.default_rng(0).normal(size=(len(missing), 2)) * [1, 0.4] + [3, -2]
    fixes[missing] = np.nan
    observations = Observations(
        fixes, np.array([len(marks) for _, marks in segments]), np.array([animal for animal, _ in segments])
    )
    observations = replace(observations, beside=recorded(observations, states, covariates, streams, known))
    options.setdefault("block", 4)
    return Batch(observations, Spec(states, tails, 0.8, 0.2), chains, torch.device(device), **options)


def arrays(state):
    return {name: tensor.cpu().numpy() for name, tensor in state.tensors().items()}


def transition_rows(batch, drawn):
    """[chain, step, state, state] into each step."""
    values = np.insert(batch.observations.recorded.covariates, 0, 1, axis=1).astype(float)[:, None, None]
    own = (drawn["spread"][:, None] * drawn["deviation"])[:, batch.observations.step_animal]
    odds = (drawn["odds"][:, None] * values).sum(-1) + (own * values[..., : own.shape[-1]]).sum(-1)
    rows = [np.insert(odds[:, :, state], state, 0, axis=-1) for state in range(odds.shape[2])]
    return special.softmax(np.stack(rows, 2), axis=-1)


def draw_joint(batch, rng):
    """A state for every chain and its own steps, which ``batch`` holds from now on."""
    model, observations = batch.model, batch.observations
    common, own = (batch.chains, model.states), (batch.chains, batch.animals, model.states)
    sigma = stats.invwishart.rvs(4, model.sigma_scale * np.eye(2), np.prod(common), rng)
    df = stats.gamma(2, scale=10)
    point_animal = np.repeat(observations.segment_animal, observations.segment_points)
    variance = np.array(
        [np.nanvar(observations.fixes[point_animal == a], 0).mean() for a in range(batch.animals)]
    )
    slopes, varying, switches = (
        observations.inputs.design.slopes,
        1 + observations.inputs.design.varying,
        model.states - 1,
    )
    drawn = {
        "pull": rng.random(common),
        "drift": rng.normal(0, (4 * model.squared_step) ** 0.5, (*common, 2)),
        "sigma": sigma.reshape(*common, 4)[..., [0, 1, 3]],
        "frame": rng.integers(2, size=common).astype(float),
        "df": df.ppf(rng.uniform(df.cdf(2), 1, common)),
        "odds": rng.normal([-2] + [0] * slopes, [2.5] + [1.5] * slopes, (*common, switches, 1 + slopes)),
        "spread": abs(rng.normal(size=(*common, switches, varying))),
        "moments": np.reshape(
            [_moments(one, common, rng) for one in batch.streams], (-1, 3, *common)
        ).transpose(2, 3, 0, 1),
        "attractor": rng.normal(size=(*own, 2)) * np.sqrt(4 * variance + model.squared_step)[:, None, None],
        "deviation": rng.normal(size=(*own, switches, varying)),
    }
    rows, slot = transition_rows(batch, drawn), np.zeros((batch.chains, batch.steps), int)
    for step in range(batch.steps):
        chances = rows[np.arange(batch.chains), step, slot[:, step - 1]]
        logits = np.log(chances) * ~observations.starts_segment[step]
        slot[:, step] = (logits + rng.gumbel(size=common)).argmax(1)
    tensors = {
        name: batch.tensor(np.ascontiguousarray(value)) for name, value in (drawn | {"slot": slot}).items()
    }
    return with_new_data(batch, blank_state(batch, **tensors), rng)


def _moments(stream, shape, rng):
    """The mean, standard deviation and chance of a zero, from their priors."""
    if stream.family == "normal":
        return rng.normal(0, 2.5, shape), rng.gamma(0.5, 1 / 0.01, shape) ** -0.5, np.zeros(shape)
    if stream.family == "gamma":
        mean = 1 / rng.gamma(0.5, 1 / 0.1, shape)
        return mean, mean / np.exp(rng.normal(0, 1.5, shape) / 2), rng.random(shape) * stream.zeros
    mean = rng.gamma(0.5, stream.scale / 0.1, shape) if stream.family == "poisson" else rng.random(shape)
    return mean, np.ones(shape), np.zeros(shape)


def _stream_laws(batch, drawn):
    """For each stream, SciPy's law [chain, step] of a value but a gamma's zero, and the chance of that."""
    own = drawn["moments"][np.arange(batch.chains)[:, None], drawn["slot"]].transpose(2, 3, 0, 1)
    for stream, (mean, sd, zero) in zip(batch.streams, own, strict=True):
        if stream.family == "normal":
            yield stats.norm(stream.centre + stream.scale * mean, stream.scale * sd), zero
        elif stream.family == "gamma":
            yield stats.gamma((mean / sd) ** 2, scale=stream.scale * sd**2 / mean), zero
        else:
            yield getattr(stats, stream.family)(mean), zero


def _new_streams(batch, drawn, rng):
    """[stream, chain, step]. A gamma's shape is seldom so small that its values underflow."""
    values = np.empty((len(batch.streams), batch.chains, batch.steps))
    for own, stream, (law, zero) in zip(values, batch.streams, _stream_laws(batch, drawn), strict=True):
        own[:] = law.rvs(random_state=rng)
        if stream.family == "gamma":
            own[:] = np.maximum(own, 1e-300) * (rng.random(zero.shape) >= zero)
    return values * batch.observations.recorded.streams.T[:, None]


def stream_densities(batch, state, steps):
    """[stream, chain, step] in logs, and 0 where nothing was measured."""
    found = np.zeros_like(steps[7:])
    for own, values, stream, (law, zero) in zip(
        found, steps[7:], batch.streams, _stream_laws(batch, arrays(state)), strict=True
    ):
        with np.errstate(all="ignore"):
            own[:] = (law.logpdf if stream.continuous else law.logpmf)(values) + np.log1p(-zero)
            own[:] = np.where((values == 0) & stream.zeros, np.log(zero), own)
    return np.where(np.isnan(steps[7:]), 0, found)


def _law(batch, drawn, step, position, bearing):
    """The centre of a step as a complex number, its noise's turn and Cholesky factor, and df."""
    observations, chain, slot = batch.observations, np.arange(batch.chains), drawn["slot"][:, step]
    animal = observations.step_animal[step]
    own = np.repeat(observations.segment_animal, observations.segment_points) == animal
    attractor = (drawn["attractor"][chain, animal, slot] + np.nanmean(observations.fixes[own], 0)) @ [1, 1j]
    pull, drift, sigma, frame, df = (
        drawn[name][chain, slot] for name in ("pull", "drift", "sigma", "frame", "df")
    )
    centre = pull * (attractor - position) + np.exp(1j * bearing) * (drift @ [1, 1j])
    return centre, np.exp(1j * frame * bearing), np.linalg.cholesky(sigma[:, [[0, 1], [1, 2]]]), df


def with_new_data(batch, state, rng):
    """With every seen step, unknown bearing, stream and label drawn anew. Where a gap ends is given.

    The steps come too: seven rows as `log_density` takes them, and then the streams.
    """
    observations, drawn = batch.observations, arrays(state)
    steps, known = np.zeros((7, batch.chains, batch.steps)), False
    for step, point in enumerate(observations.step_point):
        if np.isnan(observations.displacements[step, 0]):
            known = False
            continue
        if observations.starts_segment[step] or not known:
            position = np.full(batch.chains, observations.fixes[point] @ [1, 1j])
            bearing = rng.uniform(-np.pi, np.pi, batch.chains)
        centre, turn, root, df = _law(batch, drawn, step, position, bearing)
        noise = (root @ rng.normal(size=(batch.chains, 2, 1)))[..., 0] @ [1, 1j]
        move = centre + turn * noise * (np.sqrt(df / rng.chisquare(df)) if batch.model.student else 1)
        steps[..., step] = (
            move.real,
            move.imag,
            position.real,
            position.imag,
            bearing,
            np.cos(bearing),
            np.sin(bearing),
        )
        position, bearing, known = position + move, np.angle(move), True
    batch.laid = batch.lay_out(batch.tensor(steps))
    bearing = batch.tensor(steps[4])[:, batch.loose_step]
    measured = _new_streams(batch, drawn, rng)
    if batch.streams:
        batch.features = batch.tensor(features_of(batch.streams, np.moveaxis(measured, 0, -1)))
    batch.known = batch.tensor(np.where(observations.recorded.known < 0, -1, drawn["slot"]))
    return laid_anew(batch, replace(state, bearing=bearing)), np.concatenate([steps, measured])


def densities(batch, state, steps):
    """[chain, step] squared distances, log-densities and bearings; NaN for a step that is not seen."""
    drawn, bearings = arrays(state), steps[4].copy()
    bearings[:, batch.loose_step.cpu()] = drawn["bearing"]
    found = np.full((3, batch.chains, batch.steps), np.nan)
    for step in np.flatnonzero(~np.isnan(batch.observations.displacements[:, 0])):
        dx, dy, x, y = steps[:4, :, step]
        centre, turn, root, df = _law(batch, drawn, step, x + 1j * y, bearings[:, step])
        noise = (dx + 1j * dy - centre) / turn
        square = (np.linalg.solve(root, np.stack([noise.real, noise.imag], -1)[..., None]) ** 2).sum((1, 2))
        tail = (df / 2 + 1) * np.log1p(square / df) if batch.model.student else square / 2
        found[..., step] = (
            square,
            -tail - np.log(2 * np.pi * root[:, 0, 0] * root[:, 1, 1]),
            bearings[:, step],
        )
    return found


def statistics(batch, state, steps):
    """Per chain, functions of the state and the data that ignore how the states are numbered."""
    drawn, observations, loose = arrays(state), batch.observations, batch.loose_step.cpu().numpy()
    square, log_density, bearing = densities(batch, state, steps)
    slot, chain, (xx, xy, yy) = (
        drawn["slot"],
        np.arange(batch.chains)[:, None],
        np.moveaxis(drawn["sigma"], -1, 0),
    )
    later, seen = np.flatnonzero(~observations.starts_segment), ~np.isnan(square[0])
    per_state = {
        "pull": drawn["pull"],
        "log pull": np.log(drawn["pull"]),
        "drift": np.log((drawn["drift"] ** 2).sum(-1)),
        "log det sigma": np.log(xx * yy - xy**2),
        "correlation": xy**2 / (xx * yy),
        "frame": drawn["frame"],
        "attractor": np.log(drawn["attractor"] ** 2).mean((1, 3)),
    }
    if batch.model.student:
        per_state |= {"log df": np.log(drawn["df"] - 2), "its spread": (np.log(drawn["df"] - 2) - 2.5) ** 2}
    found = {name: values[chain, slot] for name, values in per_state.items()} | {
        "pull of any state": drawn["pull"],
        "log-likelihood": log_density[:, seen],
        "distance": np.log1p(square[:, seen]),
        "far out": square[:, seen] > 9,
        "distance at unknown bearings": np.log1p(square[:, loose]),
        "unknown bearing": np.abs(bearing[:, loose]),
    }
    if batch.slots > 1:
        chance = transition_rows(batch, drawn)[chain, later, slot[:, later - 1], slot[:, later]]
        found |= {
            "stays": slot[:, later] == slot[:, later - 1],
            "stays in gaps": (slot[:, later] == slot[:, later - 1])[:, ~seen[later]],
            "same state": slot[:, :, None] == slot[:, None],
            "log chance of the path": np.log(chance),
        }
        for place, odds in enumerate(np.moveaxis(drawn["odds"], -1, 0)):
            found |= {f"odds {place}": odds, f"spread of odds {place}": (odds + 2 * (place == 0)) ** 2}
        for place in range(drawn["spread"].shape[-1]):
            spread, deviation = drawn["spread"][..., place], drawn["deviation"][..., place]
            found |= {f"spread {place}": spread, f"log spread {place}": np.log(spread)}
            found |= {f"deviation {place}": deviation, f"spread of deviation {place}": deviation**2}
    for stream, density, (mean, sd, zero) in zip(
        batch.streams,
        stream_densities(batch, state, steps),
        drawn["moments"].transpose(2, 3, 0, 1),
        strict=True,
    ):
        mean, shape = (mean, sd) if stream.family == "normal" else (np.log(mean), mean / sd)
        own = {"density": np.arcsinh(density), "mean": mean, "square": mean**2, "zero": (zero - 0.5) ** 2}
        own |= {"shape": np.log(shape), "its square": np.log(shape) ** 2} if stream.continuous else {}
        found |= {f"{stream.name}: {name}": values for name, values in own.items() if values.std()}
    return {name: value.reshape(batch.chains, -1).mean(1) for name, value in found.items()}


def drift(batch, move, rounds, seed=0):
    """Geweke's test from exact starts: each statistic's change in Monte Carlo errors."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    state, steps = draw_joint(batch, rng)
    before, after = statistics(batch, state, steps), []
    for number in range(rounds):
        state = move(state)
        if number >= rounds // 2:
            after.append(statistics(batch, state, steps))
        state, steps = with_new_data(batch, state, rng)
    changes = {name: np.mean([one[name] for one in after], 0) - value for name, value in before.items()}
    return {name: change.mean() / (stats.sem(change) + 1e-12) for name, change in changes.items()}
