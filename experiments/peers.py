"""The two programs that benchmark.py times beside torchstap. They come from the `benchmark` extra.

Each function returns a call that does one unit of work and waits for it.
"""

from collections.abc import Callable

import numpy as np


def moseq_sweep(tracks: np.ndarray, states: int) -> Callable[[], None]:
    """A whole sweep of jax-moseq's sticky HDP autoregressive HMM on [track, fix, 2], in its float64."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from jax_moseq.models import arhmm

    data = {"x": jax.numpy.asarray(tracks), "mask": jax.numpy.ones(tracks.shape[:2])}
    model = arhmm.init_model(
        data,
        trans_hypparams={"num_states": states, "gamma": 1e3, "alpha": 5.7, "kappa": 100.0},
        ar_hypparams={"latent_dim": 2, "nlags": 2, "S_0_scale": 0.01, "K_0_scale": 10.0},
    )

    def sweep() -> None:
        model.update(jax.block_until_ready(arhmm.resample_model(data, **model)))

    return sweep


def dynamax_paths(tracks: int, steps: int, states: int) -> Callable[[], None]:
    """dynamax's draw of all paths in float32, compiled, from emissions that are already there."""
    import jax
    from dynamax.hidden_markov_model import hmm_posterior_sample

    rng = np.random.default_rng(0)
    arrays = (
        np.full((tracks, states), 1 / states),
        rng.dirichlet(np.ones(states), (tracks, states)),
        rng.normal(size=(tracks, steps, states)),
    )
    arguments = [jax.numpy.asarray(array, dtype="float32") for array in arrays]
    keys = jax.random.split(jax.random.PRNGKey(0), tracks)
    draw = jax.jit(jax.vmap(hmm_posterior_sample))

    def paths() -> None:
        with jax.enable_x64(False):
            jax.block_until_ready(draw(keys, *arguments))

    return paths
