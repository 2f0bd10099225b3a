"""A checkout that is not installed, on a machine that has only the usual numerical packages."""

import pytest

import qdagx_torch as qd
from qdagx_torch._version import VERSION
from tests.cli.test_start_up import python
from tests.posterior.format_fixture import FOLDER

ABSENT = [
    *("h5py", "h5netcdf", "platformdirs", "xopen", "chardet", "clevercsv"),
    *("matplotlib", "openpyxl", "anndata", "arviz", "sklearn", "ray"),
]
BARE = """
import importlib.metadata as metadata, runpy, sys
sys.modules.update(dict.fromkeys({absent}))
discover = metadata.Distribution.discover
metadata.Distribution.discover = lambda **options: (
    found for found in discover(**options) if "qdagx" not in found.name
)
"""
COMMAND = "runpy.run_module('qdagx_torch', run_name='__main__')"


def bare(code, *words, absent=ABSENT):
    return python(BARE.format(absent=absent) + code, *map(str, words))


def test_the_command_starts():
    run = bare(COMMAND, "--version")
    assert (run.returncode, run.stdout) == (0, f"qdagx {VERSION}\n")


@pytest.mark.slow
def test_a_fit_runs_and_resumes_and_only_its_file_needs_more(tmp_path):
    code = """if True:
        import qdagx_torch as qd
        data = qd.simulate(60, 3, 1, seed=0)
        for draws in (2, 4):
            fit = qd.fit(data.y, data.x, taus=0.5, chains=2, warmup=2, draws=draws, checkpoint=sys.argv[1])
        print(fit.prevalence().shape)
        for call in (lambda: fit.save(sys.argv[1] + "/fit.nc"), lambda: qd.load(sys.argv[2])):
            try:
                call()
            except ImportError as error:
                print(error)
    """
    run = bare(code, tmp_path, FOLDER / "format4.nc")
    assert run.returncode == 0, run.stderr
    shape, saving, loading = run.stdout.splitlines()
    assert shape == "(1, 3, 3)" and not list(tmp_path.glob("*fit*"))
    assert saving.startswith("Saving a fit needs h5py") and loading.startswith("Loading a fit needs h5py")


@pytest.mark.slow
def test_loading_needs_no_h5netcdf():
    code = "import qdagx_torch as qd; print(qd.load(sys.argv[1]).order())"
    run = bare(code, FOLDER / "format4.nc", absent=["h5netcdf"])
    assert run.stdout.strip() == str(qd.load(FOLDER / "format4.nc").order())


@pytest.mark.parametrize("library", ["h5py", "h5netcdf"])
def test_the_command_refuses_before_a_run_that_it_could_not_save(library, tmp_path):
    run = bare(COMMAND, "demo", "--out", tmp_path / "out", absent=[library])
    assert run.returncode == 2 and run.stderr.endswith(f"Run: pip install {library}\n")
    assert not list(tmp_path.iterdir())
