"""TensorBoard and the progress display."""

import io
import logging
import re
import sys

import numpy as np

from tests.runs import support
from tests.runs.support import SWEEPS, fit
from torchstap._hdp.kernel import Sampler
from torchstap._model.settings import Settings
from torchstap._posterior.diagnostics.convergence import scalars_of
from torchstap._runs import loop, progress
from torchstap._runs.storage.board import FADING, Board


def test_each_chain_is_a_run_with_the_traces_and_no_tag_per_animal(unbroken):
    for chain in range(2):
        shown = support.board(unbroken.folder, f"chain-{chain}")
        assert {
            "states/mean",
            "states/at_limit",
            "atoms/mu",
            "concentration/stickiness",
            "sweeps_per_second",
        } <= set(shown)
        assert any(tag.startswith("acceptance/") for tag in shown)
        assert not any(name in tag for tag in shown for name in ("Ada", "Bo", "Cy"))
        sweeps, values = zip(*shown["log_likelihood"], strict=True)
        assert sweeps == tuple(range(SWEEPS))
        np.testing.assert_allclose(values, unbroken._record.traces["log_likelihood"][chain], rtol=1e-6)


def test_a_rate_pools_the_recent_sweeps_that_proposed_the_move(tmp_path):
    traces = np.array([[1, 4, 0], [0, 0, 0], [3, 6, 0]], float)[:, None]
    board, tags = Board(tmp_path, 1), ("accepted/split", "proposed/split", "clock")
    board.add(10, tags, traces[:2])
    board.add(12, tags, traces[2:])
    pooled = np.float32((FADING * 1 + 3) / (FADING * 4 + 6))
    assert support.board(tmp_path) == {"acceptance/split": [(10, 0.25), (12, pooled)]}


def test_the_log_is_live_and_ends_with_the_diagnostics(monkeypatch, tmp_path):
    seen = []
    monkeypatch.setattr(loop, "BATCH_SECONDS", 0)
    monkeypatch.setattr(
        Sampler,
        "advance",
        support.at_sweep(3, lambda: seen.extend(support.board(tmp_path)["log_likelihood"])),
    )
    run = fit(tmp_path, draws=8, thin=1)
    assert [sweep for sweep, _ in seen] == [0, 1, 2]
    shown = support.board(tmp_path, "diagnostics")
    assert shown.pop("verdict")
    assert shown
    for tag, [(_, value)] in shown.items():
        assert value == np.float32(scalars_of(run.diagnostics())[tag])


def test_a_terminal_gets_a_bar_with_the_time_left(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    with progress.show_progress(Settings(), 0, shown=True) as report:
        report(700), report(1500)
    assert re.search(r"Sampling.*1500/2000.*\d:\d\d:\d\d.*left", terminal.getvalue())


def test_a_log_file_gets_ever_fewer_plain_lines(monkeypatch, caplog):
    clock = iter(range(2000))
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with caplog.at_level(logging.INFO), progress.show_progress(Settings(), 0, shown=True) as report:
        for sweeps in range(1, 2001):
            report(sweeps)
    assert caplog.messages[0] == "Warming up: 11 of 2,000 sweeps, about 0:33:09 left."
    assert len(caplog.messages) == 10


def test_without_progress_nothing_is_printed_but_the_log(capfd):
    fit()
    assert capfd.readouterr() == ("", "")
