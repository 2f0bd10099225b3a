"""Put the reference's draws into chains, and read them back. Only this file knows the state's layout."""

import numpy as np
import torch

from qdagx_torch.sampler.backends import engine_class
from qdagx_torch.sampler.layout import empty_state
from qdagx_torch.sampler.snapshot import STORED_TERMS, restore, stored_sizes, take_snapshot
from qdagx_torch.sampler.state import (
    ETA,
    GLOBAL_SCALE,
    LOCAL_SCALE,
    MEAN,
    THRESHOLD,
    VECTOR,
    XI,
)
from tests.sampler.exactness.reference import Child, acyclic, graphs_of

_CPU = torch.device("cpu")


class _Batch:
    def __init__(self, case, count, backend, dtype, rng, y=None):
        self.case, self.reference, self.problem, self.count = case, case.reference, case.problem(y), count
        self.settings = case.settings(count, backend, dtype, seed=int(rng.integers(2**62)))
        self.engine_type, self.sweeps = engine_class(backend), 0
        self.state = self._empty(count)
        self.stored = stored_sizes(self.state)

    def _empty(self, count):
        arcs, tile = self.reference.arcs_of(count), self.engine_type.tile(self.case.n)
        return empty_state(self.problem, self.settings, range(count), arcs, tile, self.reference.offset)

    def _places(self, h):
        """{field: (where it lies in a block, the unit that it is held in)}"""
        terms, unit = self.reference.terms[h], self.reference.global_scales[h]
        records = STORED_TERMS + self.stored.term * np.arange(len(terms))
        xi = [at + XI + k for at, term in zip(records, terms, strict=True) for k in range(term.width)]
        return {
            "mean": (MEAN, 1),
            "threshold": (THRESHOLD, 1),
            "global_scale": (GLOBAL_SCALE + np.arange(2), unit),
            "local_scale": (records + LOCAL_SCALE, 1),
            "eta": (records + ETA, unit),
            "xi": (np.array(xi, int), 1),
        }

    def _blocks(self):
        """(chains, child, parent, the longest block), all 0."""
        return np.zeros((self.count, self.case.p, self.case.p, self.stored.intercept))

    def _live(self, on):
        return on != 0 if self.reference.collapsed else np.broadcast_to(self.reference.allowed.T, on.shape)

    def _restore(self, sample, y):
        blocks, own = self._blocks(), np.arange(self.case.p)
        for h, child in enumerate(sample):
            for name, (places, unit) in self._places(h).items():
                blocks[:, h][..., places] = getattr(child, name) / unit
        on = graphs_of(sample).transpose(0, 2, 1)
        snapshot = {
            "on": on,
            "scale": np.stack([child.scale for child in sample], axis=1),
            "residual": self._residuals(sample, y),
            "intercepts": blocks[:, own, own],
        }
        snapshot = {name: values[:, None] for name, values in snapshot.items()}
        restore(self.state, snapshot | {"blocks": blocks[self._live(on)][:, : self.stored.block]})

    def _residuals(self, sample, y):
        return np.stack([self.reference.residual(h, child, y) for h, child in enumerate(sample)], axis=1)

    def _snapshot(self):
        return take_snapshot(self.state, self.count, self.sweeps)

    def sample(self):
        snapshot, blocks, own = self._snapshot(), self._blocks(), np.arange(self.case.p)
        on, scale = (snapshot[name][:, 0] for name in ("on", "scale"))
        # The statistics pool the chains, so they would not see two chains swap their orders.
        assert acyclic((on.transpose(0, 2, 1) != 0) | self.reference.arcs_of(self.count)).all()
        blocks[..., : self.stored.block][self._live(on)] = snapshot["blocks"]
        blocks[:, own, own] = snapshot["intercepts"][:, 0]
        return [
            Child(
                on=on[:, h] != 0,
                scale=scale[:, h].astype(float),
                **{name: blocks[:, h][..., at] * unit for name, (at, unit) in self._places(h).items()},
            )
            for h in own
        ]


class Chains(_Batch):
    """Chains that share their data. Without a `start` they begin as a fit's do, with no edge."""

    def __init__(self, case, count, backend, dtype, rng, start=None, y=None):
        super().__init__(case, count, backend, dtype, rng, y)
        if start is not None:
            self._restore(start, case.y if y is None else y)
        self.engine = self.engine_type(self.state, _CPU)
        self.state = self.engine.state

    def run(self, heats):
        self.engine.advance(self.sweeps, heats, measure=False)
        self.sweeps += len(heats)
        return self

    def residuals(self):
        """(chains, p, n): those that the sampler has cached, and those that its parameters imply."""
        return self._snapshot()["residual"][:, 0], self._residuals(self.sample(), self.case.y)


class Replicates(_Batch):
    """Chains with data of their own, which change between runs.

    The chains of an engine share y, so each gets a numba engine on its slice of one state.
    """

    def __init__(self, case, start, rng):
        super().__init__(case, len(start[0].scale), "numba", "float64", rng)
        self._restore(start, case.y)
        single = self._empty(1)
        split = ("on", "residual", "scale", "loss", "tallies", "keys", "arcs", "swap_pairs")
        arrays = {name: getattr(self.state, name).reshape(self.count, -1) for name in split}
        arrays["parameters"] = self.state.parameters[:-VECTOR].reshape(self.count, -1)
        for name in ("responses", "gram", "similarity"):
            arrays[name] = np.tile(getattr(single, name), (self.count, 1))
        self.engines = [
            self.engine_type(single._replace(**{name: rows[k] for name, rows in arrays.items()}), _CPU)
            for k in range(self.count)
        ]

    def run(self, sample, y, sweeps):
        """Give each chain its row of y (chains, p, n). `sample` is where the chains are."""
        p, padding = self.case.p, ((0, 0), (0, 0), (0, self.state.padded - self.case.n))
        responses = np.concatenate([y, np.ones_like(y[:, :1])], axis=1)
        gram = responses @ responses.transpose(0, 2, 1)
        lengths = np.linalg.norm(y, axis=2, keepdims=True)
        arrays = {
            "responses": np.pad(responses, padding),
            "residual": np.pad(self._residuals(sample, y), padding),
            "gram": gram,
            "similarity": np.abs(gram[:, :p, :p]) / (lengths * lengths.transpose(0, 2, 1)) * (1 - np.eye(p)),
        }
        for k, engine in enumerate(self.engines):
            for name, values in arrays.items():
                getattr(engine.state, name).numpy()[:] = values[k].ravel()
            engine.advance(self.sweeps, [1.0] * sweeps, measure=False)
        self.sweeps += sweeps
        return self
