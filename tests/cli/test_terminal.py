from qdagx_torch._cli.terminal import show_fit
from tests.plots.examples import A, B, planted_fit


def test_only_the_edge_that_a_test_shows_to_vary_is_marked(capsys):
    show_fit(planted_fit(), 0.1)
    (marked,) = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines() if " yes" in line]
    assert marked.startswith(f"{A} -> {B} ")
