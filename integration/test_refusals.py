"""After a change has failed, the kernel's cache shows what the pool holds."""

import errno
import mmap
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from operations import read
from rig import MIB, fill_until_full, noise, put, run, wait_until

PAGE = mmap.PAGESIZE
OLD = noise(16 * PAGE + 100)
RANGES = [
    (PAGE, 2 * PAGE),
    (100, 50),
    (PAGE - 100, 3 * PAGE),
    (2 * PAGE, PAGE + 1),
    (len(OLD), 10),
    (len(OLD) - 100, 4 * PAGE),
    (20 * PAGE, 2 * PAGE),
    (0, 2 * MIB),
]


def refuse(path, offset, length, is_cached):
    with open(path, "r+b", buffering=0) as file:
        if not is_cached:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        with pytest.raises(OSError) as refusal:
            os.pwrite(file.fileno(), b"x" * length, offset)
    assert refusal.value.errno == errno.EROFS


@pytest.mark.parametrize("is_cached", [True, False], ids=["cached", "uncached"])
def test_writes_that_a_read_only_pool_refuses_are_never_read_back(pool, is_cached):
    paths = [pool / f"f{n}" for n in range(3 * len(RANGES))]
    for path in paths:
        put(path, OLD)
        assert path.read_bytes() == OLD
    pool.lose(0, 1, 2)
    # More at once than the daemon has threads.
    with ThreadPoolExecutor(len(paths)) as writers:
        list(writers.map(lambda path, part: refuse(path, *part, is_cached), paths, 3 * RANGES))
    pool.plug(0, 1, 2)
    pool.wait_for("healthy")
    for path in paths:
        # What was refused past the end would show in the hole.
        with open(path, "r+b", buffering=0) as file:
            os.pwrite(file.fileno(), b"end", 30 * PAGE)
        assert path.read_bytes() == OLD.ljust(30 * PAGE, b"\0") + b"end"


def test_a_write_that_a_full_pool_refuses_is_gone_from_reads_and_mappings_when_it_returns(lab):
    pool = lab.pool([lab.member(24) for _ in range(3)])
    old = noise(2 * MIB)
    put(pool / "file", old)
    fill_until_full(pool / "filler")
    with open(pool / "file", "r+b", buffering=0) as file, mmap.mmap(file.fileno(), 0) as mapping:
        assert mapping[:] == old
        # Some room may have come back since the filler was refused.
        with pytest.raises(OSError, match="No space"):
            for n in range(1, 100):
                new = noise(MIB, n)
                assert os.pwrite(file.fileno(), new, 0) == MIB
                old = new + old[MIB:]
        assert os.pread(file.fileno(), 2 * MIB, 0) == old and mapping[:] == old
    assert read(pool / "file", 0, 2 * MIB) == old


@pytest.mark.parametrize("edit", [f"truncate -s {PAGE}", f"fallocate -p -o {PAGE} -l 1G"], ids=["truncate", "punch"])
def test_an_edit_that_fails_and_may_be_partly_done_leaves_none_of_its_range_cached(pool, edit):
    def cached_bytes():
        return int(run("fincore", "--bytes", "--noheadings", "--output", "RES", pool / "file").stdout)

    put(pool / "file", OLD)
    assert (pool / "file").read_bytes() == OLD and cached_bytes() >= len(OLD)
    pool.lose(0, 1, 2)
    assert "Read-only" in run(*edit.split(), pool / "file", code=1).stderr
    assert cached_bytes() == PAGE
    pool.plug(0, 1, 2)
    pool.wait_for("healthy")
    assert (pool / "file").read_bytes() == OLD


def fails_in_its_sync(pool, change):
    """Unless the daemon notices first that the members have gone, and refuses it."""
    pool.unplug(0, 1, 2)
    with pytest.raises(OSError) as failure:
        change()
    pool.plug(0, 1, 2)
    pool.wait_for("healthy")
    return failure.value.errno == errno.EIO


def test_no_append_lands_at_the_old_end_after_a_truncation_whose_sync_failed(pool):
    put(pool / "file", OLD)
    pool.remount("dirsync")
    with open(pool / "file", "ab", buffering=0) as log:
        wait_until(lambda: fails_in_its_sync(pool, lambda: log.truncate(10)))
        with pytest.raises(OSError, match="Stale"):
            log.write(b"astray")
        with open(pool / "file", "ab") as reopened:
            reopened.write(b"one")
        log.write(b"two")
    pool.remount()
    assert (pool / "file").read_bytes() == OLD[:10] + b"onetwo"


def test_a_change_of_names_whose_sync_fails_shows_as_the_pool_has_it(pool):
    put(pool / "file", b"")
    pool.remount("dirsync")

    def seen():
        return [name for name in ("link", "moved") if (pool / name).exists()], (pool / "file").stat().st_nlink

    for change, expected in [
        (lambda: os.link(pool / "file", pool / "link"), (["link"], 2)),
        (lambda: os.rename(pool / "link", pool / "moved"), (["moved"], 2)),
        (lambda: os.unlink(pool / "moved"), ([], 1)),
    ]:
        assert seen() != expected
        wait_until(lambda change=change: fails_in_its_sync(pool, change))
        wait_until(lambda expected=expected: seen() == expected, seen)
