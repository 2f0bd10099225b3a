"""On made-up folders of control groups."""

import os

import pytest
import threadpoolctl
import torch

from qdagx_torch import _cgroups, _threads
from qdagx_torch.runtime.headroom import host_bytes
from tests.runtime import small


@pytest.fixture
def make_groups(tmp_path, monkeypatch):
    def make(membership, files):
        tree = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in {"proc/self/cgroup": membership, **tree}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        _threads._quotas.cache_clear()

    monkeypatch.setattr(_cgroups, "ROOT", tmp_path)
    _threads._quotas.cache_clear()
    yield make
    _threads._quotas.cache_clear()


def test_a_system_without_control_groups_has_no_limits(make_groups):
    assert [*_cgroups.free_bytes(), *_cgroups.cpu_quotas()] == []


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": 1000,
                "job/memory.current": 900,
                "job/memory.stat": "anon 100\nfile 800\nshmem 50\ninactive_file 150\nactive_file 600",
                "job/step/memory.max": "max",
                "job/step/memory.current": 600,
            },
        ),
        (
            "5:cpu,cpuacct:/\n4:memory:/docker/unseen",
            {
                "memory/memory.limit_in_bytes": 1000,
                "memory/memory.usage_in_bytes": 900,
                "memory/memory.stat": "active_file 1\ntotal_inactive_file 150\ntotal_active_file 600",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_the_page_cache_counts_as_free_but_shared_memory_does_not(membership, files, make_groups):
    make_groups(membership, files)
    assert host_bytes() == 850


def version_1(quota):
    return "3:cpuset:/\n2:cpu,cpuacct:/unseen", {"cpu/cpu.cfs_quota_us": quota, "cpu/cpu.cfs_period_us": 1000}


@pytest.mark.parametrize(
    ("membership", "files", "threads"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "10000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/", {"cpu.max": "9900000 100000"}, 64),
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "800000 100000"}, 3),
        (*version_1(4000), 4),
        (*version_1(-1), 64),
    ],
)
def test_a_cpu_quota_limits_the_threads(membership, files, threads, make_groups, monkeypatch):
    make_groups(membership, files)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    assert _threads.core_count() == threads


def test_a_quota_binds_once_numba_has_started_a_thread_for_each_core(make_groups, monkeypatch):
    make_groups("0::/", {"cpu.max": "100000 100000"})
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr("numba.threading_layer", lambda: "workqueue")
    monkeypatch.setattr("numba.get_num_threads", lambda: 64)
    assert _threads.thread_count() == 1


def test_numbas_setting_lowers_the_threads_once_it_has_a_pool(monkeypatch):
    def no_pool():
        raise ValueError("Threading layer is not initialized.")

    monkeypatch.setenv("NUMBA_NUM_THREADS", "8")
    monkeypatch.setattr("numba.get_num_threads", lambda: 3)
    for layer, threads in ((no_pool, 8), (lambda: "workqueue", 3)):
        monkeypatch.setattr("numba.threading_layer", layer)
        assert _threads.thread_count() == threads


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    with threadpoolctl.threadpool_limits(3, "blas"):
        torch.set_num_threads(3)
        yield
    torch.set_num_threads(before)


def library_threads():
    return {torch.get_num_threads(), *(library.num_threads for library in _threads._blas().lib_controllers)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")
@pytest.mark.parametrize("way", ["fit", "extend"])
def test_a_run_lowers_torch_and_blas_only_under_a_quota(way, make_groups, three_threads):
    short = {"order": small.DATA.order, "draws": 1}
    fitted = small.fit(**short)
    assert library_threads() == {3}
    make_groups("0::/", {"cpu.max": "100000 100000"})
    if way == "fit":
        small.fit(**short)
    else:
        fitted.extend(1, progress=False)
    assert library_threads() == {1}
