"""States of the paper's model as its nine numbers, for tests to build fits from."""

import numpy as np


def state_values(*, spread, mu=(0, 0), eta=(0, 0), tau=0.5, rho=1):
    """[9] a state whose Sigma is diagonal, with the standard deviations ``spread``."""
    xx, yy = np.square(spread)
    return np.hstack([mu, eta, xx, 0, yy, tau, rho]).astype(float)
