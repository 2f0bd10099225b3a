"""Run jobs on a Ray cluster.

A job's first call finds its orders. Each later one takes a piece forward for a stretch of time and returns
it. So repeating a lost call costs little, and the caller writes the checkpoint, with no shared disk.
"""

import socket
import time
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar
from urllib.parse import urlsplit

import numba
import torch
from tqdm.auto import tqdm

from .._errors import InputError, require
from .._threads import obey_cpu_quota, thread_count
from ..data.messages import warn
from ..draws import Result, Saved, are_orders
from ..guide.orders import Orders
from ..model.problem import Problem, Settings
from ..sampler.backends.check import Trial, trial_of
from ..sampler.start import Start
from ..storage.pieces import Walkers
from . import devices, memory
from .headroom import too_large
from .interrupts import Interrupt
from .job import Hardware, Job
from .machine import Machine, free_device_memory, orders_on, start_batch
from .pool import Pool, RemoteCall
from .run import Run

STRETCH_SECONDS = (2.0, 60.0)  # stretches grow with the run, since each one sets its batch up anew
_TASKS_PER_WORKER = 2  # jobs wait here until the cluster has room, which bounds the caller's memory


@dataclass
class _Active:
    index: int
    run: Run
    workers: int  # that it may keep busy
    problem: Any  # in Ray's object store
    start: Any = None  # likewise, once the levels may begin
    started: float = field(default_factory=time.monotonic)


_Tasks = dict[RemoteCall, tuple[_Active, Walkers | None]]  # the task that finds the orders has no walkers


class Cluster:
    """The `Hardware` behind a connection to Ray. `connect` makes one."""

    users: ClassVar[int] = 0  # of a connection that this package opened

    def __init__(self, ray: Any) -> None:
        self._ray = ray
        nodes = [node for node in ray.nodes() if node["Alive"] and {"CPU", "GPU"} & set(node["Resources"])]
        self._nodes = [node["Resources"] for node in nodes]
        self._pool = Pool(ray, nodes, gpus=sum(count for count, _ in self._workers(torch.device("cuda"))))
        self._obstacles: dict[tuple[object, ...], str] = {}

    def close(self) -> None:
        self._pool.release_gpus()

    def _workers(self, device: torch.device) -> list[tuple[int, float]]:
        """For each node with such a device: how many tasks it runs at once, and its memory."""
        counts = [int(node.get("GPU" if device.type == "cuda" else "CPU", 0)) for node in self._nodes]
        return [
            (count, node.get("memory", 0)) for count, node in zip(counts, self._nodes, strict=True) if count
        ]

    def place(
        self, device: Any, backend: Any, trials: Sequence[Trial] = (), progress: bool = False
    ) -> devices.Placement:
        """As `devices.place`, but only the workers know whether Triton runs on their GPUs."""
        devices.check_backend(backend)
        name = str(device)
        if name not in ("auto", "cpu", "cuda"):
            raise InputError(f'device={device!r}: on a cluster Ray picks the devices. Give "cpu" or "cuda".')
        if name == "auto":
            name = "cuda" if backend != "numba" and self._workers(torch.device("cuda")) else "cpu"
        if not self._workers(torch.device(name)):
            kind = "GPU" if name == "cuda" else "CPU"
            raise InputError(f"device={device!r}: the cluster has no node with a {kind}. Start one first.")
        self._pool.check_versions()
        found = self._obstacle(trials, progress) if name == "cuda" and backend in ("auto", "triton") else ""
        return devices.settle(backend, (torch.device(name),), found)

    def _obstacle(self, trials: Sequence[Trial], progress: bool) -> str:
        key = tuple(trial.variant for trial in trials)
        if key not in self._obstacles:
            with devices.compiling(progress and bool(trials)):
                found = self._pool.on_every_gpu(kernel_obstacle, trials)
            self._obstacles[key] = min(filter(None, found), default="")
        return self._obstacles[key]

    def most_walkers(self, job: Job) -> int:
        """The largest piece with which all workers of some node can run at once, or else one walker."""
        needs, workers = memory.estimate(job.problem, job.settings), self._workers(job.devices[0])
        walkers = Walkers.all_of(job.settings).size
        one, two = (memory.worker_bytes(needs, count, walkers, job.devices[0]) for count in (1, 2))
        if one > (largest := int(max(room for _, room in workers))):
            raise too_large(one, largest, "memory on one node")
        return 1 + max(0, int(max(room / count for count, room in workers)) - one) // (two - one)

    def check_memory(self, job: Job, scoring: bool) -> None:
        memory.most_walkers(job.problem, job.settings, [])  # the result comes back here
        self.most_walkers(job)
        largest = int(max(room for _, room in self._workers(job.placement.scoring)))
        if scoring and (least := memory.guide_bytes(job.problem, job.placement.scoring)) > largest:
            raise too_large(least, largest, "memory on one node")

    def run(
        self, jobs: Sequence[Job], bar: tqdm, *, partial: bool
    ) -> Generator[tuple[int, Result], None, None]:
        tasks: _Tasks = {}
        active: list[_Active] = []
        admitted = 0
        with ExitStack() as stack:
            stack.callback(self._pool.cancel)
            if {job.devices[0].type for job in jobs} == {"cpu"}:
                self._turn_to_cpus()
            while active or admitted < len(jobs):
                # The caller's code runs between two results, and Ctrl-C must not be held back from it.
                with Interrupt() as interrupt:
                    while not (interrupt.asked or any(not each.run.unfinished() for each in active)):
                        waiting = admitted < len(jobs)
                        most_tasks = _TASKS_PER_WORKER * self._count(jobs[admitted]) if waiting else 0
                        if len(tasks) < most_tasks:
                            run = stack.enter_context(Run(jobs[admitted], bar))
                            active.append(self._admit(admitted, run, len(jobs), tasks))
                            admitted += 1
                        else:
                            self._collect(tasks)
                if interrupt.asked:
                    self._pool.cancel()
                    if not (partial and active):
                        raise KeyboardInterrupt
                done = next(each for each in active if interrupt.asked or not each.run.unfinished())
                active.remove(done)
                with done.run:
                    finished = [done.run.result()]
                yield done.index, finished.pop()  # so that the caller alone holds it

    def _turn_to_cpus(self) -> None:
        self._pool.release_gpus()
        with Interrupt() as interrupt, interrupt.abandoning():
            self._pool.wait_for_a_core()
        if interrupt.asked:
            raise KeyboardInterrupt

    def _guide_cores(self, device: torch.device, room: int, workers: int) -> int:
        """A guide's share of one node's cores, if it needs `room` bytes and its job may keep `workers` busy.

        Beside a GPU that is the node's cores for each GPU. Otherwise the cores are reserved, so it asks for
        no more than the free ones' mean over the nodes: some node has as many free now.
        """
        if device.type == "cuda":
            shares = [node.get("CPU", 0) // node["GPU"] for node in self._nodes if node.get("GPU")]
        else:
            nodes = self._workers(device)
            shares = [count for count, memory_bytes in nodes if memory_bytes >= room]
            shares += [workers, -(-self._pool.free_cores() // len(nodes))]
        return max(1, int(min(shares)))

    def _count(self, job: Job) -> int:
        return sum(count for count, _ in self._workers(job.devices[0]))

    def _admit(self, index: int, run: Run, jobs: int, tasks: _Tasks) -> _Active:
        job, device = run.job, run.job.devices[0]
        job.problem.edge_log_weights(True)  # or every task would simulate them
        admitted = _Active(index, run, -(-self._count(job) // jobs), self._ray.put(job.problem))
        if run.needs_orders:
            run.show_guide(0.0)
            room = memory.guide_bytes(job.problem, device)
            cores = self._guide_cores(device, room, admitted.workers)
            arguments = admitted.problem, job.settings, device, cores
            tasks[self._pool.submit(find_orders, arguments, device, room, cores)] = admitted, None
        else:
            self._begin_levels(admitted, tasks)
        return admitted

    def _begin_levels(self, active: _Active, tasks: _Tasks) -> None:
        active.run.divide_all(self.most_walkers(active.run.job), active.workers)
        active.start, active.started = self._ray.put(active.run.start()), time.monotonic()
        for walkers in active.run.unfinished():
            tasks[self._submit(active, walkers)] = active, walkers

    def _submit(self, active: _Active, walkers: Walkers) -> RemoteCall:
        job, (shortest, longest) = active.run.job, STRETCH_SECONDS
        device, seconds = job.devices[0], min(max(shortest, (time.monotonic() - active.started) / 2), longest)
        needs = memory.estimate(job.problem, job.settings)
        room = memory.worker_bytes(needs, walkers.size, Walkers.all_of(job.settings).size, device)
        saved = active.run.pieces[walkers].saved()
        arguments = active.problem, job.settings, walkers, active.start, saved, device, seconds
        return self._pool.submit(advance, arguments, device, room)

    def _collect(self, tasks: _Tasks) -> None:
        for call, outcome in self._pool.finished():
            active, walkers = tasks.pop(call)
            if walkers is None:
                orders, notices = outcome
                active.run.keep_orders(orders)
                for notice in notices:
                    warn(notice)
                self._begin_levels(active, tasks)
                continue
            if isinstance(outcome, int):
                parts = active.run.divide(walkers, outcome or active.run.halve(walkers), 1)
            else:
                active.run.keep(walkers, outcome)
                parts = [walkers] if walkers in active.run.unfinished() else []
            tasks.update({self._submit(active, part): (active, part) for part in parts})


@contextmanager
def connect(address: Any) -> Iterator[Hardware]:
    """The cluster at `address`, or else this machine. A connection that the program made stays as it is."""
    obey_cpu_quota()
    if address is None:
        yield Machine()
        return
    host, port = _host_and_port(address)
    ray = require("ray", "cluster")
    ours = Cluster.users > 0 or not ray.is_initialized()
    if ray.is_initialized():
        _check_same(ray, address, host, port)
    else:
        _open(ray, address, host, port)
    Cluster.users += ours
    try:
        with closing(Cluster(ray)) as cluster:
            yield cluster
    finally:
        Cluster.users -= ours
        if ours and not Cluster.users:
            ray.shutdown()


def _open(ray: Any, address: str, host: str, port: int) -> None:
    try:  # Ray itself would go on trying for minutes
        socket.create_connection((host, port), timeout=10).close()
    except OSError as error:
        raise InputError(
            f"cluster={address!r}: nothing answers there ({error}). Give the address from `ray start`."
        ) from None
    try:
        ray.init(address=address, logging_level="ERROR", log_to_driver=False)
    except ConnectionError as error:  # such as a missing or wrong token, for which Ray names the remedy
        raise InputError(f"cluster={address!r}: Ray refused the connection. {error}") from None


def _host_and_port(address: Any) -> tuple[str, int]:
    """The parts of an address, which must have both.

    Ray would take "auto" as leave to look for a cluster, and "local" or "" to start one.
    """
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.scheme in ("", "ray") and parts.hostname and parts.port:
            return parts.hostname, parts.port
    except (TypeError, ValueError, AttributeError):
        pass
    raise InputError(f'cluster={address!r}: give a Ray cluster\'s address, "HOST:PORT" or "ray://HOST:PORT".')


def _check_same(ray: Any, address: str, host: str, port: int) -> None:
    if ray.util.client.ray.is_connected():
        # Ray has no public name for the address that its client dialled. `gcs_address` has another port,
        # and behind a tunnel or a service another host.
        current = ray.util.client.ray.get_context().client_worker._conn_str
    else:
        current = ray.get_runtime_context().gcs_address
    its_host, its_port = _host_and_port(current)
    if its_port != port or _machine(ray, its_host) != _machine(ray, host):
        raise InputError(
            f"cluster={address!r}, but this program is connected to Ray at {current}. "
            "Give that address, or call ray.shutdown() first."
        )


def _machine(ray: Any, host: str) -> str:
    """A host's IP address as Ray knows it, which for this machine is not 127.0.0.1."""
    try:
        number = socket.gethostbyname(host)
    except OSError:
        return host
    return ray.util.get_node_ip_address() if number.startswith("127.") else number


# What the workers run.


def _on_this_node(message: str) -> str:
    return f"On the node {socket.gethostname()}: {message}"


def kernel_obstacle(trials: Sequence[Trial]) -> str:
    """Why the kernel cannot run on this worker's GPU, or "". A warning would not reach the caller."""
    found = devices.obstacle(torch.device("cuda"), trials)
    return found and _on_this_node(found)


def _use_cores(cores: int) -> None:
    """Limit numba and torch to these cores. Each call must, since Ray reuses a worker's process."""
    numba.set_num_threads(min(cores, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
    torch.set_num_threads(thread_count())


def find_orders(
    problem: Problem, settings: Settings, device: torch.device, cores: int
) -> tuple[Orders, list[str]]:
    """The orders, and the text of the warnings that the caller is to give."""
    _use_cores(cores)
    notices: list[str] = []
    orders = orders_on(device, problem, settings, notify=notices.append)
    return orders, [_on_this_node(notice) for notice in notices]


def advance(
    problem: Problem,
    settings: Settings,
    walkers: Walkers,
    start: Start,
    saved: Saved | None,
    device: torch.device,
    seconds: float,
) -> Saved | int:
    """Run these walkers for about `seconds`, and return where they stand.

    If they are too many for this worker's GPU, return how many fit, or 0 if memory ran out.
    """
    _use_cores(1)
    if device.type == "cuda":
        if (most := memory.most_walkers(problem, walkers.settings(settings), [device])) < walkers.size:
            return most
        if settings.backend == "triton":  # this worker may have joined since the others were checked
            ordered = are_orders(saved.arcs if saved else start.arcs[list(walkers.chains)])
            if found := kernel_obstacle([trial_of(problem, settings.moves, settings.dtype, ordered)]):
                raise InputError(f'A GPU cannot carry the fit on. {found} Or resume with device="cpu".')
    try:
        return _stretch(problem, settings, walkers, start, saved, device, seconds)
    except RuntimeError as error:
        if not devices.is_out_of_memory(error):
            raise
    free_device_memory()
    return 0


def _stretch(
    problem: Problem,
    settings: Settings,
    walkers: Walkers,
    start: Start,
    saved: Saved | None,
    device: torch.device,
    seconds: float,
) -> Saved:
    began = time.monotonic()
    batch = start_batch(problem, settings, walkers, device, start, saved)
    ready = time.monotonic()
    deadline = ready + min(max(seconds, 4 * (ready - began)), 10 * seconds)  # a slow start must pay off
    while not batch.done and time.monotonic() < deadline:
        batch.step()
    return batch.saved()
