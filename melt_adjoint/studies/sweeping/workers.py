"""Processes that each run case after case, so that Firedrake starts only once in each.

A case that crashes takes only its own process down.
"""

import json
import os
import queue
import selectors
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, cast

from ...errors import InputError
from ...readers.meshes.child import environment_of_a_child
from ..stopping import describe

Task = dict[str, Any]
#: A worker is renewed after so many cases, which gives back any memory that they have kept.
_CASES_OF_A_WORKER = 200


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Worker:
    """One process, which takes a line of JSON for each task and answers with one."""

    def __init__(self) -> None:
        self.task: Task = {}
        self.done = 0
        self._process = subprocess.Popen(
            [sys.executable, "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment_of_a_child() | {"OMP_NUM_THREADS": "1"},
            text=True,
            start_new_session=True,  # Ctrl-C is for the sweep, which then ends its workers.
        )
        self._tasks, self.answers = (
            cast(IO[str], pipe) for pipe in (self._process.stdin, self._process.stdout)
        )

    def begin(self, task: Task) -> None:
        self.task = task
        with suppress(BrokenPipeError):  # Its answer then says that it has died.
            print(json.dumps(task), file=self._tasks, flush=True)

    def answer(self) -> tuple[str, str]:
        """How its task has failed, and why; or two empty texts."""
        self.done += 1
        if line := self.answers.readline():
            return tuple(json.loads(line))
        self.done = _CASES_OF_A_WORKER
        return (
            "failed",
            f"its process ended with status {self._process.wait()}, perhaps for lack of memory.",
        )

    def end(self) -> None:
        with suppress(BrokenPipeError):
            self._tasks.close()
        self._process.wait()
        self.answers.close()


def carry_out(tasks: Iterable[Task], count: int, hear: Callable[[Task, str, str], None]) -> None:
    """On up to so many workers. ``hear`` gets each task with its `Worker.answer`."""
    waiting, workers = iter(tasks), list[Worker]()
    with selectors.DefaultSelector() as selector:

        def hand_out(worker: Worker | None) -> None:
            task = next(waiting, None)
            if worker is not None and (task is None or worker.done >= _CASES_OF_A_WORKER):
                selector.unregister(worker.answers)
                workers.remove(worker)
                worker.end()
                worker = None
            if task is not None:
                if worker is None:
                    workers.append(worker := Worker())
                    selector.register(worker.answers, selectors.EVENT_READ, worker)
                worker.begin(task)

        try:
            for _ in range(count):
                hand_out(None)
            while workers:
                for key, _ in selector.select():
                    task, answer = key.data.task, key.data.answer()
                    hand_out(key.data)
                    hear(task, *answer)
        finally:
            for worker in workers:
                worker.end()


def serve() -> None:
    """A worker's whole life. It ends at once when its sweep does, as a killed run would."""
    answers, tasks = os.fdopen(os.dup(1), "w"), queue.SimpleQueue[Task]()
    os.dup2(2, 1)  # Nothing that a library prints may get among the answers.

    def listen() -> None:
        for line in sys.stdin:
            tasks.put(json.loads(line))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    warnings.simplefilter("ignore")  # Each run's summary has them.
    while True:
        print(json.dumps(_run(tasks.get())), file=answers, flush=True)


def _run(task: Task) -> tuple[str, str]:
    from ...cases.load import load_content
    from ..destination import Destination
    from ..loop import run_case
    from ..observer import Observer

    try:
        loaded = load_content(task["content"], task["name"], Path(task["case_folder"]))
        run_case(loaded, Destination(loaded, task["folder"], True, False), Observer())
    except InputError as error:
        return "invalid", describe(error)
    except Exception as error:
        return "failed", describe(error)
    return "", ""
