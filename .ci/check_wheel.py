"""Does a wheel hold every file of the package, its licence and its command, and nothing else?"""

import subprocess
import sys
from zipfile import ZipFile


def problems(path):
    tracked = subprocess.run(["git", "ls-files", "torchstap"], capture_output=True, text=True, check=True)
    expected = set(tracked.stdout.splitlines()) | {"torchstap/py.typed"}
    with ZipFile(path) as wheel:
        about = {name.partition(".dist-info/")[2]: wheel.read(name) for name in wheel.namelist()}
        packaged = {name for name in wheel.namelist() if ".dist-info/" not in name}
    yield from (f"{name} is not in the wheel" for name in sorted(expected - packaged))
    yield from (f"{name} is in the wheel but not in the repository" for name in sorted(packaged - expected))
    if "licenses/LICENSE" not in about:
        yield "the licence is not in the wheel"
    if b"torchstap = " not in about.get("entry_points.txt", b""):
        yield "the wheel does not install the torchstap command"
    if b"Tag: py3-none-any" not in about["WHEEL"]:
        yield "the wheel is tied to a platform"


if __name__ == "__main__":
    sys.exit("\n".join(problems(sys.argv[1])) or None)
