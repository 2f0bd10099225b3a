"""The edge weights, which the reference takes from the package on trust."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

from qdagx_torch import Model
from qdagx_torch.model.design import fit_design
from qdagx_torch.model.prior import _SIMULATIONS
from qdagx_torch.model.problem import Problem
from tests.sampler.exactness.reference import Reference
from tests.sampler.exactness.scores import LIMIT


@pytest.mark.parametrize("collapsed", [True, False])
@pytest.mark.parametrize(
    ("n", "q", "edge_odds"), [(20, 0, 0.5), (100, 2, "auto"), (300, 6, 0.05), (100, 30, 0.1), (1200, 1, 3.0)]
)
def test_an_edge_has_the_prior_odds_that_were_asked_for(n, q, edge_odds, collapsed):
    rng, model, p, draws = np.random.default_rng(n + q), Model(edge_odds=edge_odds), 8, 6000
    x = pd.DataFrame(rng.standard_normal((n, q)))
    design = fit_design(rng.standard_normal((n, p)), x, [range(q)] * p, (), model)

    def chance_on(log_weights, collapsed):
        graph = np.zeros((p, p), bool)
        reference = Reference(
            model, design, x, 0.5, graph[None], ~graph, log_weights, np.zeros((p, p)), collapsed
        )
        return reference.draw_edges(1, 0, draws, rng)[0].mean()

    found = chance_on(
        Problem(SimpleNamespace(x=x), model, design, None, None).edge_log_weights(collapsed), collapsed
    )
    # The weights come from a simulation too, of the chance that an edge without a price is on.
    free = chance_on(np.zeros(p), False)
    calibration = ((1 - free) / free if collapsed else 1 / (free * (1 - free))) / _SIMULATIONS
    error = np.sqrt(calibration + 1 / (draws * found * (1 - found)))
    assert logit(found) == pytest.approx(
        np.log(2 / p if edge_odds == "auto" else edge_odds), abs=LIMIT * error
    )
