"""The cache of compiled code: what renews it, and what it survives."""

import importlib.util
import sys

import numba
import pytest

from qdagx_torch._jit import source_digest
from qdagx_torch.sampler import state, streams
from qdagx_torch.sampler.backends.numba import engine as numba_engine
from qdagx_torch.sampler.moves import births, sweep

SOURCE = """
from qdagx_torch._jit import cached_jit

STEP = 1

@cached_jit
def after(number):
    return number + STEP
"""


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports a small kernel anew, and gives its answer and whether that came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernel.py").write_text(SOURCE)

    def run(folder=tmp_path, **constants):
        spec = importlib.util.spec_from_file_location("kernel", folder / "kernel.py")
        monkeypatch.setitem(sys.modules, "kernel", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        vars(module).update(constants)
        return module.after(1), bool(module.after.stats.cache_hits)

    return run


@pytest.mark.skipif("sys.platform != 'linux'", reason="moves the cache by XDG_CACHE_HOME")
def test_each_copy_of_the_source_has_a_place_in_the_users_cache(fresh, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    (other := tmp_path / "other").mkdir()
    (other / "kernel.py").write_text(SOURCE.replace("STEP = 1", "STEP = 5"))
    assert [fresh(), fresh(other), fresh(), fresh(other)] == [(2, False), (6, False), (2, True), (6, True)]
    assert [path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("*.nb?")] == ["home", "home"]


def test_without_a_folder_to_write_to_nothing_is_kept(fresh, tmp_path, monkeypatch):
    (tmp_path / "cache").write_text("a file")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert fresh() == (2, False) and not list(tmp_path.rglob("*.nb?"))


def test_a_changed_constant_is_compiled_afresh(fresh):
    assert [fresh(), fresh(), fresh(STEP=5)] == [(2, False), (2, True), (6, False)]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-99], lambda b: b[:999] + b"?" + b[1000:]])
def test_a_damaged_cache_is_rebuilt(fresh, tmp_path, damage):
    fresh()
    [stored] = (tmp_path / "cache").rglob("*.nb?")
    stored.write_bytes(damage(stored.read_bytes()))
    assert [fresh(), fresh()] == [(2, False), (2, True)]


def test_a_full_disk_costs_only_the_cache(fresh, tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        found = fresh()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert found == (2, False) and not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    ("module", "name"), [(births, "CREDIT"), (sweep, "REBUILD_EVERY"), (streams, "GOLDEN"), (state, "XI")]
)
def test_the_kernels_key_covers_all_that_it_compiles(module, name, monkeypatch):
    before = source_digest(numba_engine.__name__)
    monkeypatch.setattr(module, name, getattr(module, name) + 1)
    assert source_digest(numba_engine.__name__) != before


def test_the_kernels_key_does_not_depend_on_what_else_was_imported(monkeypatch):
    importlib.import_module("qdagx_torch.sampler.backends.torch_engine")
    before = source_digest(numba_engine.__name__)
    monkeypatch.delattr("qdagx_torch.sampler.backends.torch_engine")
    assert source_digest(numba_engine.__name__) == before
