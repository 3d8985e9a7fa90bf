"""Runs that earlier versions wrote. If one of these fails, mend the reader: never make the run again."""

import json
import shutil

import numpy as np
import pytest

import torchstap as ts
from tests.runs.storage.make_kept_run import KEPT, fingerprint
from tests.runs.support import assert_same_draws
from torchstap._runs.storage.formats import FORMAT


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_a_run_of_every_format_opens_with_its_values_and_goes_on(number, tmp_path):
    original = KEPT / f"format-{number}"
    run, expected = ts.load(original), json.loads(original.with_suffix(".json").read_text())
    found = fingerprint(run)
    assert found["grid"] == expected["grid"]
    for name, values in expected["means"].items():
        np.testing.assert_allclose(found["means"][name], values, rtol=1e-9, err_msg=name)
    assert len(run.behaviors().steps) == run.step_draws("tau").shape[2]

    longer = ts.resume(shutil.copytree(original, tmp_path / "run"), draws=5, progress=False)
    assert longer.step_draws("tau").shape[1] == 5
    assert_same_draws(run, longer, 4)
