"""The torch backend: `moves` run as they are written, with a lane for each (level, chain, child)."""

from collections.abc import Sequence

import torch

from ..moves.edge import begin_sweep, visit
from ..moves.reversal import consider_reversal
from ..moves.steps import REBUILD_EVERY, rebuild, update_child, update_edge
from .engine import Engine


class TorchEngine(Engine):
    @torch.no_grad()
    def advance(self, first: int, heats: Sequence[float], measure: bool) -> None:
        s = self.state
        chains = torch.arange(self.batch, device=s.zero.device).unsqueeze(1)
        nodes = torch.arange(self.batch * s.p, device=s.zero.device).unsqueeze(1)
        owners, children = nodes // s.p, nodes % s.p

        for sweep, heat in enumerate(heats, first):
            lanes = begin_sweep(s, owners, sweep, heat)
            if sweep % REBUILD_EVERY == 0:
                rebuild(s, lanes, children)
            update_child(s, lanes, children)
            for step in range(s.p):
                update_edge(s, lanes, visit(s, lanes, step), children)
            if self.reverses:
                lanes = begin_sweep(s, chains, sweep, heat)
                for step in range(s.p):
                    consider_reversal(s, lanes, step)
        if measure:
            rebuild(s, begin_sweep(s, owners, 0, 1.0), children)


ENGINE = TorchEngine
