"""Commands in real processes, with the page left out of their results, since it takes most of the time."""

import ctypes
import os
import signal
import sys
import time

from tests.runs import support
from torchstap._report import exports, results


def without_page(folder, target, behaviors, facts, draws, request, pause=lambda: None):
    results._write_tables(folder, behaviors, ["animal"])
    pause()
    exports.write_netcdf(draws, folder / "posterior.nc")
    (folder / "report.html").write_text(str(behaviors))


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def command(arguments, log, halfway=None, limit=None, dies_at_rename=None, unprivileged=False):
    """``halfway`` is a signal to send itself, or a file that it makes and then waits to see removed."""

    def pause():
        if isinstance(halfway, int):
            os.kill(os.getpid(), halfway)
        elif halfway is not None:
            halfway.touch()
            wait_for(lambda: not halfway.exists())
        if limit:
            import resource

            signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    def watch(event, details):
        if event == "os.rename" and not str(details[0]).endswith(".partial"):
            renames.append(details)
            if dies_at_rename in (len(renames), str(details[1])):  # its number, or its target
                support.die()

    renames = []
    sys.addaudithook(watch)
    results.write_results = lambda *given: without_page(*given, pause)
    if unprivileged and os.getuid() == 0:  # permissions hold for root only once it gives up its capabilities
        assert ctypes.CDLL(None).capset((ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()) == 0
    support.run_command(arguments, log)
