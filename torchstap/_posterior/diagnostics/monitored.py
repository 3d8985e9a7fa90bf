"""Quantities that mean the same in every draw and chain, however the states are numbered."""

import warnings
from types import ModuleType

import numpy as np
import xarray as xr

from torchstap._model.draws import SlotIndex
from torchstap._model.fitted import Fitted

_BATCH_SLOTS = 500_000
_WORDS = {
    "log_likelihood": "log-likelihood",
    "log_det_sigma": "scatter of the steps",
    "pull": "mean pull",
    "drift": "mean drift",
}


def arviz() -> ModuleType:
    """ArviZ, which is slow to import and announces its next version when it is."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def quantity_words(fitted: Fitted) -> dict[str, str]:
    """What to call each monitored quantity."""
    return {**_WORDS, **fitted.posterior.words.quantities}


def monitored(fitted: Fitted) -> xr.Dataset:
    """Each has the dimensions (chain, draw) or (chain, draw, animal), and planar units."""
    draws, scale = fitted.draws, fitted.scaling.scale
    log_det, pull, drift = _animal_means(fitted)
    total = draws.log_likelihood.sum(axis=-1, dtype=float) - 2 * fitted.observations.steps * np.log(scale)
    arrays = {"log_likelihood": total, **fitted.posterior.monitored()}
    arrays |= {"log_det_sigma": log_det + 4 * np.log(scale), "pull": pull, "drift": drift * scale}
    axes = ("chain", "draw", "animal")
    return xr.Dataset(
        {name: (axes[: values.ndim], np.array(values, dtype=float)) for name, values in arrays.items()},
        {
            "chain": np.arange(draws.chains),
            "draw": np.arange(draws.length),
            "animal": list(fitted.tracks.animals),
        },
    )


def _animal_means(fitted: Fitted) -> np.ndarray:
    """[3, chain, draw, animal] means over the steps of log det Sigma, pull, and the drift's length."""
    draws = fitted.draws
    animals, slots = draws.counts.shape[2:]
    means = np.empty((3, draws.chains, draws.length, animals))
    size = max(1, _BATCH_SLOTS // (animals * slots))
    for chain in range(draws.chains):
        for first in range(0, draws.length, size):
            index = chain, slice(first, first + size)
            counts = np.asarray(draws.counts[index])
            draw, animal, slot = np.nonzero(counts)
            law = fitted.posterior.law(SlotIndex(chain, first + draw, animal, slot))
            weight = counts[draw, animal, slot] / fitted.observations.animal_steps[animal]
            values = (law.log_determinant, law.pull, np.hypot(*law.drift.T))
            for mean, value in zip(means, values, strict=True):
                mean[index] = np.bincount(draw * animals + animal, weight * value).reshape(-1, animals)
    return means


def inference_data(fitted: Fitted, chains: tuple[int, ...], attributes: dict[str, str]) -> object:
    """The monitored quantities and a few more, as ArviZ holds them."""
    draws, observations = fitted.draws, fitted.observations
    posterior = monitored(fitted).rename(log_likelihood="total_log_likelihood").assign_attrs(attributes)
    posterior = posterior.assign_coords(chain=list(chains))
    axes = ("chain", "draw", "animal")
    posterior["states"] = axes, np.stack([np.count_nonzero(counts, axis=-1) for counts in draws.counts])
    given = draws.log_likelihood - 2 * observations.animal_steps * np.log(fitted.scaling.scale)
    groups = {
        "posterior": posterior,
        "sample_stats": xr.Dataset({"animal_log_likelihood": (axes, given)}, posterior.coords),
        "constant_data": xr.Dataset(
            {"steps": ("animal", observations.animal_steps)}, {"animal": posterior["animal"]}
        ),
    }
    library = arviz()
    if library.__version__.startswith("0."):
        return library.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
