"""Watch the memory and processor time of a whole family of processes: Python, Spark's JVM and its workers."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import psutil


@dataclass
class Usage:
    """Memory is resident memory in bytes, as sampled. A page that two workers share is counted for each."""

    together: int = 0  # the most that all the processes held at once
    driver: int = 0
    jvm: int = 0
    worker: int = 0  # the most that any one Python worker held
    _seconds: dict[int, float] = field(default_factory=dict)

    @property
    def cpu_seconds(self) -> float:
        return sum(self._seconds.values())

    def sample(self, driver: psutil.Process) -> None:
        held = 0
        for process in [driver, *driver.children(recursive=True)]:
            with suppress(psutil.Error), process.oneshot():
                memory, times, name = process.memory_info().rss, process.cpu_times(), process.name()
                self._seconds[process.pid] = times.user + times.system
                if process == driver:
                    self.driver = max(self.driver, memory)
                elif name == "java":
                    self.jvm = max(self.jvm, memory)
                elif name.startswith("python"):
                    self.worker = max(self.worker, memory)
                else:  # such as a fork of the JVM that is about to run a command, and has its parent's pages
                    continue
                held += memory
        self.together = max(self.together, held)


@contextmanager
def watching(pid: int | None = None, every: float = 0.2) -> Iterator[Usage]:
    """The usage of a process, by default this one, and of its descendants, while the block runs."""
    usage, driver, done = Usage(), psutil.Process(pid), threading.Event()

    def watch() -> None:
        while not done.wait(every):
            with suppress(psutil.Error):
                usage.sample(driver)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield usage
    finally:
        done.set()
        watcher.join()
