"""The table in docs/semantics.md: after each way to ask for durability, a crash keeps each kind of change."""

import contextlib
import mmap
import os
import subprocess

import pytest
from asynchronous import Aio, Uring, aligned
from mapping import store_and_stay_mapped, sync_everything
from operations import opened
from reference import OnExt4, remount
from rig import noise, put, run

PAGE = mmap.PAGESIZE
OLD, NEW = noise(4 * PAGE, "old"), noise(4 * PAGE, "new")


def write(at, flags=0):
    with opened(at / "file", os.O_WRONLY | flags) as file:
        os.write(file, aligned(NEW))


def clone(at, flags=0):
    with opened(at / "source", os.O_RDONLY) as source, opened(at / "file", os.O_WRONLY | flags) as file:
        assert os.copy_file_range(source, file, len(NEW)) == len(NEW)


def allocate(at, flags=0):
    with opened(at / "file", os.O_WRONLY | flags) as file:
        os.posix_fallocate(file, 0, 8 * PAGE)


def store(at, then=lambda mapping: None):
    with opened(at / "file", os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        mapping[:] = NEW
        then(mapping)


def holds(data):
    return lambda at: (at / "file").read_bytes() == data


# Each change, and how it shows.
OF_NAMES = {
    "create": (lambda at: (at / "new").touch(exist_ok=False), lambda at: (at / "new").exists()),
    "mkdir": (lambda at: (at / "new").mkdir(), lambda at: (at / "new").is_dir()),
    "mknod": (lambda at: os.mkfifo(at / "new"), lambda at: (at / "new").is_fifo()),
    "symlink": (lambda at: (at / "new").symlink_to("file"), lambda at: (at / "new").is_symlink()),
    "link": (lambda at: os.link(at / "file", at / "new"), lambda at: (at / "new").exists()),
    "rename": (lambda at: (at / "source").rename(at / "file"), holds(NEW)),
    "unlink": (lambda at: (at / "source").unlink(), lambda at: not (at / "source").exists()),
    "rmdir": (lambda at: (at / "empty").rmdir(), lambda at: not (at / "empty").exists()),
}
OF_ATTRIBUTES = {
    "chmod": (lambda at: (at / "file").chmod(0o604), lambda at: (at / "file").stat().st_mode & 0o777 == 0o604),
    "utime": (lambda at: os.utime(at / "file", (7, 7)), lambda at: (at / "file").stat().st_mtime == 7),
    "setxattr": (lambda at: os.setxattr(at / "file", "user.b", b""), lambda at: "user.b" in os.listxattr(at / "file")),
    "removexattr": (lambda at: os.removexattr(at / "file", "user.a"), lambda at: not os.listxattr(at / "file")),
    "truncate": (lambda at: os.truncate(at / "file", PAGE), holds(OLD[:PAGE])),
    "allocate": (allocate, holds(OLD + bytes(4 * PAGE))),
    "punch": (lambda at: run("fallocate", "-p", "-l", str(PAGE), at / "file"), holds(bytes(PAGE) + OLD[PAGE:])),
    "clone": (clone, holds(NEW)),
}
OF_BYTES = {"write": (write, holds(NEW))}
MAPPED = {"store": (store, holds(NEW))}
ALL = OF_NAMES | OF_ATTRIBUTES | OF_BYTES | MAPPED
STILL_MAPPED = {"mapped": (lambda at: store_and_stay_mapped(at / "file", at / "source"), holds(NEW))}


def sync_both(call):
    """ext4 needs the file and its directory."""

    def ask(subject, at):
        for path in (at / "file", at):
            with opened(path, os.O_RDONLY) as descriptor:
                call(descriptor)

    return ask


def through(queue, descriptor, data=None, flags=0):
    with contextlib.closing(queue()) as opened_queue:
        assert opened_queue.run(descriptor, data and aligned(data), flags) == len(data or b"")


def writing(how, open_flags=0):
    def change(at):
        with opened(at / "file", os.O_WRONLY | open_flags) as file:
            how(file)

    return {"write": (change, holds(NEW))}


def opened_with(flags):
    return {
        "write": (lambda at: write(at, flags), holds(NEW)),
        "direct write": (lambda at: write(at, flags | os.O_DIRECT), holds(NEW)),
        "clone": (lambda at: clone(at, flags), holds(NEW)),
        "allocate": (lambda at: allocate(at, flags), OF_ATTRIBUTES["allocate"][1]),
    }


def nothing(subject, at):
    pass


DIRECT_DSYNC = os.O_DIRECT | os.O_DSYNC
# The mount's options, the changes, and what follows each.
WAYS = {
    "fsync": ("", ALL | STILL_MAPPED, sync_both(os.fsync)),
    "fdatasync": ("", ALL, sync_both(os.fdatasync)),
    "AIO fsync": ("", OF_BYTES | MAPPED, sync_both(lambda descriptor: through(Aio, descriptor))),
    "io_uring fsync": ("", OF_BYTES | MAPPED, sync_both(lambda descriptor: through(Uring, descriptor))),
    "O_SYNC": ("", opened_with(os.O_SYNC), nothing),
    "O_DSYNC": ("", opened_with(os.O_DSYNC), nothing),
    "RWF_SYNC": ("", writing(lambda file: os.pwritev(file, [NEW], 0, os.RWF_SYNC)), nothing),
    "RWF_DSYNC": ("", writing(lambda file: os.pwritev(file, [NEW], 0, os.RWF_DSYNC)), nothing),
    "AIO O_DSYNC": ("", writing(lambda file: through(Aio, file, NEW), DIRECT_DSYNC), nothing),
    "AIO RWF_DSYNC": ("", writing(lambda file: through(Aio, file, NEW, os.RWF_DSYNC), os.O_DIRECT), nothing),
    "AIO -o sync": ("sync", writing(lambda file: through(Aio, file, NEW), os.O_DIRECT), nothing),
    "io_uring O_DSYNC": ("", writing(lambda file: through(Uring, file, NEW), DIRECT_DSYNC), nothing),
    "io_uring RWF_DSYNC": ("", writing(lambda file: through(Uring, file, NEW, os.RWF_DSYNC)), nothing),
    "msync": ("", {"store": (lambda at: store(at, mmap.mmap.flush), holds(NEW))}, nothing),
    "-o dirsync": ("dirsync", OF_NAMES | OF_ATTRIBUTES, nothing),
    "-o sync": ("sync", OF_NAMES | OF_ATTRIBUTES | OF_BYTES, nothing),
    "syncfs": ("syncfs", ALL | STILL_MAPPED, lambda subject, at: run("sync", "-f", at)),
    "sync": ("syncfs", OF_BYTES | STILL_MAPPED | {"rename": OF_NAMES["rename"]}, lambda subject, at: sync_everything()),
    "umount": ("syncfs", ALL, lambda subject, at: run("umount", "--internal-only", subject.at)),
    "unmount": ("", ALL, lambda subject, at: subject.unmount()),
    "remount": ("", ALL, lambda subject, at: subject.remount_read_only()),
}
# Here a pool promises more than ext4 does.
NOT_ON_EXT4 = {
    "fdatasync": {"chmod", "utime", "setxattr", "removexattr"},
    "O_DSYNC": {"allocate"},
    "-o dirsync": set(OF_ATTRIBUTES),
    "-o sync": {"chmod", "utime", "allocate"},
}


@pytest.mark.parametrize("way", WAYS)
def test_a_crash_keeps_what_was_made_durable(subject, way):
    options, changes, ask = WAYS[way]
    names = [name for name in changes if not (isinstance(subject, OnExt4) and name in NOT_ON_EXT4.get(way, ()))]
    for name in names:
        (subject.at / name / "empty").mkdir(parents=True)
        put(subject.at / name / "file", OLD)
        put(subject.at / name / "source", NEW)
        os.setxattr(subject.at / name / "file", "user.a", b"")
    remount(subject, options)
    lost = []
    for name in names:
        change, shows = changes[name]
        at = subject.at / name
        assert not shows(at)
        program = change(at)
        with program if isinstance(program, subprocess.Popen) else contextlib.nullcontext():
            ask(subject, at)
            subject.crash()
        subject.mount(options)
        lost += [] if shows(at) else [name]
    assert not lost
