"""The sweep as device code: no more operations for more data, no reads, and one result."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from tests.fixed.joint import EVERYTHING, draw_joint, tiny_batch
from tests.hdp.counting import Counter, needs_fake_gammas
from torchstap._base.hardware import as_on_gpu
from torchstap._base.kernels import Kernel
from torchstap._fixed.kernel import Sampler
from torchstap._fixed.moves import sweep
from torchstap._fixed.warmup import search

with_and_without = pytest.mark.parametrize("inputs", [{}, EVERYTHING], ids=["steps alone", "all inputs"])


def sampler_of(animals=2, fixes=600, chains=2, warmup=0, device="cpu", inputs=None, **options):
    patterns = [["o" * (fixes + 7 * (animal % 3)) + "xxooo", "ooo"] for animal in range(animals)]
    batch = tiny_batch(1, patterns=patterns, **inputs or {})
    return Sampler(
        batch.observations, batch.model, chains=chains, warmup=warmup, device=torch.device(device), **options
    )


def counted(sampler, sweeps, seed=0):
    torch.manual_seed(seed)
    swept = sampler.start()
    with as_on_gpu(), Counter() as counter:
        for number in range(sweeps):
            swept, _ = sampler.advance(swept, number)
        sampler.record(swept)
    return counter


@with_and_without
def test_operations_do_not_grow_with_the_data_and_read_nothing(inputs):
    small = counted(sampler_of(inputs=inputs), 2)
    assert small.reads == []
    for larger in ({"animals": 40}, {"chains": 7}, {"fixes": 5000}):
        assert counted(sampler_of(inputs=inputs, **larger), 2).operations <= small.operations


@pytest.mark.parametrize("sample", [300, 10_000])
def test_the_search_reads_nothing_either(sample, monkeypatch):
    monkeypatch.setattr(search, "_SAMPLE", sample)
    assert counted(sampler_of(fixes=300, warmup=12, inputs=EVERYTHING), 10).reads == []


def test_the_same_operations_and_shapes_whatever_is_drawn():
    assert counted(sampler_of(), 2, seed=0).shapes == counted(sampler_of(), 2, seed=1).shapes


@with_and_without
@needs_fake_gammas
def test_sweeps_run_on_another_device_without_data(inputs):
    """Fake tensors raise on any mix of devices and on any look at a value."""
    with FakeTensorMode(allow_non_fake_inputs=True):
        sampler = sampler_of(fixes=5, device="meta", warmup=12, slices=True, inputs=inputs)
        swept = sampler.start()
        for number in (1, 3, 8):
            swept, traces = sampler.advance(swept, number)
        results = traces | sampler.record(swept) | sampler.pack(swept)
    assert {tensor.device.type for tensor in results.values()} == {"meta"}


@with_and_without
def test_compiled_sweeps_match_eager_ones(device, compiler, inputs):
    """Functions are compiled whole, so a graph break raises. They draw nothing, so the streams agree."""
    batch = tiny_batch(20, device=device, block=8, **inputs)
    state, _ = draw_joint(batch, np.random.default_rng(0))
    ends = []
    for batch.fuse.compiled in (False, True):
        torch.manual_seed(0)
        ends.append(sweep(batch, state)[0])
    torch.testing.assert_close(ends[0].tensors(), ends[1].tensors(), rtol=1e-3, atol=1e-3)
    with patch.object(Kernel, "_added", side_effect=AssertionError("compiled again")):
        sweep(batch, ends[1])
    assert batch.fuse.compiled


@pytest.mark.parametrize("sweeps", [1, 2, 4, 9])
def test_a_checkpoint_goes_on_exactly_in_every_part_of_warm_up(sweeps, device):
    sampler = sampler_of(fixes=30, device=device, warmup=12, inputs=EVERYTHING)
    swept = sampler.start()
    for number in range(sweeps):
        swept, _ = sampler.advance(swept, number)
    ends = []
    for start in (swept, sampler.unpack(sampler.pack(swept))):
        torch.manual_seed(1)
        ends.append(sampler.pack(sampler.advance(start, sweeps)[0]))
    torch.testing.assert_close(*ends, rtol=0, atol=0 if device.type == "cpu" else 1e-9)
