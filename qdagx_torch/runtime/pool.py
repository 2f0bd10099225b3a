"""Call functions on a Ray cluster: as tasks on its CPUs, and through an actor on each of its GPUs.

A process stays bound to the first GPU that it used, and Ray would reuse a task's process for another GPU.
"""

import copy
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from .._errors import InputError
from ..data.messages import warn
from . import versions

_RETRIES = 10
_POLL_SECONDS = 0.2
_PATIENCE_SECONDS = 30.0  # with the other GPUs once one has answered, since another program may hold them
_SILENCE_SECONDS = 30.0  # without any worker, before the caller is told

_accepted: list[dict[str, str]] = []  # on a worker: the callers' versions that it was found to share


def _call(callers: dict[str, str], function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function on a worker, after checking the versions: its node may have joined late."""
    if callers not in _accepted:
        if found := versions.mismatch(callers):
            raise InputError(found)
        _accepted.append(callers)
    return function(*arguments)


class GpuWorker:
    def call(self, *arguments: Any) -> Any:
        return _call(*arguments)


@dataclass(eq=False)
class RemoteCall:
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    losses: int = 0


class Pool:
    """The calls that are running or waiting on the cluster.

    Ray repeats a lost task itself. But it would repeat an actor's call only on that actor, whose node may
    never return. So calls for GPUs wait here, and go to whichever actor is alive and idle.
    """

    def __init__(self, ray: Any, nodes: list[dict[str, Any]], gpus: int) -> None:
        self._ray, self._unchecked, self._gpus = ray, nodes, gpus
        self._versions = versions.installed()
        self._task = ray.remote(max_retries=_RETRIES, num_cpus=1)(_call)
        # It holds its GPU while idle. If it held a core too, jobs for CPUs could wait for ever.
        self._actor = ray.remote(num_gpus=1, num_cpus=0)(GpuWorker)
        self._running: dict[Any, tuple[RemoteCall | None, Any]] = {}  # a request for a worker has no call
        self._waiting: deque[RemoteCall] = deque()
        self._idle: list[Any] = []
        self._failed_starts, self._patience = 0, 0.0
        self._warn_at: float | None = None  # while it has no worker

    def check_versions(self) -> None:
        ray, nodes, self._unchecked = self._ray, self._unchecked, []
        if not nodes:
            return
        ray.cloudpickle.register_pickle_by_value(versions)
        try:
            task, on_node = ray.remote(num_cpus=0)(versions.mismatch), ray.util.scheduling_strategies
            places = [on_node.NodeAffinitySchedulingStrategy(node["NodeID"], soft=True) for node in nodes]
            answers = ray.get([task.options(scheduling_strategy=at).remote(self._versions) for at in places])
        finally:
            ray.cloudpickle.unregister_pickle_by_value(versions)
        if found := next(filter(None, answers), ""):
            raise InputError(found)

    def free_cores(self) -> int:
        return int(self._ray.available_resources().get("CPU", 0))

    def wait_for_a_core(self) -> None:
        """Wait until an empty task has run. No other call may be running.

        Ray does not say whether a task is queued or just slow, and an empty one cannot be slow.
        """
        if not self.free_cores():
            self._running[self._task.remote(self._versions, int)] = None, None
        while self._running:
            list(self.finished())

    def submit(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        device: torch.device,
        memory: int,
        cores: int = 1,
    ) -> RemoteCall:
        """Begin a call. On a CPU it reserves `memory` and `cores`, and on a GPU only that GPU."""
        call = RemoteCall(function, arguments)
        if device.type == "cuda":
            self._waiting.append(call)
            self._dispatch()
        else:
            task = self._task.options(memory=memory, num_cpus=cores)
            self._running[task.remote(self._versions, function, *arguments)] = call, None
        return call

    def on_every_gpu(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """The function's answer on each free GPU, of which it waits for one. No other call may be running."""
        self._hire()
        while not self._idle:
            list(self.finished())
        self._patience = self._patience or time.monotonic() + _PATIENCE_SECONDS
        while self._running and time.monotonic() < self._patience:
            list(self.finished())
        self._waiting.extend(calls := [RemoteCall(function, arguments) for _ in self._idle])
        answers: list[Any] = []
        while len(answers) < len(calls):
            answers += [answer for _, answer in self.finished()]
        return answers

    def finished(self) -> Iterator[tuple[RemoteCall, Any]]:
        """Waits a moment for a call to end, and gives it with its outcome."""
        self._dispatch()
        self._warn_if_kept_waiting()
        for task in self._ray.wait(list(self._running), timeout=_POLL_SECONDS)[0]:
            call, actor = self._running.pop(task)
            if actor is not None:
                self._idle.append(actor)
            try:
                outcome = copy.deepcopy(self._ray.get(task))  # Ray's arrays are read-only views of its store
            except InputError as error:
                raise InputError(str(getattr(error, "cause", error))) from None
            except (self._ray.exceptions.RayActorError, self._ray.exceptions.OutOfMemoryError):
                if actor is None or not self._replace(call):
                    raise
            else:
                if call:
                    yield call, outcome

    def _warn_if_kept_waiting(self) -> None:
        """Warn once if no worker answers. It never gives up, so as to keep its place in the queue."""
        if self._idle or any(call for call, _ in self._running.values()):
            self._warn_at = None
        elif self._warn_at is None:
            self._warn_at = time.monotonic() + _SILENCE_SECONDS
        elif time.monotonic() > self._warn_at:
            self._warn_at = math.inf
            kind, other = ("GPU", 'give device="cpu"') if self._actors() else ("core", "leave out cluster")
            warn(
                f"No {kind} of the cluster has answered for {_SILENCE_SECONDS:.0f} seconds. Its workers may "
                f"be slow to start, or other jobs may hold every {kind}: see `ray status`. The fit goes on "
                f"waiting. To do without, press Ctrl-C and {other}."
            )

    def _replace(self, call: RemoteCall | None) -> bool:
        """Replace the actor that just failed, and queue its call again. Returns whether to go on trying."""
        self._ray.kill(self._idle.pop())
        self._hire()
        if call is None:
            self._failed_starts += 1
            return self._failed_starts <= _RETRIES * self._gpus
        call.losses += 1
        self._waiting.appendleft(call)
        return call.losses <= _RETRIES

    def _actors(self) -> list[Any]:
        return self._idle + [actor for _, actor in self._running.values() if actor is not None]

    def _hire(self) -> None:
        for _ in range(self._gpus - len(self._actors())):
            actor = self._actor.remote()
            self._running[actor.call.remote(self._versions, int)] = None, actor

    def _dispatch(self) -> None:
        if self._waiting:
            self._hire()
        while self._waiting and self._idle:
            call, actor = self._waiting.popleft(), self._idle.pop()
            self._running[actor.call.remote(self._versions, call.function, *call.arguments)] = call, actor

    def release_gpus(self) -> None:
        for actor in self._actors() if self._ray.is_initialized() else ():
            self._ray.kill(actor)
        self._running = {task: held for task, held in self._running.items() if held[1] is None}
        self._idle.clear()
        self._waiting.clear()

    def cancel(self) -> None:
        """Stop every call. That kills the actors, since their calls cannot be stopped otherwise."""
        self.release_gpus()
        while self._running and self._ray.is_initialized():
            self._ray.cancel(self._running.popitem()[0])
