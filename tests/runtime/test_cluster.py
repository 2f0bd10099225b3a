"""On a real Ray cluster of two nodes."""

import importlib.util
import os
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import psutil
import pytest
import torch

import qdagx_torch as qd
from qdagx_torch.runtime import cluster, pool, versions
from qdagx_torch.runtime.run import Run
from qdagx_torch.sampler.start import make_start
from qdagx_torch.storage.pieces import Walkers
from tests.runtime import fake_gpu, small, two_nodes
from tests.runtime.fake_gpu import CPU
from tests.runtime.small import CALL, contents, fit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::qdagx_torch.ConvergenceWarning")]


@pytest.fixture(scope="module")
def nodes():
    if not importlib.util.find_spec("ray"):
        pytest.skip('needs the "cluster" extra')
    # pytest's own temporary folders have names too long for Ray's sockets.
    with (
        pytest.MonkeyPatch.context() as patch,
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
    ):
        for name, value in two_nodes.environment(folder).items():
            patch.setenv(name, value)
        command = [sys.executable, "-m", "tests.runtime.two_nodes"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=small.ROOT, **pipes) as process:

            def answer():
                return next(line for line in process.stdout if line.startswith("ready")).split()[1]

            def replace(cores=1, gpus=0, path=""):
                print(cores, gpus, path, file=process.stdin, flush=True)
                answer()

            yield SimpleNamespace(address=answer(), replace=replace, process=psutil.Process(process.pid))


@pytest.fixture(scope="module")
def connected(nodes):
    """The program's own connection. Workers last as long as it does, which saves their imports."""
    import ray

    ray.init(address=nodes.address, logging_level="ERROR")
    yield ray
    ray.shutdown()


def watch_returns(monkeypatch, after):
    keep = Run.keep

    def watched(run, walkers, saved):
        keep(run, walkers, saved)
        after(run.pieces[walkers])

    monkeypatch.setattr(Run, "keep", watched)


def busy_workers(nodes):
    """Of this cluster alone: they descend from its process."""
    found = []
    for process in nodes.process.children(recursive=True):
        with suppress(psutil.Error):
            if "".join(process.cmdline()).startswith("ray::_call"):
                found.append(process)
    return found


@pytest.mark.parametrize(
    "address", ["auto", "local", "", "head", "head:port", "http://head:8265", 6379, True]
)
def test_only_a_named_cluster_will_do(address):
    with pytest.raises(qd.InputError, match="HOST:PORT"):
        fit(cluster=address)


def test_without_the_extra_only_clusters_are_lost(unbroken, monkeypatch):
    monkeypatch.setitem(sys.modules, "ray", None)
    assert contents(fit()) == unbroken
    with pytest.raises(ImportError, match=r"\[cluster\]"):
        fit(cluster="127.0.0.1:1")


@pytest.fixture
def silent_address():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


def test_an_address_that_does_not_answer_is_refused(nodes, silent_address):
    with pytest.raises(qd.InputError, match="nothing answers"):
        fit(cluster=silent_address)


def test_a_wrong_token_is_refused_with_the_remedy(nodes):
    code = """
import sys, qdagx_torch as qd
try:
    qd.fit_many([], cluster=sys.argv[1])
except qd.InputError as error:
    print(error)
"""
    assert "ray get-auth-token" in small.python(code, nodes.address, RAY_AUTH_TOKEN="of another cluster")


def test_a_fit_opens_and_closes_its_own_connection(nodes, unbroken, monkeypatch):
    import ray

    steps, pieces = small.watch_steps(monkeypatch), set()
    watch_returns(monkeypatch, lambda piece: pieces.add(piece.walkers))
    scored = small.watch_scoring(monkeypatch)
    unused = qd.fit_many([CALL], cluster=nodes.address)
    fitted = fit(cluster=nodes.address, device="auto")
    assert ray.is_initialized()
    del unused
    assert not ray.is_initialized()
    assert contents(fitted) == unbroken and len(pieces) == 2 and not steps and not scored


def test_the_programs_own_connection_stays(nodes, connected, silent_address):
    assert contents(fit(cluster=nodes.address, chains=1)) == contents(fit(chains=1))
    with pytest.raises(qd.InputError, match="is connected to Ray at"):
        fit(cluster=silent_address)
    assert sum(node["Alive"] for node in connected.nodes()) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"device": "cuda"}, "no node with a GPU"),
        ({"device": ["cpu", "cpu"]}, "Ray picks"),
        ({"draws": 200_000, "chains": 1, "taus": 0.5}, "memory"),
    ],
)
def test_what_the_cluster_cannot_run_is_refused(change, message, nodes, connected):
    with pytest.raises(qd.InputError, match=message):
        fit(cluster=nodes.address, **change)


def test_many_jobs(nodes, connected, capsys):
    jobs = [CALL | {"seed": seed, "chains": 1 + seed % 2} for seed in range(7)]
    fits = [(index, contents(fitted)) for index, fitted in qd.fit_many(jobs, cluster=nodes.address)]
    assert sorted(fits, key=lambda pair: pair[0]) == [(i, contents(fit(**job))) for i, job in enumerate(jobs)]
    assert "100%" in capsys.readouterr().err.splitlines()[-1]


def test_a_checkpoint_moves_between_a_cluster_and_one_machine(nodes, connected, monkeypatch, tmp_path):
    monkeypatch.setattr(cluster, "STRETCH_SECONDS", (0, 0))  # a task takes one step
    call, pressed = {"warmup": 0, "checkpoint": tmp_path}, []

    def press(piece):
        if piece.walkers.chains.start == 0 and piece.sweeps >= 4 and not pressed:
            pressed.append(small.press_ctrl_c())

    watch_returns(monkeypatch, press)
    with pytest.warns(UserWarning, match="Interrupted: this fit has 2 of 6 draws"):
        stopped = fit(**call, cluster=nodes.address)
    assert contents(stopped) == contents(fit(warmup=0, draws=2, chains=stopped.settings["chains"]))
    assert contents(fit(**call)) == contents(fit(warmup=0))
    assert contents(fit(**call, draws=8, cluster=nodes.address)) == contents(fit(warmup=0, draws=8))


def test_the_shortest_task_still_gets_on(monkeypatch):
    """Or a start that outlasts a task would be begun again for ever."""
    monkeypatch.setattr(cluster, "_use_cores", lambda count: None)  # this process is no worker
    run = fit(draws=1)._result
    start = make_start(run.problem, run.settings.chains, run.orders)
    saved = cluster.advance(run.problem, run.settings, Walkers.all_of(run.settings), start, None, CPU, 0.0)
    assert saved.state["sweeps"].min() > 0


@pytest.mark.parametrize(
    ("resources", "free", "workers", "cores"),
    [
        ([{"CPU": 16}, {"CPU": 16}], 32, 32, 16),
        ([{"CPU": 16}, {"CPU": 16}], 32, 4, 4),  # among eight jobs
        ([{"CPU": 16}, {"CPU": 16}], 5, 32, 3),
        ([{"CPU": 16}, {"CPU": 16}], 0, 32, 1),
        ([{"CPU": 4}, {"CPU": 64, "memory": 1}], 68, 68, 4),
        ([{"CPU": 2}, {"CPU": 16, "GPU": 2}], 18, 2, 8),
        ([{"GPU": 2}], 0, 2, 1),
    ],
)
def test_a_guide_gets_a_share_of_cores_that_one_node_can_give(resources, free, workers, cores):
    ray = SimpleNamespace(
        nodes=lambda: [{"Alive": True, "Resources": {"memory": 100} | node} for node in resources],
        available_resources=lambda: {"CPU": free},
        remote=lambda **options: str,
    )
    device = torch.device("cuda" if "GPU" in resources[-1] else "cpu")
    assert cluster.Cluster(ray)._guide_cores(device, 50, workers) == cores


def test_killed_workers_and_a_lost_node_change_no_draw(nodes, connected, monkeypatch):
    call, returns, killed = {"warmup": 20, "draws": 50, "thin": 60}, [], []
    expected = contents(fit(**call))
    monkeypatch.setattr(cluster, "STRETCH_SECONDS", (0.1, 0.1))
    watch_returns(monkeypatch, returns.append)
    collect = cluster.Cluster._collect

    def sabotage(cluster, tasks):
        for _ in range(100 if returns and len(killed) < 2 else 0):
            if busy := busy_workers(nodes):
                killed.append(nodes.replace() if killed else busy[0].kill())
                break
            time.sleep(0.01)
        collect(cluster, tasks)

    monkeypatch.setattr(cluster.Cluster, "_collect", sabotage)
    assert contents(fit(**call, cluster=nodes.address)) == expected
    assert len(killed) == 2 and sum(not node["Alive"] for node in connected.nodes()) == 1


def replace_node(nodes, ray, **node):
    nodes.replace(**node)
    while sum(node["Alive"] for node in ray.nodes()) > 2:
        time.sleep(0.05)


@pytest.fixture(scope="module")
def gpus(nodes, connected):
    """Ray takes the numbers on trust."""
    replace_node(nodes, connected, cores=2, gpus=2)


def on_gpus(unbroken):
    return unbroken | {"settings": unbroken["settings"] | {"backend": "triton"}}


def test_a_workers_bad_gpu_sends_the_fit_to_the_cpus(nodes, gpus, unbroken, monkeypatch, recwarn):
    monkeypatch.setattr(pool, "GpuWorker", fake_gpu.SecondIsFaulty)
    monkeypatch.setattr(pool, "_PATIENCE_SECONDS", 600)
    assert contents(fit(cluster=nodes.address, device="cuda")) == unbroken
    [notice] = [warning for warning in recwarn if "with numba" in str(warning.message)]
    assert "On the node" in str(notice.message) and "self-check" in str(notice.message)
    assert notice.filename == small.__file__


def test_the_caller_hears_that_a_worker_scored_on_its_cpu(nodes, gpus, unbroken, monkeypatch):
    monkeypatch.setattr(pool, "GpuWorker", fake_gpu.CannotScore)
    monkeypatch.setattr(pool, "_PATIENCE_SECONDS", 600)
    with pytest.warns(UserWarning, match="On the node .*cusolver error.*run on the CPU"):
        assert contents(fit(cluster=nodes.address, device="cuda")) == on_gpus(unbroken)


def test_a_guide_runs_on_the_cores_that_it_reserves(nodes, gpus, unbroken, monkeypatch):
    find_orders = cluster.find_orders

    def reporting(*arguments):
        import ray

        orders, _ = find_orders(*arguments)
        reserved = ray.get_runtime_context().get_assigned_resources()["CPU"]
        return orders, [f"{reserved:.0f} cores, {cluster.thread_count()} threads"]

    monkeypatch.setattr(cluster, "find_orders", reporting)
    monkeypatch.setattr(cluster.Cluster, "_guide_cores", lambda *arguments: 2)
    with pytest.warns(UserWarning, match=f"2 cores, {min(2, cluster.thread_count())} threads"):
        assert contents(fit(cluster=nodes.address)) == unbroken


@contextmanager
def held_by_another_job(ray, kind, monkeypatch, on_warning):
    """All of the cluster's CPUs or GPUs. `on_warning` gets a function that frees them. Gives the warnings."""

    @ray.remote(**{"num_cpus": 0, f"num_{kind.lower()}s": 1})
    class Holder:
        def ready(self):
            pass

    holders = [Holder.remote() for _ in range(int(ray.cluster_resources()[kind]))]
    ray.get([holder.ready.remote() for holder in holders])
    while ray.available_resources().get(kind):
        time.sleep(0.05)
    heard = []

    def free():
        while holders:
            ray.kill(holders.pop())

    def show(message, *where):
        heard.append(str(message))
        on_warning(free)

    monkeypatch.setattr(pool, "_SILENCE_SECONDS", 1)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            yield heard
    finally:
        free()


@pytest.mark.parametrize(("kind", "device", "word"), [("GPU", "cuda", "GPU"), ("CPU", "cpu", "core")])
def test_a_fit_says_that_it_waits_for_other_jobs_and_then_runs(
    kind, device, word, nodes, connected, gpus, unbroken, monkeypatch
):
    monkeypatch.setattr(pool, "GpuWorker", fake_gpu.Worker)
    with held_by_another_job(connected, kind, monkeypatch, lambda free: free()) as heard:
        fitted = fit(cluster=nodes.address, device=device)
    assert contents(fitted) == (on_gpus(unbroken) if kind == "GPU" else unbroken)
    assert len(heard) == 1 and heard[0].startswith(f"No {word} of the cluster has answered")


@pytest.mark.parametrize(("kind", "device"), [("GPU", "cuda"), ("CPU", "cpu")])
def test_ctrl_c_ends_a_wait_for_other_jobs(kind, device, nodes, connected, gpus, monkeypatch):
    with (
        held_by_another_job(connected, kind, monkeypatch, lambda free: small.press_ctrl_c()),
        pytest.raises(KeyboardInterrupt),
    ):
        fit(cluster=nodes.address, device=device)


def test_gpus_run_out_of_memory_and_are_lost_and_no_draw_changes(
    nodes, connected, gpus, unbroken, monkeypatch
):
    """The node that takes over has one GPU fewer, so one actor never comes back."""
    monkeypatch.setattr(pool, "GpuWorker", fake_gpu.SmallWorker)
    monkeypatch.setattr(pool, "_PATIENCE_SECONDS", 600)
    places, sizes, place = [], [], cluster.Cluster.place

    def where():
        return os.getpid(), os.environ["CUDA_VISIBLE_DEVICES"]

    def watched(cluster, *arguments):
        placement = place(cluster, *arguments)
        places.append(sorted(cluster._pool.on_every_gpu(where)))
        return placement

    def lose_the_node(piece):
        sizes.append(piece.walkers.size)
        if len(sizes) == 1:
            replace_node(nodes, connected, gpus=1)

    monkeypatch.setattr(cluster.Cluster, "place", watched)
    watch_returns(monkeypatch, lose_the_node)
    assert contents(fit(cluster=nodes.address, device="auto")) == on_gpus(unbroken)
    assert places[0] == places[1] and sorted(gpu for _, gpu in places[0]) == ["0", "1"]
    assert max(sizes) <= 2 and len(sizes) > 4
    deadline = time.monotonic() + 120
    while not connected.available_resources().get("GPU"):
        assert time.monotonic() < deadline, "the GPU was not given back"
        time.sleep(0.05)


def test_a_node_with_other_versions_is_refused(nodes, connected, tmp_path):
    (tmp_path / "numba-0.1.2.dist-info").mkdir()
    (tmp_path / "numba-0.1.2.dist-info/METADATA").write_text("Name: numba\nVersion: 0.1.2\n")
    (tmp_path / "torch.py").write_text("raise SystemExit")  # the check must not need the package to import
    replace_node(nodes, connected, path=tmp_path)
    with pytest.raises(qd.InputError, match=r"node .* has numba 0\.1, not 0\.\d\d"):
        fit(cluster=nodes.address, checkpoint=tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_a_worker_that_joins_later_checks_the_source_too(monkeypatch, tmp_path):
    (source := tmp_path / "__init__.py").write_bytes(b"one = 1\n")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: SimpleNamespace(origin=source))
    callers = versions.installed()
    source.write_bytes(b"one = 2\n")
    with pytest.raises(qd.InputError, match="qdagx_torch of source"):
        pool._call(callers, int)
    source.write_bytes(b"one = 1\r\n")
    assert pool._call(callers, int, "7") == 7
