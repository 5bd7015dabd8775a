"""What a pool must hold, while it runs and after a crash. Nothing here touches a filesystem.

Each thread changes only a directory of its own, so its `History` has one exact state after each operation. One
`Clock` orders the operations of all threads. An operation takes effect at some tick between its start and its end, so
a state can have been current from the start of the operation that made it to the end of the next.

A crash must leave the states of one single tick, no earlier than the start of the last `fsync` that succeeded:

    thread 1   --[write a]--------[write b]----------[write c]--
    thread 2   ------------[fsync]-----------[write d]----------

Here a is acknowledged. The rest may be lost, but c cannot survive without d, nor d without b.
"""

import itertools
import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import xxhash


class Violation(AssertionError):
    """The pool has broken a promise."""


@dataclass(frozen=True)
class File:
    data: bytes = field(default=b"", repr=False)
    tag: bytes = b""
    """The value of its one extended attribute."""
    inode: object = field(default_factory=object)
    """Equal for the links of one file."""

    @cached_property
    def digest(self) -> str:
        return xxhash.xxh3_64_hexdigest(self.data)

    def written(self, offset: int, data: bytes) -> "File":
        return replace(self, data=self.data[:offset].ljust(offset, b"\0") + data + self.data[offset + len(data) :])

    def resized(self, size: int) -> "File":
        return replace(self, data=self.data[:size].ljust(size, b"\0"))

    def punched(self, offset: int, length: int) -> "File":
        return self.written(offset, bytes(length)).resized(len(self.data))


Tree = Mapping[str, File]


def with_file(tree: Tree, changed: File) -> Tree:
    """Every link shows the change."""
    return {name: changed if file.inode == changed.inode else file for name, file in tree.items()}


def without(tree: Tree, gone: str) -> Tree:
    return {name: file for name, file in tree.items() if name != gone}


class Entry(NamedTuple):
    name: str
    size: int
    digest: str
    tag: bytes
    links: tuple[str, ...]


def summarise(tree: Tree) -> frozenset[Entry]:
    """All that tells two trees apart, without their bytes."""
    links: dict[object, list[str]] = {}
    for name in sorted(tree):
        links.setdefault(tree[name].inode, []).append(name)
    return frozenset(
        Entry(name, len(file.data), file.digest, file.tag, tuple(links[file.inode])) for name, file in tree.items()
    )


class Clock:
    """Counts events, not time."""

    def __init__(self) -> None:
        self._ticks = itertools.count(1)
        self._lock = threading.Lock()
        self.acknowledged = 0
        """Whatever ended before this tick is durable."""
        self.wanted_from: float = math.inf
        """The states from this tick on are still to be compared with a snapshot."""

    def tick(self) -> int:
        with self._lock:
            return next(self._ticks)

    def acknowledge(self, tick: int) -> None:
        with self._lock:
            self.acknowledged = max(self.acknowledged, tick)


@dataclass(frozen=True)
class Step:
    what: str
    start: float
    end: float
    """Infinite if the daemon died before it answered."""
    after: frozenset[Entry]


class History:
    """The states of one directory that a crash could still bring back, the oldest first."""

    def __init__(self, name: str, clock: Clock, tree: Tree) -> None:
        self.name = name
        self.clock = clock
        self.tree = tree
        self.steps = [Step("the start", 0, 0, summarise(tree))]

    def record(self, what: str, start: int, tree: Tree, is_answered: bool = True) -> None:
        self.tree = tree
        self.steps.append(Step(what, start, self.clock.tick() if is_answered else math.inf, summarise(tree)))
        while len(self.steps) > 1 and self.steps[1].end < min(self.clock.acknowledged, self.clock.wanted_from):
            del self.steps[0]

    def spans_of(self, found: Tree, since: float, until: float) -> list[tuple[float, float]]:
        """The ranges of ticks, between those two, in which `found` can have been the state."""
        summary = summarise(found)
        ends = [step.end for step in self.steps[1:]] + [math.inf]
        possible = [
            (step, end) for step, end in zip(self.steps, ends, strict=True) if end > since and step.start < until
        ]
        if spans := [(step.start, end) for step, end in possible if step.after == summary]:
            return spans
        nearest = min((step for step, _ in possible), key=lambda step: len(step.after ^ summary))
        raise Violation(
            f"{self.name} is in none of the {len(possible)} states that it has had from tick {since} to {until}. "
            f"The nearest, after {nearest.what}, has {sorted(nearest.after - summary)} "
            f"and not {sorted(summary - nearest.after)}"
        )


def judge_crash(histories: Sequence[History], found: Sequence[Tree]) -> None:
    """Raises unless the directories are as they all were at one tick, with nothing acknowledged missing."""
    judge_moment(histories, found, histories[0].clock.acknowledged, math.inf)


def judge_moment(histories: Sequence[History], found: Sequence[Tree], since: float, until: float) -> None:
    """Raises unless the directories are as they all were at one tick between those two."""
    spans = {history.name: history.spans_of(tree, since, until) for history, tree in zip(histories, found, strict=True)}
    # If ranges share a tick, they share the latest of their starts.
    starts = (start for own in spans.values() for start, _ in own)
    if not any(all(any(start <= tick < end for start, end in own) for own in spans.values()) for tick in starts):
        raise Violation(f"an operation survived, and an earlier one did not. The directories are of the ticks {spans}")
