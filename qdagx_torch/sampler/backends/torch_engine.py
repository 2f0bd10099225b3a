"""The torch backend: `moves` run as they are written, with a lane for each (level, chain, child)."""

from collections.abc import Sequence

import torch

from ..moves.edge import begin_sweep
from ..moves.sweep import child_stages, finish, run_reversals, run_stages
from . import Engine


class TorchEngine(Engine):
    @torch.inference_mode()
    def advance(self, first: int, heats: Sequence[float], measure: bool, keep: bool = False) -> None:
        s = self.state
        chains = torch.arange(self.batch, device=s.zero.device).unsqueeze(1)
        nodes = torch.arange(s.nodes, device=s.zero.device).unsqueeze(1)
        owners, children = nodes // s.p, nodes % s.p
        for sweep, heat in enumerate(heats, first):
            run_stages(s, begin_sweep(s, owners, sweep, heat), children, 1, 0, child_stages(s))
            run_reversals(s, begin_sweep(s, chains, sweep, heat))
        if measure:
            finish(s, owners, children, first + len(heats), keep)


ENGINE = TorchEngine
