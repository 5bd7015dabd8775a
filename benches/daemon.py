"""A pool whose daemon is a child of the benchmark, so that its memory and its processor time can be read."""

import json
import os
import resource
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filesystems import run


class Daemon:
    def __init__(self, binary: Path, members: Sequence[Path], top: Path, options: str) -> None:
        self.binary = binary
        self.members = list(members)
        self.at = top / "mount"
        self.log = top / "log"
        self.options = options
        # Of the daemons of earlier mounts.
        self.earlier_seconds = 0.0
        self.earlier_peak_mib = 0.0

    def mount(self) -> None:
        with self.log.open("ab") as log:
            words: list[str | Path] = [self.binary, "mount", "-f", "-o", self.options, *self.members, self.at]
            self.process = subprocess.Popen(words, stderr=log)
        while not (os.path.ismount(self.at) and self.command("status", "--prometheus", check=False)):
            if self.process.poll() is not None:
                raise SystemExit(f"the mount failed: {self.log.read_text()}")
            time.sleep(0.02)

    def unmount(self) -> None:
        peak_mib = self.memory_mib("VmHWM")
        self.command("unmount")
        _, _, usage = os.wait4(self.process.pid, 0)
        self.process.returncode = 0
        self.earlier_seconds += usage.ru_utime + usage.ru_stime
        # A child starts with its parent's peak, so only a higher one is its own.
        if usage.ru_maxrss > resource.getrusage(resource.RUSAGE_SELF).ru_maxrss:
            peak_mib = usage.ru_maxrss / 1024
        self.earlier_peak_mib = max(self.earlier_peak_mib, peak_mib)

    def remount(self) -> None:
        self.unmount()
        self.mount()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        run("umount", "-l", self.at, check=False)

    def command(self, verb: str, *words: str | Path, check: bool = True) -> str:
        return run(self.binary, verb, self.at, *words, check=check)

    def status(self) -> Any:
        return json.loads(self.command("status", "--json", check=False))

    def sync(self) -> None:
        run("sync", self.at)

    def processor_seconds(self) -> float:
        """Of all its threads, in the kernel too. The clock's number is what clock_getcpuclockid(3) gives."""
        return self.earlier_seconds + time.clock_gettime(~self.process.pid << 3 | 2)

    def memory_mib(self, field: str) -> float:
        """`field` is VmRSS for now, and VmHWM for the peak. A daemon that has ended has none."""
        lines = Path(f"/proc/{self.process.pid}/status").read_text().splitlines()
        return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), 0)

    def take_peak_mib(self) -> float:
        """The peak since the last call."""
        peak_mib = max(self.earlier_peak_mib, self.memory_mib("VmHWM"))
        self.earlier_peak_mib = 0
        Path(f"/proc/{self.process.pid}/clear_refs").write_text("5")
        return peak_mib


@contextmanager
def new_pool(binary: Path, members: Sequence[Path], top: Path, options: str = "") -> Iterator[Daemon]:
    """Makes the members' directories, and mounts the pool inside `top`."""
    daemon = Daemon(binary, members, top, options)
    for directory in [*members, daemon.at]:
        directory.mkdir()
    run(binary, "create", *members)
    try:
        daemon.mount()
        yield daemon
    finally:
        daemon.kill()
