"""Pools on real directories, driven through the real binary."""

import contextlib
import errno
import fcntl
import hashlib
import json
import os
import random
import shutil
import signal
import stat
import struct
import subprocess
import time
from pathlib import Path

from disks import Disks
from gate import READS, Gate

ROOT = Path(__file__).resolve().parent.parent
BINARY = Path(os.environ.get("XCODEFS", ROOT / "target/release/xcodefs"))
MIB = 1 << 20
CELL = 16 << 10
FS_IOC_GETFLAGS = 0x80086601
KEEPS_THE_CRC = bytes.fromhex("410671db01")
# More than each needs for itself, and no less than its smallest size.
OVERHEAD_MIB = {"ext4": 64, "xfs": 300, "btrfs": 200}
SCALE = int(os.environ.get("SCALE", "1"))
# Seconds after which a wait counts as a hang. No test measures time, so on a very slow machine just raise it.
DEADLINE = int(os.environ.get("DEADLINE", "200"))


def run(*words, code=0, timeout=DEADLINE, **options):
    """Runs a program, and checks its exit code unless `code` is None."""
    done = subprocess.run([os.fspath(w) for w in words], capture_output=True, timeout=timeout, check=False, **options)
    done.stdout, done.stderr = (text.decode(errors="replace") for text in (done.stdout, done.stderr))
    assert code is None or done.returncode == code, f"{words}: {done.returncode}\n{done.stdout[-4000:]}\n{done.stderr}"
    return done


def xcodefs(*words, **options):
    return run(BINARY, *words, **options)


def as_user(uid, *words, **options):
    return run(*words, user=uid, group=uid, extra_groups=[], **options)


def as_if_installed(root, script, *arguments):
    """Runs `script` in a private namespace in which `root` lies over the system's directories."""
    overlay = 'mount -t overlay overlay -o "lowerdir=$0/sbin:$(realpath /sbin)" "$(realpath /sbin)"'
    overlay += '; mount -t overlay overlay -o "lowerdir=$0/usr/bin:/usr/bin" /usr/bin'
    return run("unshare", "-m", "sh", "-exc", f"{overlay}\n{script}", root, *arguments)


def wait_until(condition, explain=lambda: "", pause=0.05):
    deadline = time.monotonic() + DEADLINE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"it never happened\n{explain()}"
        time.sleep(pause)
    return value


def linger(seconds, unless=lambda: False, pause=0.05):
    """Gives a fault time to show. A sound program passes however long or short this turns out to be."""
    end = time.monotonic() + seconds
    while time.monotonic() < end and not unless():
        time.sleep(pause)


@contextlib.contextmanager
def until_full():
    """Ends the block at ENOSPC. Any other error is a failure."""
    try:
        yield
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise


# For `Lab.pool`.
CODECS = {"key": b"a passphrase for the tests", "create": ["--compression", "zstd"]}


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def prose(size, seed=0):
    """Text, which compresses about three times."""
    rng = random.Random(seed)
    words = [rng.randbytes(3).hex().encode() + rng.choice([b" ", b" the ", b".\n"]) for _ in range(200)]
    return b"".join(rng.choices(words, k=size // 7 + 1))[:size]


def put(path, data):
    """Writes a file, and has it acknowledged."""
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def read_afresh(path):
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


def flip(path, offset, pattern=b"\xff"):
    with open(path, "r+b") as file:
        old = os.pread(file.fileno(), len(pattern), offset)
        os.pwrite(file.fileno(), bytes(a ^ b for a, b in zip(old, pattern, strict=True)), offset)
        os.fsync(file.fileno())


def fill_until_full(path, chunk_bytes=MIB):
    """Returns the hash and the size of what was accepted."""
    digest, size, chunk = hashlib.sha256(), 0, noise(chunk_bytes)
    with open(path, "wb", buffering=0) as file:
        with until_full():
            while True:
                written = file.write(chunk)
                digest.update(chunk[:written])
                size += written
        os.fsync(file.fileno())
    return digest.hexdigest(), size


def sha(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def snapshot(top, attributes=False):
    """Every path under `top`, with its contents."""
    found = {}
    for path in Path(top).rglob("*"):
        info = path.lstat()
        what = sha(path) if stat.S_ISREG(info.st_mode) else os.readlink(path) if path.is_symlink() else info.st_rdev
        if attributes:
            names = os.listxattr(path, follow_symlinks=False)
            xattrs = {name: os.getxattr(path, name, follow_symlinks=False) for name in names}
            links = None if stat.S_ISDIR(info.st_mode) else info.st_nlink
            what = (what, info.st_mode, info.st_uid, info.st_gid, info.st_mtime_ns, links, xattrs)
        found[str(path.relative_to(top))] = what
    return found


def inode_flags(top):
    """The files and directories under `top` that have any, each with `i`, `a` or both."""
    found = {}
    for path in Path(top).rglob("*"):
        if not path.is_symlink() and (path.is_file() or path.is_dir()):
            descriptor = os.open(path, os.O_RDONLY)
            (bits,) = struct.unpack("I", fcntl.ioctl(descriptor, FS_IOC_GETFLAGS, bytes(4)))
            os.close(descriptor)
            found[str(path.relative_to(top))] = "i" * bool(bits & 0x10) + "a" * bool(bits & 0x20)
    return {path: flags for path, flags in found.items() if flags}


def describe_with_snapshots(top):
    """What a fixture's list has: every path with its attributes and any flags, in the pool's snapshots too."""
    found = {}
    for tree in [top, *(top / ".snapshots").glob("*")]:
        flags = inode_flags(tree)
        for path, what in snapshot(tree, attributes=True).items():
            found[str((tree / path).relative_to(top))] = repr((*what, flags[path]) if path in flags else what)
    return found


def disk_usage(*paths):
    return int(run("du", "-scB1", *paths).stdout.splitlines()[-1].split()[0])


def available(path):
    info = os.statvfs(path)
    return info.f_bavail * info.f_frsize


def through_bindfs(lab, directory, *options):
    """Returns the view, and the process that serves it."""
    view = lab.directory()
    process = lab.spawn("bindfs", "-f", *options, directory, view)
    wait_until(lambda: os.path.ismount(view))
    return view, process


def mounts_under(top):
    """The deepest and the latest first."""
    paths = [line.split()[4] for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()]
    paths = [path.encode().decode("unicode_escape") for path in paths]
    return [path for path in reversed(paths) if Path(path).is_relative_to(top)]


class Lab:
    """A directory in which everything is unmounted, stopped and deleted at the end."""

    def __init__(self, path):
        self.path, self.processes, self.pools, self.count = path, [], [], 0
        # For a pool. No other on this machine has it.
        self.name = path.name
        self.gates = contextlib.ExitStack()
        self.devices = contextlib.ExitStack()

    def directory(self, name=None, size_mib=None):
        """With a size, it is a small filesystem of its own."""
        self.count += 1
        path = self.path / (name or f"d{self.count}")
        path.mkdir(parents=True)
        if size_mib:
            run("mount", "-t", "tmpfs", "-o", f"size={size_mib}M", "tmpfs", path)
        return path

    def member(self, size_mib=None):
        """A directory inside a filesystem of that size. Unlike a mountpoint, it can be unplugged by renaming it."""
        return self.directory(self.directory(size_mib=size_mib) / "member")

    def members(self, filesystem, rooms_mib, exact=False):
        """Directories on loop devices. Unless those are `exact`ly that size, a file takes up all but that room."""
        sizes_mib = [room if exact else room + OVERHEAD_MIB[filesystem] for room in rooms_mib]
        disks = self.devices.enter_context(Disks(sizes_mib, filesystem))
        for path, room_mib in zip(disks.paths, rooms_mib, strict=True):
            if not exact:
                run("fallocate", "-l", str(available(path) - room_mib * MIB), path / "ballast")
                run("sync", "-f", path)
        return [self.directory(path / "member") for path in disks.paths]

    def gate(self, directories, accesses=READS):
        return self.gates.enter_context(Gate(directories, accesses))

    def spawn(self, *words, **options):
        self.processes.append(subprocess.Popen([os.fspath(word) for word in words], **options))
        return self.processes[-1]

    def pool(self, members=5, code="xcode", options="", mountpoint=None, name=None, key=None, create=()):
        """`members` is a number, or a list of directories. With a name, it is mounted by that. With a key, which is
        bytes, it is encrypted."""
        key_file = key and self.key_file(key)
        create = [*create, *(["--key-file", key_file] if key else [])]
        members = [self.directory() for _ in range(members)] if isinstance(members, int) else members
        xcodefs("create", "--code", code, *(["--name", name] if name else []), *create, *members)
        self.pools.append(Pool(self, members, mountpoint or self.directory(f"pool{len(self.pools)}")))
        self.pools[-1].source = name and [f"pool={name}"]
        self.pools[-1].key_file = key_file
        self.pools[-1].mount(options)
        return self.pools[-1]

    def run_with_a_user(self, script):
        """In the home of an ordinary user, with ./xcodefs. `user` runs a command as them, and $1 can name a pool."""
        home = self.directory(size_mib=1000)
        shutil.copy(BINARY, home)
        os.chown(home, 65534, 65534)
        # Many machines keep /dev/fuse to root, so this makes one of its own in a private namespace.
        start = """
            mkdir dev && mount -t tmpfs tmpfs dev && mknod -m 666 dev/fuse c 10 229 && mount --bind dev/fuse /dev/fuse
            user() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }
        """
        run("unshare", "-m", "sh", "-exc", start + script, "-", self.name, cwd=home)

    def key_file(self, key):
        path = self.directory() / "key"
        path.touch(0o600)
        path.write_bytes(key)
        return path

    def close(self):
        with self.devices:
            for process in self.processes:
                process.kill()
            self.gates.close()
            for path in [*(m for pool in self.pools for m in mounts_under(pool.at)), *mounts_under(self.path)]:
                xcodefs("unmount", path, code=None)
                run("umount", "-l", path, code=None)
            for process in self.processes:
                process.wait()
            shutil.rmtree(self.path)


class Pool:
    def __init__(self, lab, members, mountpoint):
        self.lab, self.members, self.at, self.daemon = lab, list(members), mountpoint, None
        self.source = None
        self.key_file = None

    def __truediv__(self, name):
        return self.at / name

    def mount(self, options="", members=None, through=()):
        """`through` is a command that executes the daemon, such as `prlimit`."""
        words = ["mount", "-f", "-o", self.with_key(options), *(members or self.source or self.members), self.at]
        self.daemon = self.lab.spawn(*through, BINARY, *words)
        wait_until(lambda: self.daemon.poll() is not None or os.path.ismount(self.at) and self.is_served())
        assert self.daemon.poll() is None

    def with_key(self, options):
        return f"key_file={self.key_file},{options}" if self.key_file else options

    def key_words(self):
        """For the commands on a pool that is not mounted."""
        return ["--key-file", self.key_file] if self.key_file else []

    def is_served(self):
        return xcodefs("status", self.at, code=None).returncode != 1

    def unmount(self):
        xcodefs("unmount", self.at)

    def remount(self, options=""):
        self.unmount()
        self.mount(options)

    def remount_with_gate(self):
        """Returns an open gate before all reads of the columns. No member is given up for standing at it."""
        self.unmount()
        gate = self.lab.gate([member / "data" for member in self.members])
        self.mount(f"io_timeout={2 * DEADLINE}")
        return gate

    def start(self, verb, *words):
        """Starts a command, and does not wait for it."""
        return self.lab.spawn(BINARY, verb, self.at, *words)

    def sync(self):
        run("sync", self.at)

    def kill(self):
        self.daemon.send_signal(signal.SIGKILL)
        self.daemon.wait()

    def command(self, verb, *words, **options):
        return xcodefs(verb, self.at, *words, **options)

    def status(self, code=None):
        return json.loads(self.command("status", "--json", code=code).stdout)

    def scrub(self, code=0):
        return json.loads(self.command("scrub", "--json", code=code).stdout)

    def wait_for(self, state):
        def has_settled():
            status = self.status()
            return status["state"] == state and not status["activities"]

        wait_until(has_settled, self.describe)

    def wait_for_member(self, n, *states):
        """It is found by its path, which outlasts a change of the members' order."""

        def state():
            return {member["path"]: member["state"] for member in self.status()["members"]}.get(str(self.members[n]))

        wait_until(lambda: state() in states, self.describe)

    def describe(self):
        return self.command("status", code=None).stdout

    def events(self):
        return [event["event"] for event in self.status()["events"]]

    def states(self):
        return [member["state"] for member in self.status()["members"]]

    def unplug(self, *numbers):
        for n in numbers:
            self.members[n].rename(f"{self.members[n]}.away")

    def lose(self, *numbers):
        """Unplugs them, and waits until the daemon knows."""
        self.unplug(*numbers)
        for n in numbers:
            self.wait_for_member(n, "missing")

    def plug(self, *numbers):
        for n in numbers:
            Path(f"{self.members[n]}.away").rename(self.members[n])

    def columns(self, n):
        """A member's column files, the largest first."""
        return sorted((self.members[n] / "data").iterdir(), key=lambda path: -path.stat().st_size)

    def fill(self, name="tree", large_mib=12):
        """Writes files of many sizes, and returns a snapshot of the whole pool."""
        (self / name).mkdir()
        for n, size in enumerate([0, 1, 900, 4096, 70_001, 1_300_000, large_mib * MIB] + [3000] * 30):
            (self / name / f"f{n}").write_bytes(noise(size, f"{name}{n}"))
        put(self / name / "last", b"synced")
        return snapshot(self.at)

    def check(self, expected):
        """Reads from the members, and not from the kernel's cache."""
        for path in self.at.rglob("*"):
            if path.is_file() and not path.is_symlink():
                with open(path, "rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert snapshot(self.at) == expected

    def check_without(self, numbers, expected):
        self.unmount()
        self.mount("ro", [member for n, member in enumerate(self.members) if n not in numbers])
        self.check(expected)
        self.remount()
