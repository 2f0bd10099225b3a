"""A small fit, and ways to compare, watch and interrupt runs."""

import hashlib
import os
import signal
import subprocess
import sys
import threading
import warnings
from dataclasses import asdict
from pathlib import Path

import numpy as np

import qdagx_torch as qd
from qdagx_torch.runtime import machine
from qdagx_torch.sampler.batch import Batch
from qdagx_torch.storage.orders import orders_arrays

ROOT = Path(__file__).parents[2]
DATA = qd.simulate(60, 4, 1, seed=3)
CALL = {
    **{"y": DATA.y, "x": DATA.x, "taus": (0.25, 0.5, 0.75), "chains": 4, "seed": 11},
    **{"warmup": 2, "draws": 6, "thin": 2, "device": "cpu", "progress": False},
}


def fit(**changes):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qd.ConvergenceWarning)
        return qd.fit(**CALL | changes)


def contents(fitted):
    """Everything that a run made, as {name: (dtype, shape, digest)}, so that a failure names the array."""

    def walk(name, value):
        if isinstance(value, np.ndarray):
            yield name, (value.dtype.name, value.shape, hashlib.sha256(value.tobytes()).hexdigest())
        elif np.isscalar(value):
            yield name, value
        elif value is not None:
            items = (
                enumerate(value) if isinstance(value, tuple) else getattr(value, "__dict__", value).items()
            )
            for key, part in items:
                yield from walk(f"{name}/{key}", part)

    result = fitted._result
    made = {name: getattr(result, name) for name in ("levels", "guide", "arcs", "state")}
    if orders := result.orders:  # a set's row in the table depends on the other chains' sets
        made["orders"] = orders_arrays(orders) | {"sets": None, "losses": orders.losses[orders.visits]}
        made["orders"] |= {name: orders.sets[getattr(orders, name)] for name in ("starts", "visits")}
    return dict(walk("", made)) | {"settings": asdict(result.settings)}


def watch_steps(monkeypatch, after=None):
    """The (chains, levels) of each step that is taken. `after(batch)` runs at the end of each."""
    steps, step, begin = [], Batch.step, Batch.__init__

    def labelled(batch, problem, settings, *rest):
        batch._settings = settings
        begin(batch, problem, settings, *rest)

    def watched(batch):
        steps.append((batch._chains, batch._settings.taus))
        step(batch)
        if after:
            after(batch)

    monkeypatch.setattr(Batch, "__init__", labelled)
    monkeypatch.setattr(Batch, "step", watched)
    return steps


def watch_scoring(monkeypatch, during=None):
    """The arguments of each search for orders. `during()` runs at each report of progress."""
    calls, find = [], machine.find_orders

    def watched(*arguments, tick, **options):
        calls.append(options)
        return find(*arguments, tick=lambda share: (tick(share), during and during()), **options)

    monkeypatch.setattr(machine, "find_orders", watched)
    return calls


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


def ctrl_c_when(monkeypatch, condition):
    """Once, inside the first step after which `condition(batch)` holds."""
    once = threading.Lock()
    return watch_steps(monkeypatch, lambda batch: condition(batch) and once.acquire(False) and press_ctrl_c())


def limit_walkers(monkeypatch, count):
    monkeypatch.setattr("qdagx_torch.runtime.machine.most_walkers", lambda *arguments, **options: count)


def python(code, *arguments, **environment):
    """What a fresh process prints."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
