import shutil

import pytest

from tests.runs import support


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The tiny fit, with checkpoints at its last two sweeps. Not to be altered."""
    return support.fit(tmp_path_factory.mktemp("unbroken"), checkpoint_every=0)


@pytest.fixture(scope="session", params=["hdp", "fixed"])
def model(request):
    return request.param


@pytest.fixture
def folder(unbroken, tmp_path):
    """A copy of that run."""
    return shutil.copytree(unbroken.folder, tmp_path / "run")


@pytest.fixture(scope="session")
def tiny_csv(tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "tiny.csv"
    support.frame().to_csv(path, index=False)
    return path
