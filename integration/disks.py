"""Small filesystems on loop devices, as members for tests and benchmarks. Needs root.

    with Disks([400, 400, 2000], "btrfs") as disks:
        ...                     # disks.paths are three mounted directories of those sizes in MiB

    with Spindles([8192] * 7, "xfs", costs=SPINNING) as disks:
        ...
        disks.counters()        # what each disk has done

`Disks` are plain. `Spindles` go through the model in spindle/, which can be slow, fail and lose power. The images
are sparse and in memory, so only what is written takes room.
"""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any, Self

TARGET = Path(__file__).resolve().parent.parent / "target"

# How each is made on an image of zeros, and mounted so that it does no work of its own in the background.
FILESYSTEMS = {
    "ext4": ("mkfs.ext4 -q -b 4096 -E lazy_itable_init,lazy_journal_init,nodiscard", "noatime,noinit_itable"),
    "xfs": ("mkfs.xfs -q -K -s size=4096", "noatime,nouuid"),
    "btrfs": ("mkfs.btrfs -q -K", "noatime,nossd,nodiscard"),
}


@dataclass(frozen=True)
class Costs:
    seek_ms: float
    mb_per_s: float


SPINNING = Costs(seek_ms=8, mb_per_s=180)


@dataclass(frozen=True)
class Counters:
    """Since the disks were made. Subtract two for the work between them."""

    reads: int
    writes: int
    flushes: int
    seeks: int
    read_bytes: int
    written_bytes: int
    busy_seconds: float

    def __sub__(self, earlier: "Counters") -> "Counters":
        return Counters(*(now - then for now, then in zip(astuple(self), astuple(earlier), strict=True)))


def find_spindle() -> Path:
    """SPINDLE if that is set. Otherwise the one that was built with XCODEFS, or else any in this tree."""
    if named := os.environ.get("SPINDLE"):
        return Path(named)
    beside = Path(os.environ.get("XCODEFS", TARGET / "release/xcodefs")).parent
    for directory in (beside, TARGET / "release", TARGET / "debug"):
        if (program := directory / "examples/spindle").exists():
            return program
    raise FileNotFoundError(f"there is no {beside}/examples/spindle: run `cargo build --example spindle`")


def _run(*words: str | Path) -> str:
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, words))}: {done.stdout}{done.stderr}")
    return done.stdout.strip()


def _unmount(mountpoint: Path) -> None:
    """A daemon that was killed while it started a program can leave a child, with its descriptors for a moment."""
    deadline = time.monotonic() + 10
    while time.monotonic() < deadline:
        with contextlib.suppress(RuntimeError):
            _run("umount", mountpoint)
            return
        time.sleep(0.05)
    _run("umount", mountpoint)


def _let_go(mountpoint: Path) -> None:
    """Never fails: it may be in use, or not mounted."""
    subprocess.run(["umount", "--lazy", mountpoint], capture_output=True, check=False)


class Disks:
    """A context in which the disks exist. Everything is unmounted, detached and deleted at its end.

    Without a `filesystem` there are only the `devices`, and whatever is put on them must be taken off again.
    XFS needs 300 MiB, and btrfs 110.
    """

    def __init__(self, sizes_mib: Sequence[int], filesystem: str | None = "ext4") -> None:
        self.sizes_mib = list(sizes_mib)
        self.filesystem = filesystem
        self.numbers = range(len(sizes_mib))
        self.paths: list[Path] = []
        self._loops: dict[int, tuple[Path, int]] = {}

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as undo:
            self._top = Path(tempfile.mkdtemp(prefix="disks-")).resolve()
            undo.callback(self._top.rmdir)
            _run("mount", "-t", "tmpfs", "-o", f"size={sum(self.sizes_mib) + 1}M,mode=755", "tmpfs", self._top)
            undo.callback(_let_go, self._top)
            self._backing = self._serve([self._make_image(n) for n in self.numbers], undo)
            self.paths = [self._top / f"disk{n}" for n in self.numbers if self.filesystem]
            undo.callback(self._release)
            for n in self.numbers:
                self._attach(n)
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    @property
    def devices(self) -> list[Path]:
        """They change at `remount` and `restart`."""
        return [self._loops[n][0] for n in self.numbers]

    def remount(self, *numbers: int) -> None:
        """Of those disks, or of all. It empties their caches and no others, and revives a filesystem that gave up."""
        for n in numbers or self.numbers:
            self._detach(n)
            self._attach(n)

    def _make_image(self, n: int) -> Path:
        image = self._top / f"image{n}"
        with image.open("wb") as file:
            file.truncate(self.sizes_mib[n] << 20)
        if self.filesystem:
            _run(*FILESYSTEMS[self.filesystem][0].split(), image)
        return image

    def _serve(self, images: list[Path], undo: contextlib.ExitStack) -> list[list[str | Path]]:
        """Returns the arguments of losetup for each image."""
        return [[image] for image in images]

    def _attach(self, n: int) -> None:
        device = Path(_run("losetup", "--find", "--show", *self._backing[n]))
        try:
            self._loops[n] = device, os.open(device, os.O_RDONLY)
        finally:
            # It is open, so this only marks it to go with its last user. It cannot be left behind then, nor be
            # detached by number after that number has become somebody else's.
            _run("losetup", "--detach", device)
        if self.filesystem:
            self.paths[n].mkdir(exist_ok=True)
            _run("mount", "-t", self.filesystem, "-o", FILESYSTEMS[self.filesystem][1], device, self.paths[n])

    def _detach(self, n: int) -> None:
        if self.filesystem:
            _unmount(self.paths[n])
        os.close(self._loops.pop(n)[1])

    def _release(self) -> None:
        for path in self.paths:
            _let_go(path)
        for _, descriptor in self._loops.values():
            os.close(descriptor)
        self._loops.clear()


class Spindles(Disks):
    """Without `costs` they are as fast as memory. Only `volatile` ones lose anything at a cut, which takes a copy of
    all that is overwritten.
    """

    def __init__(
        self,
        sizes_mib: Sequence[int],
        filesystem: str | None = "ext4",
        *,
        costs: Costs | None = None,
        volatile: bool = False,
    ) -> None:
        super().__init__(sizes_mib, filesystem)
        self._command: list[str | Path] = [find_spindle(), *(["--volatile"] if volatile else [])]
        if costs:
            self._command += [f"--seek-ms={costs.seek_ms}", f"--mb-per-s={costs.mb_per_s}"]
        self._asking = threading.Lock()

    def counters(self) -> list[Counters]:
        return [Counters(**fields) for fields in self._ask("count")]

    def cut(self) -> None:
        """Cuts the power of all disks at once. All their I/O fails until `restart`."""
        self._ask("cut")

    def cut_after(self, flushes: int) -> None:
        """Returns at once. That many more flushes finish, on whichever disks, and the power fails in the next."""
        self._ask("cut_after", flushes=flushes)

    def is_on(self) -> bool:
        return bool(self._ask("is_on"))

    def restart(self, seed: int = 0, drops_all: bool = False) -> int:
        """Cuts the power if it is on, and boots again. Nothing may be using the filesystems.

        The seed chooses which unflushed writes were dropped or torn, unless it `drops_all`. Returns their number.
        """
        self.cut()
        for n in self.numbers:
            self._detach(n)
        harmed = int(self._ask("restore", seed=seed, drops_all=drops_all))
        for n in self.numbers:
            self._attach(n)
        return harmed

    def fail(self, n: int, fails: bool = True) -> None:
        """All I/O of one disk fails, or works again. Its filesystem stays mounted, and answers from its caches."""
        self._ask("fail", disk=n, fails=fails)

    def slow(self, n: int, seconds: float) -> None:
        """Each request to one disk takes that much longer from now on."""
        self._ask("delay", disk=n, seconds=seconds)

    def ignore_flushes(self, ignores: bool = True) -> None:
        """The disks lie, which no filesystem survives. It shows that a test can fail."""
        self._ask("ignore_flushes", ignores=ignores)

    def _serve(self, images: list[Path], undo: contextlib.ExitStack) -> list[list[str | Path]]:
        served = self._top / "served"
        served.mkdir()
        # In a session of its own, it outlives a Ctrl-C for long enough that its filesystems can be unmounted.
        self._spindle = subprocess.Popen(
            [*self._command, served, *images],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        undo.callback(self._spindle.communicate)
        undo.callback(self._spindle.kill)
        undo.callback(_let_go, served)
        self._answer()
        return [["--direct-io=on", served / str(n)] for n in self.numbers]

    def _attach(self, n: int) -> None:
        super()._attach(n)
        Path("/sys/block", self._loops[n][0].name, "queue/rotational").write_text("1")
        # udev reads each new device, which must not be counted as the user's work.
        if shutil.which("udevadm"):
            subprocess.run(["udevadm", "settle"], capture_output=True, check=False)

    def _release(self) -> None:
        # With the power off, nothing has to be written back or waited for.
        with contextlib.suppress(OSError, RuntimeError):
            self.cut()
        super()._release()

    def _ask(self, verb: str, **arguments: object) -> Any:
        with self._asking:
            print(json.dumps({"do": verb, **arguments}), file=self._spindle.stdin, flush=True)
            return self._answer()

    def _answer(self) -> Any:
        assert self._spindle.stdout
        if not (line := self._spindle.stdout.readline()):
            raise RuntimeError(f"spindle ended with {self._spindle.wait()}")
        return json.loads(line)
