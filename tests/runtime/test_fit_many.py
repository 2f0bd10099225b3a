import signal

import pytest

import qdagx_torch as qd
from tests.runtime import small
from tests.runtime.small import CALL, contents, fit

pytestmark = pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")


def test_each_job_gives_what_fit_gives(unbroken, capsys):
    with pytest.warns(qd.ConvergenceWarning):
        fits = dict(qd.fit_many([CALL | {"chains": 1, "device": ["cpu", "cpu"]}, CALL]))
    shown = capsys.readouterr().err
    assert shown.count("100%") == 1 and "100%" in shown.splitlines()[-1]
    assert contents(fits[0]) == contents(fit(chains=1)) and contents(fits[1]) == unbroken


def test_no_jobs_give_nothing():
    assert list(qd.fit_many([])) == []


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (CALL | {"chains": 0}, "chains=0"),
        (CALL | {"chians": 2}, "chians"),
        (CALL | {"draws": 10**12}, "memory"),
        (CALL | {"cluster": "127.0.0.1:1"}, "fit_many itself"),
        ({}, "'y'"),
        (small.DATA.y, "must be a dict"),
    ],
)
def test_a_bad_job_is_named_before_any_sampling(job, message, monkeypatch):
    steps = small.watch_steps(monkeypatch)
    with pytest.raises(qd.InputError, match=rf"jobs\[1\].*{message}"):
        qd.fit_many([CALL, job])
    assert not steps


def test_one_dict_is_not_a_list_of_jobs():
    with pytest.raises(qd.InputError, match="list of dicts"):
        qd.fit_many(CALL)


def test_checkpoints_are_checked_before_any_sampling(tmp_path):
    job = CALL | {"checkpoint": tmp_path}
    with pytest.raises(qd.InputError, match="share a checkpoint"):
        qd.fit_many([job, job | {"checkpoint": tmp_path / "sub" / ".."}])
    qd.fit(**job)
    with pytest.raises(qd.InputError, match=r"jobs\[1\].*another run"):
        qd.fit_many([CALL, job | {"seed": 0}])


def test_ctrl_c_yields_no_short_fit_and_saves(unbroken, monkeypatch, tmp_path):
    jobs = [CALL | {"chains": 1}, CALL | {"checkpoint": tmp_path}]
    steps = small.ctrl_c_when(monkeypatch, lambda batch: len(batch._chains) == 4 and batch.draws == 3)
    fits = qd.fit_many(jobs, progress=False)
    assert next(fits)[0] == 0
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    with pytest.raises(KeyboardInterrupt):
        next(fits)
    steps.clear()
    assert contents(qd.fit(**jobs[1])) == unbroken
    assert 3 <= len(steps) <= 6
