"""The spillover example, on fewer days and chains."""

import re
import runpy
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")
def test_a_crash_spills_over_where_the_simulation_has_it(monkeypatch, capsys):
    script = str(Path(__file__).parents[2] / "scripts" / "spillover.py")
    monkeypatch.setattr("sys.argv", [script, "--days", "800", "--chains", "4"])
    runpy.run_path(script, run_name="__main__")
    printed = capsys.readouterr().out

    def numbers(start):
        row = re.search(rf"^{start}((?: +[-.\d]+)+)(?: +False)?$", printed, re.M)  # no arrow is open
        return [float(value) for value in row[1].split()]

    assert numbers(r"builder +calm.*\n +stressed")[2] < -0.5  # through the insurer
    assert numbers("broker +calm")[2] < 0  # by its spread alone
    for start in ("builder +calm", "utility +calm"):
        _, lower, upper = numbers(start)
        assert lower <= 0 <= upper
    assert numbers("calm")[0] < numbers("calm")[1] < numbers("stressed")[1]  # the values at risk
