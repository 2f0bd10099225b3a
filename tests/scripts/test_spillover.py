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
    _, _, delta, impulse, risk = capsys.readouterr().out.split("\n\n")

    def numbers(table, name):
        return [float(value) for value in re.search(rf"^{name}(.*)$", table, re.M)[1].split()]

    calm, stressed = numbers(delta, "insurer")
    assert stressed < calm - 1 and numbers(delta, "broker")[0] < -1  # the broker by its spread
    assert (
        numbers(delta, "utility")[0] < -0.1 and abs(numbers(impulse, "utility")[0]) < 0.05
    )  # by the market alone
    today, tomorrow, later = numbers(impulse, "builder")
    assert tomorrow < -0.5 and abs(today) < 0.1 and abs(later) < 0.1  # through the insurer
    assert numbers(risk, "crash")[-1] > numbers(risk, "spared")[-1]
