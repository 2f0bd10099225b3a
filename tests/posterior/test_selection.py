"""Selected edges, of everyone and of each individual."""

import numpy as np
import pytest

import qdagx_torch as qd
from qdagx_torch.posterior.selection import selected
from tests.posterior.handmade import make_result, random_tables

Y, X = random_tables(n=60)
HIGH = (X["x0"] > 0).to_numpy()


def pairs(table):
    return list(zip(table["parent"], table["child"], strict=True))


@pytest.mark.parametrize(
    ("probability", "fdr", "expected"),
    [
        ([0.7, 1, 0.6, 1], 0.1, [1, 1, 0, 1]),  # 0.3 / 3, then 0.7 / 4
        ([1, 0.8, 0.8, 0.8], 0.1, [1, 0, 0, 0]),  # a tie goes in whole or not at all
        ([1] * 20 + [0.05], 0.1, [1] * 20 + [0]),  # there is room for it, but it is surely false
        ([0.05, 0.9], 1, [1, 1]),
        ([0.85], 0.1, [0]),
        ([], 0.1, []),
    ],
)
def test_bayesian_fdr(probability, fdr, expected):
    assert selected(np.array(probability, dtype=float), fdr).tolist() == list(map(bool, expected))


def test_a_pair_appears_once_in_its_likelier_direction():
    def draw(level, chain, draw):
        graph = {("y1", "y0") if chain < 12 else ("y0", "y1"): 0.5, ("y2", "y3"): -0.4}
        return graph | ({("y3", "y4"): 0.3} if draw == 0 else {})

    fit = qd.Fit(make_result(Y, None, draw, chains=16))
    table = fit.edges().set_index(["parent", "child"])
    assert table.index.tolist() == [("y1", "y0"), ("y2", "y3")]
    columns = ["probability", "direction_probability", "prevalence", "strength"]
    np.testing.assert_allclose(table[columns], [[1, 0.75, 1, 0.5], [1, 1, 1, -0.4]])
    assert table["direction_open"].tolist() == [True, False]
    np.testing.assert_allclose(table["direction_low"], [0.5050, 0.8064], atol=1e-4)  # Wilson, 12 and 16 of 16
    assert fit.edges(fdr=1)["q_value"].tolist() == [0, 0, 0.25]


@pytest.mark.parametrize(
    ("chains", "order", "is_open"), [(2, None, True), (4, None, False), (1, list(Y), False)]
)
def test_few_chains_cannot_settle_a_direction_unless_it_was_given(chains, order, is_open):
    fit = qd.Fit(make_result(Y, None, lambda *_: {("y0", "y1"): 1.0}, chains=chains, draws=30, order=order))
    assert fit.edges()["direction_open"].item() == is_open


def test_no_edges_give_empty_tables_with_their_columns():
    fit = qd.Fit(make_result(Y, X, lambda *_: {}))
    for table in (
        fit.edges(),
        fit.individual_edges(),
        fit.covariate_effects(),
        fit.compare_groups(HIGH, ~HIGH),
    ):
        assert table.empty
        assert {"tau", "parent", "child", "probability"} <= set(table)
    assert list(fit.graph(0.5, "id0")) == list(Y)


def test_individual_edges():
    x = X[["x0"]].assign(x0=HIGH * 1.0)

    def draw(level, chain, draw):
        return {("y0", "y1"): 0.8 * HIGH, ("y3", "y2") if chain else ("y2", "y3"): 0.5} | (
            {("y0", "y4"): 1.0} if draw else {}
        )

    fit = qd.Fit(make_result(Y, x, draw, chains=4))
    table = fit.individual_edges()
    # A pair of probability 0.75 fits under the rate beside two sure ones, but not beside one.
    for person, high in zip(Y.index, HIGH, strict=True):
        expected = {("y3", "y2"), ("y0", "y1"), ("y0", "y4")} if high else {("y3", "y2")}
        assert set(pairs(table[table["individual"] == person])) == expected
    turned = table.loc[table["parent"] == "y3", ["probability", "direction_probability", "strength"]]
    np.testing.assert_allclose(turned, np.tile([1, 0.75, 0.5], (60, 1)))
