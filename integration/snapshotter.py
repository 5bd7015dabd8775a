"""A thread that takes, restores and deletes snapshots beside a `Workload`, and holds them against its model.

A snapshot must have all the workers' directories as they were at one tick while it was being taken, and keep them so.
One more directory is restored from two snapshots in turn, and must always be wholly the one or the other.
"""

import json
import math
import subprocess
import threading
from collections import Counter
from pathlib import Path
from typing import Self

from model import Entry, History, Violation, judge_moment, summarise
from operations import read_tree
from workload import Faults, Workload

SIDES = ("left", "right")
SWAPPED = "swapped"
MOST_KEPT = 2
PAUSE_SECONDS = 0.3


def contents(top: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in top.iterdir()}


class Snapshotter:
    def __init__(self, binary: Path, load: Workload, faults: Faults) -> None:
        self.binary = binary
        self.load = load
        self.faults = faults
        self.counts: Counter[str] = Counter()
        self.sides: dict[str, dict[str, bytes]] = {}
        self.possible_sides: set[str] = set()
        self.unjudged: tuple[str, int, float] | None = None
        """Its name, and the ticks between which it was taken. The second is infinite if that was never confirmed."""
        self.judged: dict[str, list[frozenset[Entry]]] = {}
        self.failure: Exception | None = None
        self._thread: threading.Thread | None = None
        self._is_over = threading.Event()

    def __enter__(self) -> Self:
        top = self.load.top / SWAPPED
        top.mkdir()
        for n, side in enumerate(SIDES):
            for number in range(20 * n, 20 * n + 60):
                (top / str(number)).write_bytes(f"{side}{number}".encode() * 2000)
            (top / str(21 * n)).unlink()
            self.sides[side] = contents(top)
            self.possible_sides = {side}
            assert self._command("create", side)
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over.set()

    def start(self) -> None:
        self._is_over.clear()
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._is_over.set()
        if self._thread:
            self._thread.join()
        if self.failure:
            raise self.failure

    def _command(self, verb: str, *words: str) -> bool:
        """Whether it succeeded. A failure needs a reason."""
        start = self.load.clock.tick()
        done = subprocess.run([self.binary, "snapshot", verb, self.load.top, *words], capture_output=True, check=False)
        if done.returncode == 0:
            self.counts[verb] += 1
            self.load.clock.acknowledge(start)
        elif not (self.faults.has_crashed() or self.faults.was_past_tolerance(since=start)):
            raise Violation(f"snapshot {verb} {words} failed for no reason: {done.stderr.decode()}")
        return done.returncode == 0

    def _names(self) -> list[str] | None:
        words: list[str | Path] = [self.binary, "snapshot", "list", "--json", self.load.top]
        done = subprocess.run(words, capture_output=True, check=False)
        return None if done.returncode else [snapshot["name"] for snapshot in json.loads(done.stdout)["snapshots"]]

    def _work(self) -> None:
        try:
            while not self._is_over.wait(PAUSE_SECONDS) and not self.faults.has_crashed():
                self._swap()
                if not self.unjudged:
                    self._take()
                while len(self.judged) > MOST_KEPT:
                    del self.judged[next(iter(self.judged))]
                kept = {*SIDES, *self.judged, self.unjudged and self.unjudged[0]}
                if doomed := [name for name in self._names() or [] if name not in kept]:
                    self._command("delete", *doomed)
        except Exception as failure:
            self.failure = failure

    def _take(self) -> None:
        clock = self.load.clock
        # No state from before the tick can be dropped between these two lines.
        clock.wanted_from = 0
        start = clock.wanted_from = clock.tick()
        name = f"taken{start}"
        is_confirmed = self._command("create", name)
        self.unjudged = (name, start, clock.tick() if is_confirmed else math.inf)

    def _swap(self) -> None:
        side = SIDES[self.counts["restore"] % 2]
        self.possible_sides.add(side)
        if self._command("restore", side, SWAPPED):
            self.possible_sides = {side}
            start = self.load.clock.tick()
            try:
                self._check_swapped()
            except OSError:
                if not (self.faults.has_crashed() or self.faults.was_past_tolerance(since=start)):
                    raise

    def _check_swapped(self) -> None:
        if contents(self.load.top / SWAPPED) not in [self.sides[side] for side in self.possible_sides]:
            raise Violation(f"the restored directory is none of {self.possible_sides}")

    def verify(self) -> None:
        """With all threads stopped, and before the workers' histories are begun anew."""
        self._check_swapped()
        directory = self.load.top / ".snapshots"
        workers = self.load.workers
        for name, expected in self.judged.items():
            if [summarise(read_tree(directory / name / worker.history.name)) for worker in workers] != expected:
                raise Violation(f"snapshot {name} has changed")
        if self.unjudged:
            name, since, until = self.unjudged
            if until < math.inf or (directory / name).exists():
                found = [read_tree(directory / name / worker.history.name) for worker in workers]
                judge_moment([worker.history for worker in workers], found, since, until)
                self.judged[name] = [summarise(tree) for tree in found]
                self.counts["compared"] += 1
        self.unjudged = None
        self.load.clock.wanted_from = math.inf

    def restore_everything(self) -> None:
        """With all threads stopped. The workers go on from the oldest snapshot."""
        if name := next(iter(self.judged), None):
            assert self._command("restore", name)
            self.possible_sides = set(SIDES)
            for worker, expected in zip(self.load.workers, self.judged[name], strict=True):
                tree = read_tree(worker.chooser.top)
                if summarise(tree) != expected:
                    raise Violation(f"{worker.history.name} is not as snapshot {name} has it")
                worker.history = History(worker.history.name, self.load.clock, tree)
