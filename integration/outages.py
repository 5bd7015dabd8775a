"""The faults that a test has caused, which are the only reasons that an error can have.

A member is *out* from just before it is unplugged until the daemon has been seen to have it online again. So the
record errs only towards excusing, and by no more than the daemon's own delay.
"""

import math
from pathlib import Path

from model import Clock


class Outages:
    """One thread keeps the record, and any may ask. Each `since` is a tick of the clock."""

    def __init__(self, clock: Clock, tolerance: int) -> None:
        self._clock = clock
        self._tolerance = tolerance
        self._predecessors: dict[Path, Path] = {}
        self._out_until: dict[Path, float] = {}
        self._past_tolerance_until = 0.0
        self._crashed_until = 0.0

    @property
    def out(self) -> set[Path]:
        return {member for member, until in self._out_until.items() if until == math.inf}

    def pair(self, old: Path, new: Path) -> None:
        """No stripe is on both a member and its replacement, so the two are one loss."""
        self._predecessors[new] = old

    def unpair(self) -> None:
        self._predecessors.clear()

    def go_out(self, *members: Path) -> None:
        self._out_until |= dict.fromkeys(members, math.inf)
        if self._losses() > self._tolerance:
            self._past_tolerance_until = math.inf

    def come_back(self, *members: Path) -> None:
        now = self._clock.tick()
        self._out_until |= dict.fromkeys(self.out.intersection(members), now)
        if self._losses() <= self._tolerance:
            self._past_tolerance_until = min(self._past_tolerance_until, now)

    def crash(self) -> None:
        self._crashed_until = math.inf

    def restart(self) -> None:
        self._crashed_until = self._clock.tick()

    def has_crashed(self, since: float = math.inf) -> bool:
        return since <= self._crashed_until

    def was_past_tolerance(self, since: float = math.inf) -> bool:
        return since <= self._past_tolerance_until

    def were_out(self, since: int) -> set[Path]:
        return {member for member, until in self._out_until.items() if since <= until}

    def _losses(self) -> int:
        return len({self._predecessors.get(member, member) for member in self.out})
