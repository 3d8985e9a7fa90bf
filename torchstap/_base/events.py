"""TensorBoard's event files, written without its background thread, which would hide a full disk."""

import shutil
import time
from collections.abc import Iterable
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

TENSORBOARD = "tensorboard"  # within a run's folder


def new_log(folder: Path, name: str) -> Path:
    """Begin one of a run's logs, in place of any of that name."""
    place = folder / TENSORBOARD / name
    shutil.rmtree(place, ignore_errors=True)
    # A TensorBoard that is watching only notices a file with a new name.
    path = place / f"events.out.tfevents.{time.time():.6f}.torchstap"
    write_events(path, [Event(wall_time=time.time(), file_version="brain.Event:2")])
    return path


def write_events(path: Path, events: Iterable[Event]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)  # clearing out old logs must not stop a fit
    with path.open("ab") as file:
        writer = RecordWriter(file)
        for event in events:
            writer.write(event.SerializeToString())
