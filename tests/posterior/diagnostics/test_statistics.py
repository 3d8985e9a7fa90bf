"""R-hat and the effective draws are ArviZ's."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from torchstap._base.statistics import statistics
from torchstap._posterior.diagnostics.monitored import arviz


@pytest.mark.parametrize(("chains", "draws"), [(4, 500), (2, 9), (3, 8), (8, 31), (1, 60)])
def test_they_equal_arviz(chains, draws):
    rng = np.random.default_rng(draws)
    smooth = np.concatenate(
        [lfilter([1], [1, -r], rng.normal(size=(chains, draws, 4)), 1) for r in (-0.7, 0, 0.6, 0.99)], -1
    )
    series = np.concatenate(
        [smooth, smooth.round(), smooth + 3 * np.arange(chains)[:, None, None], np.exp(smooth)], -1
    )
    data, found = xr.Dataset({"x": (("chain", "draw", "series"), series)}), statistics(series)
    np.testing.assert_allclose(found["ess_bulk"], arviz().ess(data, method="bulk")["x"], rtol=1e-6)
    np.testing.assert_allclose(
        found["ess_tail"], arviz().ess(data, method="tail", prob=(0.05, 0.95))["x"], rtol=1e-6
    )
    np.testing.assert_allclose(
        found["r_hat"], arviz().rhat(data, method="rank")["x"] if chains > 1 else np.nan, rtol=1e-6
    )


def test_a_series_that_never_varies_has_none_and_one_that_is_stuck_apart_is_infinite():
    found = statistics(np.stack([np.ones((2, 20)), np.arange(2)[:, None].repeat(20, 1)], -1))
    assert np.isnan([found[name][0] for name in found]).all() and found["r_hat"][1] > 1e6
