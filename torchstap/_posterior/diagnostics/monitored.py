"""Quantities that mean the same in every draw and chain, however the states are numbered."""

import warnings
from types import ModuleType

import numpy as np
import xarray as xr

from torchstap._model.fitted import Fitted
from torchstap._model.spec import COLUMN_PARAMETER, PARAMETERS

_BATCH_SLOTS = 500_000


def arviz() -> ModuleType:
    """ArviZ, which is slow to import and announces its next version when it is."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def monitored(fitted: Fitted) -> xr.Dataset:
    """Each has the dimensions (chain, draw) or (chain, draw, animal), and planar units."""
    draws, scale = fitted.draws, fitted.scaling.scale
    shared = {"alpha_plus_nu": draws.concentration, "stickiness": draws.stickiness}
    factors = [f"_{name}" for name in PARAMETERS] if fitted.model.factors > 1 else [""]
    shared |= {f"log_gamma{name}": draws.log_gamma[..., i] for i, name in enumerate(factors)}
    log_det, pull, drift = _animal_means(fitted)
    total = draws.log_likelihood.sum(axis=-1, dtype=float) - 2 * fitted.observations.steps * np.log(scale)
    arrays = {"log_likelihood": total}
    arrays |= {name: values[..., 0] if fitted.model.pooled else values for name, values in shared.items()}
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
            labels = np.broadcast_to(draws.labels[index][draw, animal, slot], (len(draw), 5))
            pool = np.zeros_like(animal) if fitted.model.pooled else animal
            ahead, left, xx, xy, yy, tau, rho = (
                draws.atoms[index][draw, pool, labels[:, COLUMN_PARAMETER[c]], c] for c in range(2, 9)
            )
            weight = counts[draw, animal, slot] / fitted.observations.animal_steps[animal]
            values = (np.log(xx * yy - xy**2), (1 - rho) * tau, rho * np.hypot(ahead, left))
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
