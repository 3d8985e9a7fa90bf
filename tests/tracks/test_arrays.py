"""Tracks from arrays, and values put back in their shape."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchstap as ts
from torchstap._tracks import load_tracks, save_tracks, split_tracks


@pytest.fixture
def xy():
    """With a late start, a gap to fill, one to split at, half a fix, a lone fix and an early end."""
    values = np.random.default_rng(0).normal(size=(2, 30, 2)).cumsum(1)
    values[0, [0, 1, 5, 6, *range(12, 16)]] = np.nan
    values[1, 3, 0] = values[1, 20:25] = values[1, 26:] = np.nan
    return values


@pytest.mark.parametrize("interval", [None, "30min"])
def test_they_are_the_tracks_that_a_table_gives(xy, interval):
    tracks = ts.Tracks.from_arrays(
        torch.tensor(xy, requires_grad=True), None, ["a", "b"], interval, max_gap=3
    )
    table = pd.DataFrame(xy.reshape(-1, 2), columns=["x", "y"]).assign(animal=np.repeat(["a", "b"], 30))
    if interval:
        table["time"] = pd.Timestamp("2020") + np.tile(np.arange(30), 2) * pd.Timedelta(interval)
    read = ts.read_tracks(table, crs="planar", max_gap=3)
    assert tracks.to_frame().drop(columns="time").equals(read.to_frame().drop(columns="time"))
    assert tracks.interval == read.interval
    pd.testing.assert_frame_equal(tracks.account.table, read.account.table)


@pytest.mark.parametrize("interval", [None, "1h"])
def test_values_go_back_where_they_came_from(xy, interval, tmp_path):
    save_tracks(ts.Tracks.from_arrays(xy, interval=interval, max_gap=3), tmp_path)
    tracks = load_tracks(tmp_path)
    xy[1, [3, 25]] = np.nan
    np.testing.assert_array_equal(tracks.pad(tracks.planar), xy)
    steps = int(tracks.account.table.steps.sum())
    padded = tracks.pad(torch.arange(3 * steps).view(3, steps))
    assert padded.shape == (3, 2, 30)
    assert padded[0, 0].tolist() == [-1, -1, *range(9), *[-1] * 5, *range(9, 22), -1]
    assert tracks.pad(pd.Series(["a"] * steps))[1, 18:20].tolist() == ["a", None]
    late = split_tracks(tracks, 0.3)[1]
    np.testing.assert_array_equal(late.pad(late.planar)[0, 25:], xy[0, 25:])
    with pytest.raises(ts.InputError, match="Say which with axis"):
        tracks.pad(np.zeros((steps, steps)))
    assert tracks.pad(np.zeros((steps, steps), np.uint8), axis=-1).min() == -1


def test_tracks_that_were_read_are_padded_from_each_animals_first_fix():
    times = pd.Timestamp("2020") + pd.to_timedelta([0, 1, 2, 20, 21, 22, 7, 8, 10], "h")
    table = pd.DataFrame({"animal": [*"aaaaaabbb"], "time": times, "x": np.arange(9.0), "y": 0})
    tracks = ts.read_tracks(table, crs="planar")
    seen = ~np.isnan(tracks.pad(tracks.planar[:, 0]))
    assert [np.flatnonzero(row).tolist() for row in seen] == [[0, 1, 2, 20, 21, 22], [0, 1, 3]]


def test_lengths_and_lists_say_where_an_animal_ends(xy):
    one, two = (
        ts.Tracks.from_arrays(xy, torch.tensor([11, 9])),
        ts.Tracks.from_arrays([xy[0, :11], xy[1, :9]]),
    )
    assert one.to_frame().equals(two.to_frame())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"xy": np.zeros((5, 2))}, r"give \[xy\]"),
        ({"xy": np.full((1, 5, 2), np.inf)}, "infinite"),
        ({"xy": np.full((1, 5, 2), np.nan)}, "needs 3 fixes"),
        ({"lengths": [3, 31]}, "lengths"),
        ({"lengths": [30, 2]}, "which '1' lack"),
        ({"names": ["a", "a"]}, "different names"),
        ({"interval": 5}, "step"),
    ],
)
def test_what_cannot_be_tracks_is_explained(xy, change, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Tracks.from_arrays(**{"xy": xy} | change)
