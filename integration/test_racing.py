"""Programs that use a file while it changes behind the kernel's back: by a restore, or because late members arrive."""

import contextlib
import errno
import mmap
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from operations import opened, read
from rig import BINARY, MIB, put, run, wait_until, xcodefs

ROUNDS = 12


def with_snapshot(lab, data):
    pool = lab.pool(3)
    put(pool / "file", data)
    xcodefs("snapshot", "create", pool.at, "one")
    return pool


def during_restore(lab, pool, action):
    restore = lab.spawn(BINARY, "snapshot", "restore", pool.at, "one", stdout=subprocess.DEVNULL)
    while restore.poll() is None:
        action()
    assert restore.returncode == 0


@pytest.mark.parametrize("reopens", [False, True], ids=["open", "reopening"])
def test_an_append_lands_at_the_restored_end_or_is_refused(lab, reopens):
    restored = b"R" * 500_000
    pool = with_snapshot(lab, restored)

    def append(kept):
        try:
            with opened(pool / "file", os.O_WRONLY | os.O_APPEND) if reopens else contextlib.nullcontext(kept) as file:
                os.write(file, b"+")
        except OSError as error:
            assert error.errno in (errno.ESTALE, errno.EIO)

    for n in range(ROUNDS):
        put(pool / "file", b"o" * (1000, 900_000)[n % 2])
        with opened(pool / "file", os.O_WRONLY | os.O_APPEND) as kept:
            during_restore(lab, pool, lambda: append(kept))
        assert (read(pool / "file", 0, 2 * MIB).rstrip(b"+") == restored, n) == (True, n)


def test_a_write_at_an_offset_passes_through_a_descriptor_for_appending(lab):
    no_append = 0x20
    pool = with_snapshot(lab, b"first")
    put(pool / "other", b"")
    xcodefs("snapshot", "restore", pool.at, "one")
    with opened(pool / "file", os.O_WRONLY | os.O_APPEND) as file:
        os.pwritev(file, [b"F"], 0, no_append)
        os.write(file, b"!")
    assert read(pool / "file", 0, 10) == b"First!"


def test_a_mapped_page_does_not_undo_a_restored_size(lab):
    pool = with_snapshot(lab, b"R" * 5000)
    for _ in range(ROUNDS):
        put(pool / "file", b"o" * 20_000)
        with (
            opened(pool / "file", os.O_RDWR) as file,
            opened("/dev/zero", os.O_RDONLY) as zeros,
            mmap.mmap(file, 0) as mapping,
            memoryview(mapping)[-1:] as last,
        ):
            # The kernel makes the store, so that one past the end gives EFAULT and not SIGBUS.
            def store():
                with contextlib.suppress(OSError):
                    os.readv(zeros, [last])

            during_restore(lab, pool, store)
        assert (pool / "file").read_bytes() == b"R" * 5000


def test_a_file_that_may_be_mapped_keeps_all_that_a_restore_has_added(lab):
    pool = with_snapshot(lab, b"b" * 8000)
    put(pool / "file", b"a" * 1000)
    with opened(pool / "file", os.O_RDWR) as file, mmap.mmap(file, 0) as mapping:
        xcodefs("snapshot", "restore", pool.at, "one")
        for at in (0, 1):
            mapping[at] = ord("c")
            mapping.flush()
            os.fstat(file)
    pool.remount()
    assert (pool / "file").read_bytes() == b"cc" + b"b" * 7998


def test_a_reader_gets_no_padding_while_late_members_make_its_file_longer(lab):
    pool, seen = lab.pool([lab.member(20) for _ in range(5)]), set()
    for n in range(4):
        put(pool / f"file{n}", b"a" * 50)
        pool.sync()
        pool.remount()
        pool.lose(0)
        put(pool / f"file{n}", b"a" * 50 + b"b" * 3000)
        pool.unmount()
        pool.plug(0)
        pool.unplug(1, 2, 3, 4)
        pool.mount()
        with opened(pool / f"file{n}", os.O_RDONLY) as file, ThreadPoolExecutor() as other:
            assert os.pread(file, 4096, 0) == b"a" * 50
            healthy = other.submit(lambda: (pool.plug(1, 2, 3, 4), pool.wait_for("healthy")))
            while not healthy.done():
                seen.update(os.pread(file, 4096, 0))
            healthy.result()
            assert len(os.pread(file, 4096, 0)) == 3050
    assert seen <= set(b"ab")


def test_a_forbidden_store_that_is_refused_behind_a_drop_is_dropped_too(lab):
    pool = lab.pool(3)
    put(pool / "log", b"GOOD" * (16 * MIB))
    run("chattr", "+a", pool / "log")
    with opened(pool / "log", os.O_WRONLY | os.O_APPEND), opened(pool / "log", os.O_RDONLY) as reader:
        for _ in range(ROUNDS):
            (pool / "log").read_bytes()
            first, second = (os.open(pool / "log", os.O_RDWR | os.O_APPEND) for _ in range(2))
            for descriptor in (first, second):
                with mmap.mmap(descriptor, 4096) as mapping:
                    mapping[:4] = b"EVIL"
                # Reading it all outlasts the drop that the first one's end has begun.
                if descriptor == second:
                    (pool / "log").read_bytes()
                os.close(descriptor)
            wait_until(lambda: os.pread(reader, 4, 0) == b"GOOD")
