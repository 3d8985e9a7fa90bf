"""Files -> tables -> fixes -> projection -> time grid -> Tracks. Nothing here imports torch."""

from torchstap._base.wording import duration
from torchstap._tracks.audit.account import Account
from torchstap._tracks.options import Options
from torchstap._tracks.reading import read, read_like, read_tracks, read_with
from torchstap._tracks.record import Tracks
from torchstap._tracks.splitting import split_tracks
from torchstap._tracks.storage import load_tracks, save_tracks

__all__ = [
    "Account",
    "Options",
    "Tracks",
    "duration",
    "load_tracks",
    "read",
    "read_like",
    "read_tracks",
    "read_with",
    "save_tracks",
    "split_tracks",
]
