"""Kill a run at random moments until it finishes, and print how often that was.

The runs are forked, since a fresh process would spend most of its life on imports.
"""

import json
import multiprocessing
import random
import time
from pathlib import Path

from qdagx_torch.sampler import checkpoint
from tests.runs import small


def main(folder):
    checkpoint.SECONDS, checkpoint.SLOWDOWN = 0.0, float("inf")  # most kills then land inside a save
    small.fit()
    started = time.perf_counter()
    small.fit(checkpoint=f"{folder}-timing", draws=12)
    pause, kills, stands = (time.perf_counter() - started) / 10, 0, set()
    while True:
        call = {"checkpoint": folder, "seed": None, "draws": 12, "device": ["cpu"] * random.randint(1, 2)}
        child = multiprocessing.get_context("fork").Process(target=small.fit, kwargs=call)
        child.start()
        child.join(random.uniform(0, pause))
        child.kill()
        child.join()
        if child.exitcode >= 0:
            print(json.dumps({"status": child.exitcode, "kills": kills, "stands": len(stands)}))
            return
        kills, pause = kills + 1, pause * 1.05
        if index := checkpoint.read_index(Path(folder)):
            stands.add(str([(piece["stage"], piece["sweeps"]) for piece in index["pieces"]]))
