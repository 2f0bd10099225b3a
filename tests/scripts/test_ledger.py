import math

import pytest
from common.console import Target
from common.ledger import Ledger, Trial, run_trials


def trials(settings="default"):
    def score(first, second):
        return [{"difference": first - second}, {"other": 0.5, "difference": math.nan}]

    return [Trial({"seed": s, "settings": settings}, [{"y": 10 * s}, {"y": 1}], score) for s in range(3)]


def test_an_interrupted_run_resumes_and_fits_may_come_in_any_order(tmp_path):
    path, asked = tmp_path / "new" / "rows.csv", []

    def backwards(jobs):
        asked.append(len(jobs))
        for index in reversed(range(len(jobs))):
            if asked == [6] and index == 2:
                raise KeyboardInterrupt
            yield index, jobs[index]["y"]

    with pytest.raises(KeyboardInterrupt):
        run_trials(trials(), Ledger(path), backwards)
    for _ in range(2):
        rows = run_trials(trials(), Ledger(path), backwards)
        assert rows.difference.dropna().tolist() == [-1, 9, 19] and rows.other.sum() == 1.5
    assert asked == [6, 4]
    assert len(run_trials(trials("chains=2"), Ledger(path), backwards)) == 6
    assert asked == [6, 4, 6]


def test_a_trial_without_fits(tmp_path):
    trial = Trial({"method": "lasso"}, [], lambda: [{"value": 2}])
    assert run_trials([trial], Ledger(tmp_path / "rows.csv"), None).value.tolist() == [2]


def test_verdicts():
    verdicts = [Target("", value, least=0.8, most=0.97).verdict for value in (0.7, 0.8, 0.99, math.nan)]
    assert verdicts == ["MISSED", "met", "MISSED", "not measured"]
    assert Target("", 1).verdict == ""
    assert Target("", 1, below=1).verdict == "MISSED"
