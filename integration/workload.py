"""Threads that work on a mounted pool, and hold every answer against the model.

An error needs a reason among the `Faults` that the test has caused:

| reason | allows | and the change |
|---|---|---|
| more members were out than the code tolerates, during the operation | EIO; for a change, EROFS | has not happened |
| the daemon was killed, or the power is off | those, and a broken connection | may have happened, unless EROFS |
"""

import errno
import os
import random
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from pathlib import Path
from typing import Protocol, Self

from model import Clock, History, Tree, Violation, judge_crash, summarise
from operations import DIRECTORIES, Chooser, Kind, Operation, compare, noise_or_digits, opened, read, read_tree

ARCHIVE_FILE_BYTES = 4 << 20
DISCONNECTED = (errno.ENOTCONN, errno.ECONNABORTED)
# Only so that a hang ends. Nothing that works comes near it.
HUNG_AFTER_SECONDS = 300
RECENT_OPERATIONS = 100


class Faults(Protocol):
    def has_crashed(self) -> bool: ...

    def was_past_tolerance(self, since: int) -> bool: ...


class Worker:
    """The only writer of one directory."""

    def __init__(self, chooser: Chooser, clock: Clock, faults: Faults) -> None:
        self.chooser = chooser
        self.clock = clock
        self.faults = faults
        self.history = History(chooser.top.name, clock, {})
        self.counts = Counter(dict.fromkeys([kind.value for kind in Kind] + ["explained errors"], 0))
        self.failure: Exception | None = None
        self.recent: deque[str] = deque(maxlen=RECENT_OPERATIONS)

    def work(self, is_over: threading.Event) -> None:
        try:
            while not is_over.is_set() and self._attempt(self.chooser.choose(self.history.tree)):
                pass
        except Exception as failure:
            failure.add_note("\n".join(["Its last operations:", *self.recent]))
            self.failure = failure

    def _attempt(self, operation: Operation) -> bool:
        """Returns whether the pool is still there."""
        start = self.clock.tick()
        self.recent.append(operation.what)
        try:
            operation.perform()
        except OSError as error:
            self.recent[-1] += f": {error.strerror}"
            return self._explain(operation, start, error)
        if operation.after is not None:
            self.history.record(operation.what, start, operation.after)
        if operation.kind is Kind.SYNC:
            self.clock.acknowledge(start)
        self.counts[operation.kind.value] += 1
        return True

    def _explain(self, operation: Operation, start: int, error: OSError) -> bool:
        is_refusal = error.errno == errno.EROFS and operation.kind is Kind.CHANGE
        if self.faults.has_crashed() and (is_refusal or error.errno in (errno.EIO, *DISCONNECTED)):
            if operation.after is not None and not is_refusal:
                self.history.record(operation.what, start, operation.after, is_answered=False)
            return False
        if (is_refusal or error.errno == errno.EIO) and self.faults.was_past_tolerance(since=start):
            self.counts["explained errors"] += 1
            time.sleep(0.01)
            return True
        raise Violation(f"{self.history.name}: {operation.what} failed for no reason: {error}") from error


class Workload:
    """Fills the pool at `top`. Its threads run between `start` and `stop`, and no longer than the context."""

    def __init__(self, top: Path, clock: Clock, faults: Faults, *, threads: int, archive_mib: int, seed: int) -> None:
        self.top = top
        self.clock = clock
        noise = random.Random(seed)
        files = range((archive_mib << 20) // ARCHIVE_FILE_BYTES)
        self.archive = {top / f"archive{n}": noise_or_digits(noise, ARCHIVE_FILE_BYTES) for n in files}
        choosers = [Chooser(top / f"thread{n}", self.archive, f"{seed}/{n}") for n in range(threads)]
        self.workers = [Worker(chooser, clock, faults) for chooser in choosers]
        self._threads: list[threading.Thread] = []
        self._is_over = threading.Event()

    def __enter__(self) -> Self:
        for path, data in self.archive.items():
            path.write_bytes(data)
        for worker in self.workers:
            for directory in DIRECTORIES:
                (worker.chooser.top / directory).mkdir(parents=True)
        self._copy_alone()
        self.sync()
        return self

    def __exit__(self, *_: object) -> None:
        self._join()

    def counts(self) -> Counter[str]:
        return sum((worker.counts for worker in self.workers), Counter())

    def start(self) -> None:
        assert not self._threads
        self._is_over.clear()
        self._threads = [threading.Thread(target=w.work, args=[self._is_over], daemon=True) for w in self.workers]
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        if not self._join():
            raise Violation("an operation hangs")
        self._raise_failure()

    def wait_until(self, what: str, condition: Callable[[], object]) -> None:
        """Raises at once what a thread has found meanwhile."""
        deadline = time.monotonic() + HUNG_AFTER_SECONDS
        while not condition():
            self._raise_failure()
            if time.monotonic() > deadline:
                raise Violation(f"waited in vain for {what}")
            time.sleep(0.02)

    def go_on(self, operations: int, unless: Callable[[], object] = lambda: False) -> None:
        """Waits for that many more to be answered."""
        goal = self.counts().total() + operations
        self.wait_until("the threads to go on", lambda: self.counts().total() >= goal or unless())

    def sync(self) -> None:
        start = self.clock.tick()
        with opened(self.top, os.O_RDONLY) as descriptor:
            os.fsync(descriptor)
        self.clock.acknowledge(start)

    def verify(self) -> None:
        """With the threads stopped, and no crash since they started, the pool must be exactly the model."""
        for worker, tree in zip(self.workers, self._read(), strict=True):
            if difference := summarise(tree) ^ summarise(worker.history.tree):
                raise Violation(f"{worker.history.name} and the model differ in {sorted(difference)}")

    def verify_after_crash(self) -> list[Tree]:
        found = self._read()
        judge_crash([worker.history for worker in self.workers], found)
        return found

    def recover(self) -> None:
        """Verifies what a crash has left, and goes on from there. No later crash may take any of it back."""
        for worker, tree in zip(self.workers, self.verify_after_crash(), strict=True):
            worker.history = History(worker.history.name, self.clock, tree)
        self._copy_alone()

    def _copy_alone(self) -> None:
        """If a mount's first two `copy_file_range` calls overlap, Linux 6.18 can stop passing any on to the daemon. It
        then copies by reading and writing, and a clone is no longer one operation.
        """
        with next(iter(self.archive)).open("rb") as reader, (self.top / "first copy").open("wb") as writer:
            os.copy_file_range(reader.fileno(), writer.fileno(), 1)

    def _read(self) -> list[Tree]:
        assert not self._threads
        try:
            for path, data in self.archive.items():
                compare(path, 0, read(path, 0, len(data) + 1), data)
            return [read_tree(worker.chooser.top) for worker in self.workers]
        except OSError as error:
            raise Violation(f"not everything can be read: {error}") from error

    def _join(self) -> bool:
        """Returns whether all threads have ended."""
        self._is_over.set()
        deadline = time.monotonic() + HUNG_AFTER_SECONDS
        threads, self._threads = self._threads, []
        for thread in threads:
            thread.join(max(0, deadline - time.monotonic()))
        return not any(thread.is_alive() for thread in threads)

    def _raise_failure(self) -> None:
        for worker in self.workers:
            if worker.failure:
                raise worker.failure
