"""Kill a run in every phase of a save, again and again until it finishes, and print where that was.

Each run dies one moment later than the one before. Moments are counted, not timed, so a faster or a busier
machine kills no less. The runs are forked, since a fresh process would spend most of its life on imports.
"""

import itertools
import json
import multiprocessing
import os
import signal
import threading
from contextlib import contextmanager
from pathlib import Path

from tqdm.auto import tqdm

from qdagx_torch.storage import checkpoint
from tests.runtime import small

MOMENTS = {
    f"{file} {phase}"
    for file in ("checkpoint", "problem", "orders", "piece")
    for phase in ("half written", "written", "in place")
}


def _fit_until(last, deaths, call):
    moments, replacing = itertools.count(1), checkpoint.replacing

    def reach(path, phase, last_act=lambda: None):
        if next(moments) == last:
            last_act()
            deaths.put(f"{path.stem.split('-')[0]} {phase}")
            os.kill(os.getpid(), signal.SIGKILL)

    @contextmanager
    def watched(path):
        with replacing(path) as stream:
            yield stream
            reach(path, "half written", lambda: stream.truncate(stream.tell() // 2))
            reach(path, "written", stream.flush)
        reach(path, "in place")

    checkpoint.replacing = watched
    small.fit(**call)


def main(folder, call=None):
    """A `call` resumes what the folder already holds."""
    tqdm.monitor_interval = 0
    tqdm.set_lock(threading.RLock())  # its own spans processes, and a killed one may hold it
    checkpoint.SECONDS, checkpoint.SLOWDOWN = 0.0, float("inf")  # a save after every step
    small.fit()  # so that the runs inherit the compiled code
    call, forks = call or {"seed": None, "draws": 12}, multiprocessing.get_context("fork")
    deaths, moments, stands, last, written = forks.SimpleQueue(), set(), set(), 0, []
    while True:
        last += 1
        where = {"checkpoint": folder, "device": ["cpu"] * (1 + last % 2)}
        child = forks.Process(target=_fit_until, args=(last, deaths, call | where))
        child.start()
        child.join()
        if deaths.empty():
            print(json.dumps({"status": child.exitcode, "moments": sorted(moments), "stands": len(stands)}))
            raise SystemExit(child.exitcode)  # so that the test shows the child's error
        moments.add(deaths.get())
        if index := checkpoint.read_index(Path(folder)):
            stands.add(str([piece["sweeps"] for piece in index["pieces"]]))
            if written != (now := [kind for kind in ("problem", "orders") if index[kind]]):
                last, written = 0, now  # from here on a run's first moments are those of the next file
