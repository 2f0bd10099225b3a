import sys

import pytest

from qdagx_torch.runtime import progress


def run():
    with progress.meter(total=1000, shown=True, mininterval=0, miniters=1) as bar:
        for stage, steps in (("guide", 250), ("levels", 750)):
            bar.set_description(stage)
            for _ in range(steps):
                bar.update()


@pytest.mark.parametrize(
    ("quiet", "percents"), [(1e9, [0, 25, 100]), (0, [0, 10, 20, 25, *range(30, 101, 10)])]
)
def test_a_log_gets_a_few_plain_lines(quiet, percents, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet)
    run()
    log = capsys.readouterr().err
    assert [line.split("%")[0] for line in log.split("\n")[:-1]] == [
        f"{'guide' if percent < 25 else 'levels'}: {percent}" for percent in percents
    ]
    assert log.replace("\n", "").isprintable()


def test_a_terminal_gets_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run()
    assert "\rlevels: 100%|" in capsys.readouterr().err
