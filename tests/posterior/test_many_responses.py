"""No answer about the graph holds a matrix for each individual, draw or chain."""

import tracemalloc

import qdagx_torch as qd
from tests.posterior.handmade import make_result, random_tables, with_orders


def test_memory_stays_below_one_matrix_for_each_chain():
    (y, _), chains, p = random_tables(100, 120), 100, 120
    result = make_result(y, None, lambda *_: {("y0", "y1"): 0.5}, chains=chains, draws=1)
    fit = qd.Fit(with_orders(result, {}))
    tracemalloc.start()
    try:
        sizes = [len(call()) for call in (fit.edges, fit.directions, fit.diagnostics, fit.predict)]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sizes == [1] * 4 and peak < 8 * chains * p * p / 2
