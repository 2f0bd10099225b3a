import numpy as np
import pytest

from qdagx_torch import InputError
from qdagx_torch.study import metrics


def test_average_precision_by_hand():
    # The true entries come first, and in a tie for places two to four.
    assert metrics.average_precision([1, 0, -2, 0, 0], [0.9, 0.5, 0.5, 0.5, 0.1]) == (1 + 2 / 4) / 2
    assert metrics.average_precision([[1, 0], [0, 0]], np.zeros((2, 2))) == 1 / 4


def test_average_precision_matches_scikit_learn_across_chunks(monkeypatch):
    reference = pytest.importorskip("sklearn.metrics").average_precision_score
    monkeypatch.setattr(metrics, "_CHUNK", 37)
    rng = np.random.default_rng(0)
    truth = rng.random((10, 6, 6)) < 0.2
    score = np.round(truth + 2 * rng.random(truth.shape), 1)
    assert metrics.average_precision(truth, score) == pytest.approx(reference(truth.ravel(), score.ravel()))


@pytest.mark.parametrize(
    ("truth", "score", "word"), [([1, 0], [1], "shape"), ([0], [1], "nonzero"), ([1, 0], [1, np.nan], "NaN")]
)
def test_average_precision_refuses(truth, score, word):
    with pytest.raises(InputError, match=word):
        metrics.average_precision(truth, score)


def test_f1_counts_an_undirected_edge_as_half():
    truth = np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0]])
    found = np.array([[0, 0.5, 1], [0.5, 0, 1], [0, 0, 0]])
    assert metrics.f1_score(truth, found) == 2 * 1.5 / (2 + 3)
    assert metrics.skeleton_f1_score(truth, found) == 2 * 2 / (2 + 3)
    assert metrics.f1_score(truth, truth.T) == metrics.f1_score(truth, 0 * truth) == 0
