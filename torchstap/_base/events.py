"""TensorBoard's event files, written without its background thread, which would hide a full disk."""

import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter

TENSORBOARD = "tensorboard"  # within a run's folder


def own_logs(logs: Path, name: str = "*") -> list[Path]:
    """The event files that torchstap wrote in a folder of logs. Users may keep their own beside them."""
    return list(logs.glob(f"{name}/events.out.tfevents.*.torchstap"))


def clear_logs(logs: Path, name: str = "*") -> None:
    for path in own_logs(logs, name):
        with suppress(OSError):  # the folder has more, or on Windows TensorBoard has the file open
            path.unlink()
            path.parent.rmdir()


def new_log(logs: Path, name: str, run: str = "") -> Path:
    """Begin a log in place of any of that name. Its file is marked with the run's id."""
    clear_logs(logs, name)
    # A TensorBoard that is watching only notices a file with a new name.
    path = logs / name / ".".join(filter(None, [f"events.out.tfevents.{time.time():.6f}", run, "torchstap"]))
    write_events(path, [Event(wall_time=time.time(), file_version="brain.Event:2")])
    return path


def write_events(path: Path, events: Iterable[Event]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)  # clearing out old logs must not stop a fit
    with path.open("ab") as file:
        writer = RecordWriter(file)
        for event in events:
            writer.write(event.SerializeToString())
