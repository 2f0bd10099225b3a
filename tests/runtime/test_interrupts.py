import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from qdagx_torch.sampler.backends.numba.engine import NumbaEngine
from qdagx_torch.sampler.batch import Batch
from qdagx_torch.storage import checkpoint
from tests.runtime import small
from tests.runtime.small import contents, fit

pytestmark = pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")


@pytest.mark.slow
def test_the_draws_so_far_are_a_shorter_run(unbroken, monkeypatch):
    expected = contents(fit(draws=3))
    small.ctrl_c_when(monkeypatch, lambda batch: batch.draws == 3)
    with pytest.warns(UserWarning, match="3 of 6 draws, in 4 of 4 chains") as caught:
        stopped = fit()
    assert caught[0].filename == small.__file__
    assert contents(stopped) == expected
    assert contents(stopped.extend(3, progress=False)) == unbroken


def test_ctrl_c_inside_a_sweep_waits_for_the_step(unbroken, monkeypatch, tmp_path):
    advance = NumbaEngine.advance

    def interrupted(engine, first, heats, measure, keep):
        advance(engine, first, heats[:1], False)
        if engine.batch == 12 and first == 6:
            small.press_ctrl_c()
        advance(engine, first + 1, heats[1:], measure, keep)

    monkeypatch.setattr(NumbaEngine, "advance", interrupted)
    with pytest.warns(UserWarning, match="resumes from the checkpoint"):
        assert fit(checkpoint=tmp_path).settings["draws"] < 6
    assert contents(fit(checkpoint=tmp_path)) == unbroken


def test_without_draws_it_saves_and_raises(unbroken, monkeypatch, tmp_path):
    small.ctrl_c_when(monkeypatch, lambda batch: batch.sweeps == 2)
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path)
    scored, stands = small.watch_scoring(monkeypatch), []
    small.watch_steps(monkeypatch, lambda batch: stands.append(batch.sweeps))
    assert contents(fit(checkpoint=tmp_path)) == unbroken
    assert not scored and stands[0] == 3


def test_the_search_for_orders_is_abandoned_at_once(unbroken, monkeypatch, tmp_path, capsys):
    went_on = []
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        steps = small.watch_steps(patch)
        small.watch_scoring(patch, lambda: (small.press_ctrl_c(), went_on.append(True)))
        fit(checkpoint=tmp_path, progress=True)
    assert not went_on and not steps and "guide" in capsys.readouterr().err
    assert contents(fit(checkpoint=tmp_path)) == unbroken


def test_setting_up_is_abandoned_at_once(unbroken, monkeypatch, tmp_path):
    went_on = []
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Batch, "step", lambda batch: (small.press_ctrl_c(), went_on.append(True)))
        fit(checkpoint=tmp_path)
    scored = small.watch_scoring(monkeypatch)
    assert contents(fit(checkpoint=tmp_path)) == unbroken
    assert not went_on and not scored


def test_a_second_ctrl_c_saves_nothing_half_done(unbroken, monkeypatch, tmp_path, save_every_step):
    def twice(batch):
        if batch.draws == 3:
            batch._engine.state.residual.zero_()
            small.press_ctrl_c()
            small.press_ctrl_c()

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        small.watch_steps(patch, twice)
        fit(checkpoint=tmp_path)
    assert contents(fit(checkpoint=tmp_path)) == unbroken


@pytest.mark.slow
@pytest.mark.parametrize(("most", "chains"), [(6, 2), (2, 2)])
def test_in_pieces_the_finished_chains_come_back(most, chains, unbroken, monkeypatch, tmp_path):
    expected = contents(fit(chains=chains))
    small.limit_walkers(monkeypatch, most)
    small.ctrl_c_when(
        monkeypatch, lambda b: b._chains.start == 2 and 0.75 in b._settings.taus and b.draws == 2
    )
    with pytest.warns(UserWarning, match=f"6 of 6 draws, in {chains} of 4 chains"):
        assert contents(fit(checkpoint=tmp_path)) == expected
    assert contents(fit(checkpoint=tmp_path)) == unbroken


def test_in_the_first_piece_its_chains_come_back(monkeypatch):
    expected = contents(fit(chains=2, draws=2))
    small.limit_walkers(monkeypatch, 6)
    small.ctrl_c_when(monkeypatch, lambda batch: batch.draws == 2)
    with pytest.warns(UserWarning, match="Interrupted"):
        assert contents(fit()) == expected


@pytest.mark.slow
@pytest.mark.parametrize("chains", [4, 1])
def test_devices_stop_at_the_same_sweep(chains, monkeypatch):
    expected = contents(fit(chains=chains, draws=30))
    monkeypatch.setattr("qdagx_torch.runtime.machine._CATCH_UP_SECONDS", 600)
    small.ctrl_c_when(monkeypatch, lambda batch: batch.draws == 2)
    with pytest.warns(UserWarning, match=f"in {chains} of {chains} chains"):
        stopped = fit(chains=chains, draws=30, device=["cpu", "cpu"])
    assert contents(stopped.extend(30 - stopped.settings["draws"], progress=False)) == expected


def test_an_extension_can_be_interrupted(monkeypatch):
    expected, short = contents(fit(draws=4)), fit(draws=1)
    small.ctrl_c_when(monkeypatch, lambda batch: batch.draws == 4)
    with pytest.warns(UserWarning, match="4 of 10 draws"):
        assert contents(short.extend(9, progress=False)) == expected


def test_an_extension_in_pieces_returns_its_first_chains(monkeypatch):
    expected, short = contents(fit(chains=2)), fit(draws=1)
    small.limit_walkers(monkeypatch, 6)
    small.ctrl_c_when(monkeypatch, lambda batch: batch._chains.start == 2)
    with pytest.warns(UserWarning, match="in 2 of 4 chains"):
        assert contents(short.extend(5, progress=False)) == expected


def test_a_programs_own_handler_stays(unbroken, monkeypatch):
    heard = []
    signal.signal(signal.SIGINT, lambda *arguments: heard.append(True))
    small.ctrl_c_when(monkeypatch, lambda batch: batch.draws == 2)
    try:
        assert contents(fit()) == unbroken
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    assert heard


def test_a_fit_runs_off_the_main_thread(unbroken):
    with ThreadPoolExecutor(1) as pool:
        assert contents(pool.submit(fit).result()) == unbroken


@pytest.mark.parametrize("when", ["joining", "diagnostics"])
def test_after_the_last_draw_the_fit_comes_back_without_diagnostics(when, unbroken, monkeypatch):
    went_on = []
    if when == "joining":
        small.ctrl_c_when(monkeypatch, lambda batch: batch.done)
    monkeypatch.setattr(
        "qdagx_torch._fit.warn_if_unreliable", lambda fitted: (small.press_ctrl_c(), went_on.append(True))
    )
    with pytest.warns(UserWarning, match="has all its draws"):
        assert contents(fit()) == unbroken
    assert not went_on


def test_ctrl_c_during_a_save_does_not_wait_for_another(unbroken, monkeypatch, tmp_path, save_every_step):
    written, write = [], checkpoint.write_piece

    def interrupted(stream, saved):
        write(stream, saved)
        written.append(saved.levels.loss.shape[2])
        if written[-1] == 2 and written.count(2) == 1:
            small.press_ctrl_c()

    monkeypatch.setattr(checkpoint, "write_piece", interrupted)
    with pytest.warns(UserWarning, match="2 of 6 draws"):
        fit(checkpoint=tmp_path)
    assert written.count(2) == 1 and contents(fit(checkpoint=tmp_path)) == unbroken
