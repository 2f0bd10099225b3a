"""Kill a run at random moments until it finishes, and print how often that was.

The runs are forked, since a fresh process would spend most of its life on imports.
"""

import json
import multiprocessing
import random
import shutil
import threading
import time
from pathlib import Path

import pytest
from tqdm.auto import tqdm

from qdagx_torch.runtime import checkpoint
from tests.runtime import small


def _wait_for_orders(folder, seconds):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and not (checkpoint.read_index(folder) or {}).get("orders"):
        time.sleep(0.002)


def main(folder, call=None):
    """A `call` resumes what the folder already holds."""
    tqdm.monitor_interval = 0
    tqdm.set_lock(threading.RLock())  # its own spans processes, and a killed one may hold it
    checkpoint.SECONDS, checkpoint.SLOWDOWN = 0.0, float("inf")  # most kills then land inside a save
    call, trial = call or {"seed": None, "draws": 12}, f"{folder}-timing"
    if Path(folder).exists():
        shutil.copytree(folder, trial)
    small.fit()
    started, ticks = time.perf_counter(), []
    with pytest.MonkeyPatch.context() as patch:
        small.watch_scoring(patch, lambda: ticks.append(time.perf_counter()))
        small.fit(**call, checkpoint=trial)
    # The orders are found in one go, and take longer than the levels. So each has a pace of its own.
    scoring, pause = ticks[-1] - started, (time.perf_counter() - ticks[-1]) / 10
    kills, stands, index = 0, set(), None
    while True:
        where = {"checkpoint": folder, "device": ["cpu"] * random.randint(1, 2)}
        child = multiprocessing.get_context("fork").Process(target=small.fit, kwargs=call | where)
        child.start()
        if not (index and index["orders"]):
            _wait_for_orders(Path(folder), random.uniform(0, 2 * scoring + pause))
        child.join(random.uniform(0, pause))
        child.kill()
        child.join()
        if child.exitcode >= 0:
            print(json.dumps({"status": child.exitcode, "kills": kills, "stands": len(stands)}))
            raise SystemExit(child.exitcode)  # so that the test shows the child's error
        kills, pause, scoring = kills + 1, pause * 1.05, scoring * 1.05
        if index := checkpoint.read_index(Path(folder)):
            stands.add(str([piece["sweeps"] for piece in index["pieces"]]))
