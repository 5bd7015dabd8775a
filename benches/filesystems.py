"""xcodefs and its peers behind one interface. Each has seven stores: disks, or else names in one directory."""

import contextlib
import os
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

STORES = 7


def run(*words: str | Path, check: bool = True) -> str:
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if check and done.returncode:
        raise SystemExit(f"{' '.join(map(str, words))} failed: {done.stdout}{done.stderr}")
    return done.stdout


class Plain:
    """The backing directory itself."""

    name = "backing directory"
    is_redundant = False
    # Otherwise its stores are directories.
    takes_devices = False

    def __init__(self, top: Path, disks: Sequence[Path] = ()) -> None:
        """The `disks` are devices if it takes those, and otherwise where their filesystems are mounted."""
        self.top, self.at = top, top / "mount"
        self.disks = disks
        self.stores = [top / f"store{n}" for n in range(STORES)]
        if disks and self.takes_devices:
            for store, disk in zip(self.stores, disks, strict=True):
                store.symlink_to(disk)
        elif disks:
            self.stores = [disk / "store" for disk in disks]
        self.at.mkdir(parents=True)

    def create(self) -> None:
        """Leaves it mounted."""

    def mount(self, missing: int = 0) -> None:
        """Leaves out the first `missing` stores."""

    def unmount(self) -> None:
        pass

    def destroy(self) -> None:
        if os.path.ismount(self.at):
            self.unmount()

    def daemon_seconds(self) -> float:
        """The processor time of the process that serves the mount. Zero if there is none."""
        ticks = 0
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if self.is_daemon(process):
                    fields = (process / "stat").read_text().rpartition(")")[2].split()
                    ticks += int(fields[11]) + int(fields[12])
        return ticks / os.sysconf("SC_CLK_TCK")

    def is_daemon(self, process: Path) -> bool:
        return bytes(self.at) in (process / "cmdline").read_bytes().split(b"\0")

    def scrub(self) -> None:
        raise NotImplementedError

    def rebuild(self) -> None:
        """Replaces the first store, which is missing."""
        raise NotImplementedError

    def make_durable(self) -> None:
        """Makes all that was written durable, in the cheapest way that does."""
        self.sync_stores()

    def sync_stores(self) -> None:
        places = self.disks if self.disks and not self.takes_devices else [self.top]
        for process in [subprocess.Popen(["sync", "-f", place]) for place in places]:
            process.wait()

    def remount(self, missing: int = 0) -> None:
        """Empties the caches too, those of the backing files included."""
        self.unmount()
        self.sync_stores()
        Path("/proc/sys/vm/drop_caches").write_text("3")
        self.mount(missing)


class Mergerfs(Plain):
    name = "mergerfs"

    def create(self) -> None:
        for store in self.stores:
            store.mkdir()
        self.mount()

    def mount(self, missing: int = 0) -> None:
        caches = "cache.files=auto-full,cache.attr=3600,cache.entry=3600,cache.negative_entry=3600,cache.readdir=true"
        # By default it would put a whole tree on one disk.
        options = f"{caches},cache.symlinks=true,minfreespace=1G" + ",category.create=mfs" * bool(self.disks)
        run("mergerfs", "-o", options, ":".join(map(str, self.stores)), self.at)

    def unmount(self) -> None:
        run("umount", self.at)


class Xcodefs(Plain):
    name = "xcodefs"
    is_redundant = True
    binary = Path("xcodefs")
    code = "xcode"
    create_options: Sequence[str | Path] = ()
    mount_options = "defaults"

    def create(self) -> None:
        for store in self.stores:
            store.mkdir()
        run(self.binary, "create", "--code", self.code, *self.create_options, *self.stores)
        self.mount()

    def mount(self, missing: int = 0) -> None:
        run(self.binary, "mount", "-o", self.mount_options, *self.stores[missing:], self.at)

    def unmount(self) -> None:
        run(self.binary, "unmount", self.at)

    def make_durable(self) -> None:
        run("sync", self.at)

    def scrub(self) -> None:
        run(self.binary, "scrub", self.at)

    def rebuild(self) -> None:
        (self.top / "new").mkdir()
        run(self.binary, "replace", self.at, self.stores[0], self.top / "new")


def make_image(path: Path) -> Path:
    if not path.is_block_device():
        with open(path, "wb") as image:
            image.truncate(4 << 30)
    return path


class Btrfs(Plain):
    name = "btrfs"
    is_redundant = True
    takes_devices = True
    loops: list[str]
    mount_options: Sequence[str] = ()

    def attach(self, image: Path) -> str:
        self.loops.append(str(image.resolve()) if self.disks else run("losetup", "--find", "--show", image).strip())
        return self.loops[-1]

    def detach(self) -> None:
        while self.loops:
            loop = self.loops.pop()
            run("btrfs", "device", "scan", "--forget", loop, check=False)
            if not self.disks:
                run("losetup", "--detach", loop)

    def create(self) -> None:
        self.loops = []
        run("mkfs.btrfs", "-q", "-K", "-d", "raid6", "-m", "raid1c3", *map(make_image, self.stores))
        self.mount()

    def mount(self, missing: int = 0) -> None:
        options = [f"device={self.attach(store)}" for store in self.stores[missing:]] + ["degraded"] * bool(missing)
        if missing > 1:
            options.append("ro")
        if self.disks:
            options += ["noatime", "nossd"]
        run("mount", "-t", "btrfs", "-o", ",".join([*options, *self.mount_options]), self.loops[0], self.at)

    def unmount(self) -> None:
        run("umount", self.at)
        self.detach()

    def destroy(self) -> None:
        super().destroy()
        self.detach()

    def make_durable(self) -> None:
        run("sync", "-f", self.at)

    def scrub(self) -> None:
        run("btrfs", "scrub", "start", "-B", self.at)

    def rebuild(self) -> None:
        run("btrfs", "replace", "start", "-B", "-K", "1", self.attach(make_image(self.top / "new")), self.at)


class Zfs(Plain):
    name = "zfs-fuse"
    is_redundant = True
    takes_devices = True
    daemon: subprocess.Popen[bytes]

    def is_daemon(self, process: Path) -> bool:
        return process.name == str(self.daemon.pid)

    def start(self) -> None:
        if subprocess.run(["zpool", "list"], capture_output=True, check=False).returncode == 0:
            raise SystemExit("a ZFS daemon is running already, and the benchmark needs its own")
        words = ["zfs-fuse", "--no-daemon", "--no-kstat-mount", "--max-arc-size", "512", "-a", "3600", "-e", "3600"]
        self.daemon = subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while (
            self.daemon.poll() is None
            and subprocess.run(["zpool", "list"], capture_output=True, check=False).returncode
        ):
            time.sleep(0.05)

    def create(self) -> None:
        self.start()
        run(
            "zpool",
            "create",
            "-o",
            "ashift=12",
            "-o",
            "cachefile=none",
            "-O",
            "atime=off",
            "-m",
            self.at,
            "bench",
            "raidz2",
            *map(make_image, self.stores),
        )

    def mount(self, missing: int = 0) -> None:
        (self.top / "away").mkdir(exist_ok=True)
        for n, store in enumerate(self.stores):
            here, away = store, self.top / "away" / store.name
            (here if os.path.lexists(here) else away).rename(away if n < missing else here)
        run("zpool", "import", "-o", "cachefile=none", "-d", self.top, "bench")

    def unmount(self) -> None:
        # It stays busy for a moment after its last file is closed.
        for _ in range(50):
            if subprocess.run(["zpool", "export", "bench"], capture_output=True, check=False).returncode == 0:
                return
            time.sleep(0.1)
        run("zpool", "export", "bench")

    def destroy(self) -> None:
        if hasattr(self, "daemon"):
            super().destroy()
            self.daemon.terminate()
            self.daemon.wait()

    def make_durable(self) -> None:
        # Neither syncfs nor the fsync of one file covers the others, and a snapshot waits for them all.
        run("zfs", "snapshot", "bench@durable")
        run("zfs", "destroy", "bench@durable")

    def wait(self) -> None:
        while "in progress" in (status := run("zpool", "status", "bench")) or "none requested" in status:
            time.sleep(0.03)

    def scrub(self) -> None:
        run("zpool", "scrub", "bench")
        self.wait()

    def rebuild(self) -> None:
        run("zpool", "replace", "bench", self.stores[0], make_image(self.top / "new"))
        while "replacing" in run("zpool", "status", "bench"):
            time.sleep(0.03)
