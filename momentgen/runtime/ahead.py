"""Compiling on spare cores what a first fit is about to need.

numba compiles one function at a time. So once anything misses the cache, helper processes fill it
with later functions. If a helper fails, this process compiles them as it would have done anyway.
"""

import atexit
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

_WATCH_SECONDS = 0.1


class Task(NamedTuple):
    functions: Sequence[str]  # their keys
    compile: Callable[[], object]  # must pickle


def key(function: Callable) -> str:
    return f"{function.__module__}.{function.__name__}"


class _Helpers:
    def __init__(self) -> None:
        self.plan: Callable[[], Sequence[Sequence[Task]]] | None = None  # a list for each helper
        self.owners: dict[str, Any] = {}
        self.seen: set[str] = set()

    def start(self) -> None:
        import subprocess

        plan, self.plan = self.plan, None
        # In an embedded or frozen Python, sys.executable is some other program.
        if (
            plan is None
            or getattr(sys, "frozen", False)
            or not Path(sys.executable).name.lower().startswith("python")
        ):
            return
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        command = [
            sys.executable,
            "-P",
            "-c",
            f"from {__name__} import serve; serve({os.getpid()})",
        ]
        for own in plan():
            tasks = [task for task in own if self.seen.isdisjoint(task.functions)]
            if not tasks:
                continue
            with suppress(OSError):
                pipe, silent = subprocess.PIPE, subprocess.DEVNULL
                helper: Any = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=silent, env=environment
                )
                atexit.register(_stop, helper)
                with helper.stdin:
                    helper.stdin.write(pickle.dumps(tasks))
                self.owners |= {name: helper for task in tasks for name in task.functions}
                self.seen |= self.owners.keys()

    def wait(self, function: Callable) -> None:
        """Until a helper that has this function on its list has cached it, or has ended."""
        self.seen.add(name := key(function))
        while name in self.owners:
            helper = self.owners[name]
            for done in helper.stdout.readline().decode(errors="replace").split() or [name]:
                self.owners.pop(done, None)


def _stop(helper: Any) -> None:
    helper.kill()
    helper.stdout.close()
    helper.wait()


helpers = _Helpers()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=helpers.owners.clear)


def end_with_parent(parent: int) -> None:
    """Make this helper or worker end when the process `parent` does, even if that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    # Elsewhere an orphan keeps its parent's id, and a launcher may stand between the two.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def serve(parent: int) -> None:
    """The life of a helper: compile each task, and report its functions."""
    end_with_parent(parent)
    for task in pickle.load(sys.stdin.buffer):
        task.compile()
        print(*task.functions, flush=True)
