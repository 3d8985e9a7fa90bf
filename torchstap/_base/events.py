"""TensorBoard's event files, written without its background thread, which would hide a full disk."""

import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

TENSORBOARD = "tensorboard"  # within a run's folder


def own_logs(folder: Path, name: str = "*") -> list[str]:
    """The event files that torchstap wrote, relative to a run's folder. Users may keep their own beside."""
    paths = folder.glob(f"{TENSORBOARD}/{name}/events.out.tfevents.*.torchstap")
    return [path.relative_to(folder).as_posix() for path in paths]


def new_log(folder: Path, name: str) -> Path:
    """Begin one of a run's logs, in place of any of that name."""
    place = folder / TENSORBOARD / name
    for old in own_logs(folder, name):
        with suppress(OSError):  # on Windows, while TensorBoard has it open
            (folder / old).unlink()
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
