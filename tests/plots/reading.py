"""What a figure shows, read back from its artists."""

import itertools

import pytest

from qdagx_torch.plots.style import SIGN_COLOURS
from tests.plots.examples import NAMES

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("Agg")
plt = pytest.importorskip("matplotlib.pyplot")


def places(ax):
    return [tuple(text.xy) for text in ax.texts]


def arrows(ax, labels=NAMES, colours=SIGN_COLOURS):
    """{(parent, child): (sign, dashed)}, read back from the lines drawn."""
    at = dict(zip(places(ax), labels, strict=True))
    signs = {colour.lower(): name for name, colour in colours.items()}
    return {
        tuple(at[tuple(end)] for end in line._posA_posB): (
            signs[matplotlib.colors.to_hex(line.get_edgecolor())],
            line.get_linestyle() != "-",
        )
        for line in ax.patches
        if line.get_linewidth()
    }


def heads(ax, labels=NAMES):
    at = dict(zip(places(ax), labels, strict=True))
    return {
        tuple(at[tuple(end)] for end in head._posA_posB) for head in ax.patches if not head.get_linewidth()
    }


def areas(ax):
    return dict(zip(NAMES, ax.collections[0].get_sizes(), strict=True))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def assert_tidy(figure):
    """No text overlaps another, or leaves the figure."""
    figure.draw_without_rendering()
    texts = []
    for ax in (axes for own in figure.axes for axes in (own, *own.child_axes)):
        texts += [ax.title, *ax.texts, *(ax.get_legend().get_texts() if ax.get_legend() else [])]
        for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=False)
            texts += [axis.label, *(label for place, label in ticks if low <= place <= high)]
    boxes = [(text.get_window_extent().padded(-1), text.get_text()) for text in texts if text.get_text()]
    assert not [text for box, text in boxes if figure.bbox.count_contains(box.corners()) < 4]
    assert not [(a, b) for (one, a), (other, b) in itertools.combinations(boxes, 2) if one.overlaps(other)]
