"""`plots.individual`."""

import numpy as np
import pandas as pd
import pytest

import qdagx_torch as qd
from qdagx_torch import plots
from tests.options import quick

pytestmark = pytest.mark.usefixtures("closing")
pytest.importorskip("matplotlib").use("Agg")


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    on, (a, *noise) = rng.integers(2, size=400), rng.normal(size=(3, 400))
    y = pd.DataFrame({"a": a, "b": 1.5 * on * a + 0.5 * noise[0], "c": a + 0.5 * noise[1]})
    return quick.fit(y, pd.DataFrame({"on": on}), order=list(y))


def drawn(fit, on, **row):
    y, x = pd.DataFrame({"a": 0.0, "b": 0.0, "c": 0.0} | row, ["her"]), pd.DataFrame({"on": on}, ["her"])
    ax = plots.individual(fit, "her", y=y, x=x)
    return ax, {text.get_text() for text in ax.get_legend().get_texts()}


def test_it_marks_the_edges_that_differ_and_the_root_cause_alone(fit):
    ax, legend = drawn(fit, 1, a=-5.0, b=-7.5, c=-5.0)
    assert ax.get_title() == "her against the cohort, τ = 0.5\n1 root cause; 1 edge shown to differ"
    assert {"stronger here", "no difference shown", "root cause, too low"} <= legend
    (marked,) = (
        own
        for own in ax.collections
        if own.get_sizes().max() == max(c.get_sizes().max() for c in ax.collections)
    )
    assert np.allclose(marked.get_offsets(), [next(text.xy for text in ax.texts if text.get_text() == "a")])
    ax, legend = drawn(fit, 0, c=np.nan)
    assert "no root cause" in ax.get_title() and {"absent here", "missing, set or earlier"} <= legend


def test_it_takes_a_fitted_individual_and_a_part_of_the_graph(fit):
    ax = plots.individual(fit, 7, nodes=["a", "c"])
    assert ax.get_title().startswith("Individual 7") and {text.get_text() for text in ax.texts} == {"a", "c"}
    for who, message in (([1, 2], "one individual, not 2"), ("nobody", "individual names 'nobody'")):
        with pytest.raises(qd.InputError, match=message):
            plots.individual(fit, who)
