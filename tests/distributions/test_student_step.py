"""The public Student law against SciPy, and the Gamma draws of its weights."""

import numpy as np
import pyro
import pytest
import torch
from scipy import stats

import torchstap as ts
from torchstap.distributions import STAP, StudentStep

GIVEN = {
    "position": [1.0, -2],
    "bearing": 2.0,
    "attractor": [4.0, 3],
    "pull": 0.3,
    "drift": [1.5, -0.5],
    "sigma": [[2.0, 0.6], [0.6, 0.5]],
    "frame": 1.0,
    "df": 5.0,
}


def tensors(**changes):
    return {name: torch.tensor(value, dtype=torch.float64) for name, value in (GIVEN | changes).items()}


def reference(frame):
    turn = np.array([[np.cos(2), -np.sin(2)], [np.sin(2), np.cos(2)]])
    own = turn if frame else np.eye(2)
    centre = np.array([1, -2]) + 0.3 * np.array([3, 5]) + turn @ GIVEN["drift"]
    return stats.multivariate_t(centre, own @ GIVEN["sigma"] @ own.T, df=5)


@pytest.mark.parametrize("frame", [0.0, 1.0])
def test_it_is_scipys_student(frame):
    torch.manual_seed(0)
    law, expected = StudentStep(**tensors(frame=frame)), reference(frame)
    fixes = law.sample((20_000,))
    np.testing.assert_allclose(law.log_prob(fixes), expected.logpdf(fixes), rtol=1e-10)
    np.testing.assert_allclose(law.mean, expected.loc)
    np.testing.assert_allclose(law.covariance_matrix, expected.shape * 5 / 3)
    np.testing.assert_allclose(law.entropy(), expected.entropy())
    white = np.linalg.solve(np.linalg.cholesky(expected.shape), (fixes.numpy() - expected.loc).T)
    assert stats.kstest((white**2).sum(0) / 2, stats.f(2, 5).cdf).pvalue > 1e-4
    assert stats.kstest(np.arctan2(*white), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-4


def test_with_light_tails_it_is_stap():
    given, fix = tensors(df=1e9, frame=0.4), torch.tensor([2.0, 1], dtype=torch.float64)
    stap = STAP(given["position"], 2.0, given["attractor"], given["drift"] / 0.4, given["sigma"], 0.5, 0.4)
    torch.testing.assert_close(StudentStep(**given).log_prob(fix), stap.log_prob(fix))


def test_its_gradients_are_right():
    given = [tensor.requires_grad_() for tensor in tensors(frame=0.5).values()]
    fix = torch.tensor([2.0, 1], dtype=torch.float64)
    assert torch.autograd.gradcheck(lambda *at: StudentStep(*at, validate_args=False).log_prob(fix), given)
    StudentStep(*given).rsample().sum().backward()
    assert all(tensor.grad.abs().sum() > 0 for tensor in given)


def test_it_broadcasts_in_a_plate_and_refuses_what_it_cannot_take():
    with pyro.plate("fixes", 7):
        assert pyro.sample("fix", StudentStep(**tensors())).shape == (7, 2)
    assert StudentStep(**tensors(df=[1.0, 2, 3])).variance.isfinite().all(-1).tolist() == [False, False, True]
    with pytest.raises(ValueError, match="df"):
        StudentStep(**tensors(df=np.inf), validate_args=True)
    with pytest.raises(ts.TorchstapError, match="StudentStep's drift must end in"):
        StudentStep(**tensors(drift=1.0))
