"""Collects what xcodefs and its peers have done in each workload, and prints it as tables."""

import mmap
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import TypeVar

Results = Iterator[tuple[str, float]]
Peer = TypeVar("Peer")


def seconds(*steps: Callable[[], object]) -> float:
    start = time.perf_counter()
    for step in steps:
        step()
    return time.perf_counter() - start


def warm_memory() -> None:
    """A virtual machine's host may take back memory that is free. Its next use then outweighs the workload."""
    mmap.mmap(-1, 4 << 30, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | mmap.MAP_POPULATE).close()


def in_turn(peers: list[Peer], rounds: int) -> Iterator[Peer]:
    """Each round begins with another."""
    for turn in range(rounds):
        yield from peers[turn % len(peers) :] + peers[: turn % len(peers)]


class Samples:
    def __init__(self, units: dict[str, str], names: list[str]) -> None:
        """`units` has each workload's. In seconds and in MB, less is better. The first name is ours."""
        self.units = units
        self.names = names
        self.values: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))

    def add(self, name: str, results: Results) -> None:
        for workload, value in results:
            self.values[workload][name].append(value)
            print(f"{name}, {workload}: {value:.2f}", flush=True)

    def speeds(self) -> dict[str, dict[str, float]]:
        """The medians, so that more is better, of the workloads that xcodefs has run."""
        return {
            workload: {
                name: statistics.median(values) ** (-1 if unit in ("s", "MB") else 1)
                for name, values in self.values[workload].items()
            }
            for workload, unit in self.units.items()
            if self.names[0] in self.values[workload]
        }

    def print_medians(self) -> None:
        def cell(values: list[float]) -> str:
            if not values:
                return ""
            digits = 2 if max(values) < 50 else 0
            return f"{statistics.median(values):,.{digits}f} ({min(values):,.{digits}f}-{max(values):,.{digits}f})"

        print_heading(self.names)
        for workload in self.speeds():
            cells = (cell(self.values[workload].get(name, [])) for name in self.names)
            print(f"| {workload}, {self.units[workload]} |", " | ".join(cells), "|")

    def print_ratios(self, peers: list[str]) -> None:
        """xcodefs's speed over each peer's, in bold where it is the slower."""

        def cell(speed: dict[str, float], name: str) -> str:
            if name not in speed:
                return ""
            ratio = round(speed[self.names[0]] / speed[name], 2)
            return f"**{ratio:.2f} x**" if ratio < 1 else f"{ratio:.2f} x"

        print_heading([f"against {name}" for name in peers])
        for workload, speed in self.speeds().items():
            print(f"| {workload} |", " | ".join(cell(speed, name) for name in peers), "|")


def print_heading(columns: list[str]) -> None:
    print("\n| workload |", " | ".join(columns), "|")
    print("|---" * (len(columns) + 1) + "|")
