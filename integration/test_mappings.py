"""Stores that only the kernel knows of are never ignored, and never thrown away."""

import contextlib
import errno
import fcntl
import mmap
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from subprocess import PIPE

import pytest
from mapping import allow_many_dirty_pages, mapped, store_and_stay_mapped, without_sync_of_everything
from operations import opened
from reference import remount
from rig import BINARY, DEADLINE, MIB, fill_until_full, linger, noise, put, run, wait_until

PAGE = mmap.PAGESIZE
LOOKS = ["stat", "utime", "open"]


@pytest.fixture(autouse=True)
def _pages_stay_dirty():
    with without_sync_of_everything():
        yield


@contextlib.contextmanager
def looking(path, how):
    """`close` would have the kernel write the pages back."""
    if how == "stat":
        path.stat()
    elif how == "utime":
        os.utime(path, (1, 1))
    with opened(path, os.O_RDWR) if how == "open" else contextlib.nullcontext():
        yield


def umount_a_bind_of(lab, pool):
    """Gives what the helper says."""
    run("mount", "--bind", pool.at, volume := lab.directory())
    return run("umount.xcodefs", volume, executable=BINARY).stderr


def cached_bytes(path):
    return int(run("fincore", "--bytes", "--noheadings", "--output", "RES", path).stdout)


def without_holes(path):
    """What a program copies that believes `lseek`."""
    with opened(path, os.O_RDONLY) as file:
        copy, end = bytearray(os.fstat(file).st_size), 0
        while True:
            try:
                start = os.lseek(file, end, os.SEEK_DATA)
            except OSError as error:
                assert error.errno == errno.ENXIO
                return copy
            end = os.lseek(file, start, os.SEEK_HOLE)
            copy[start:end] = os.pread(file, end - start, start)


@pytest.mark.parametrize(
    "command", ['cp "$0" "$1"', 'cp "$0" "$0.copy" && cat "$0.copy" > "$1"', 'tar -cSf - "$0" | tar -xOf - > "$1"']
)
def test_bytes_that_are_only_in_a_mapping_are_copied(lab, subject, command):
    data = noise(4 * MIB)
    with mapped(subject.at / "file", len(data)) as mapping:
        assert (subject.at / "file").stat().st_blocks == 0
        mapping[:] = data
        run("sh", "-c", command, subject.at / "file", lab.path / "out")
    assert (lab.path / "out").read_bytes() == data


@pytest.mark.parametrize("flags", [0, os.O_DIRECT], ids=["cached", "direct"])
def test_no_hole_hides_a_store_however_its_page_came_to_be_cached(subject, flags):
    path = subject.at / "file"
    put(path, noise(8 * PAGE) + b"tail")
    os.truncate(path, 64 * MIB)
    with opened(path, os.O_RDONLY) as reader:
        os.pread(reader, PAGE, 20 * MIB)
        with mapped(path, flags=flags) as mapping, opened(path, os.O_WRONLY) as writer:
            os.pread(reader, PAGE, 30 * MIB)
            os.pwrite(writer, b"x" * PAGE, 40 * MIB)
            for half in (0, PAGE // 2):
                run("fallocate", "-p", "-o", str(40 * MIB + half), "-l", str(PAGE // 2), path)
            offsets = [8 * PAGE + 100, 20 * MIB, 30 * MIB, 40 * MIB, 50 * MIB]
            for offset in offsets:
                # Nothing here makes the kernel write the page back.
                mapping[offset] = 1
                assert os.lseek(reader, offset, os.SEEK_DATA) == offset < os.lseek(reader, offset, os.SEEK_HOLE)
            assert os.lseek(reader, 0, os.SEEK_HOLE) < 20 * MIB and without_holes(path) == mapping[:]


def test_holes_and_blocks_are_exact_again_when_the_mapping_has_gone(subject):
    path = subject.at / "file"
    with mapped(path, 16 * MIB) as mapping:
        assert not any(mapping[:])
        mapping[MIB : MIB + PAGE] = noise(PAGE)
    run("sync", path)
    with opened(path, os.O_RDONLY) as file:
        # ext4 takes a large folio for one page.
        wait_until(lambda: 0 < path.stat().st_blocks * 512 <= 2 * MIB and os.lseek(file, MIB, os.SEEK_HOLE) <= 2 * MIB)


def test_a_sparse_file_that_is_larger_than_the_pool_keeps_its_holes_and_its_times(subject):
    path, far = subject.at / "file", 1 << 39
    with mapped(path, 2 * far) as mapping:
        os.utime(path, (1, 1))
        mapping[far] = 1
        assert path.stat().st_mtime > 1
        with opened(path, os.O_RDWR) as file:
            assert far - 16 * MIB <= os.lseek(file, 0, os.SEEK_DATA) <= far < os.lseek(file, far, os.SEEK_HOLE)
            assert 0 < path.stat().st_blocks * 512 <= 32 * MIB


def test_eight_programs_store_while_others_copy(subject):
    def work(n):
        path, expected = subject.at / str(n), bytearray(4 * MIB)
        with mapped(path, len(expected)) as mapping:
            for step in range(25):
                offset = (step * 7 + n) * 37 * PAGE % len(expected)
                mapping[offset] = expected[offset] = 1 + step
                assert without_holes(path) == expected and path.stat().st_blocks > 0

    with ThreadPoolExecutor(8) as programs:
        list(programs.map(work, range(8)))


def test_a_store_shows_in_the_times_at_once_and_does_not_undo_a_time_that_is_set_later(subject):
    path = subject.at / "file"
    put(path, bytes(MIB))
    os.utime(path, (1, 1))
    assert path.stat().st_mtime == 1
    with mapped(path) as mapping:
        assert path.stat().st_mtime == 1
        mapping[0] = 1
        assert int(run("stat", "--format=%Y", path).stdout) > 1
        mapping[:] = noise(MIB)
        os.utime(path, (2, 2))
    remount(subject)
    assert path.stat().st_mtime == 2 and path.read_bytes() == noise(MIB)


def test_a_store_to_another_page_changes_a_time_that_was_set(subject):
    path = subject.at / "file"
    with mapped(path, 16 * MIB) as mapping:
        mapping[0] = 1
        os.utime(path, (2, 2))
        mapping[8 * MIB] = 1
    remount(subject)
    assert path.stat().st_mtime > 2


def test_a_store_that_is_synced_alone_is_not_taken_for_one_from_before_the_time_was_set(pool):
    path = pool / "file"
    with mapped(path, 16 * MIB) as mapping:
        mapping[0] = 1
        os.utime(path, (2, 2))
        mapping[8 * MIB] = 1
        mapping.flush(8 * MIB, PAGE)
        pool.kill()
    pool.mount()
    assert path.stat().st_mtime > 2


def test_a_program_that_is_stuck_on_another_filesystem_holds_up_no_stat(lab, pool):
    other = lab.pool()
    script = """if True:
        import ctypes, mmap, os, sys, threading, time
        files = [os.open(path, os.O_RDWR) for path in sys.argv[1:]]
        own, stuck = (mmap.mmap(file, 0) for file in files)
        own[0] = stuck[0] = 1
        address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(stuck)))
        print(flush=True), input()
        threading.Timer(0.2, mmap.mmap, [-1, 1]).start()
        ctypes.CDLL(None).munmap(address, len(stuck))
    """
    for each in (pool, other):
        put(each / "file", bytes(PAGE))
    program = lab.spawn(sys.executable, "-c", script, pool / "file", other / "file", stdin=PIPE, stdout=PIPE)
    assert program.stdout.readline()
    other.daemon.send_signal(signal.SIGSTOP)
    try:
        os.write(program.stdin.fileno(), b"\n")
        linger(1)
        assert lab.spawn("test", "-s", pool / "file").wait(DEADLINE) == 0
    finally:
        other.daemon.send_signal(signal.SIGCONT)


def test_unmounting_breaks_no_lease_and_says_what_it_could_not_sync(lab, pool):
    put(pool / "file", bytes(PAGE))
    with opened(pool / "file", os.O_RDWR) as file:
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
        assert "busy" in pool.command("unmount", code=1).stderr
        assert "mapped" not in umount_a_bind_of(lab, pool)
        with mmap.mmap(file, 0):
            assert "has a lease" in umount_a_bind_of(lab, pool)
        assert fcntl.fcntl(file, fcntl.F_GETLEASE) == fcntl.F_WRLCK


def test_a_umount_that_leaves_another_mount_collects_what_is_only_in_a_mapping(lab, pool):
    put(pool / "file", bytes(MIB))
    put(lab.path / "source", noise(MIB))
    with store_and_stay_mapped(pool / "file", lab.path / "source"):
        umount_a_bind_of(lab, pool)
        pool.kill()
    pool.mount()
    assert (pool / "file").read_bytes() == noise(MIB)


def test_stat_of_a_database_costs_none_of_its_cache(subject):
    path = subject.at / "file"
    put(path, noise(MIB))
    with opened(path, os.O_RDWR) as file, mmap.mmap(file, 0, prot=mmap.PROT_READ):
        path.stat()
        assert cached_bytes(path) == MIB


@pytest.mark.parametrize("look", [*LOOKS, "syncfs", "umount"])
def test_no_look_at_a_file_drops_a_page(lab, look):
    """A write that is under way would be lost to readers, and a direct read into the mapping to the file."""
    pool = lab.pool(options="syncfs")
    path = pool / "file"
    put(path, noise(MIB))
    with mapped(path, 2 * MIB) as mapping:
        mapping[:] = noise(2 * MIB)
        if look == "syncfs":
            run("sync", "-f", path)
        elif look == "umount":
            assert "mapped" not in umount_a_bind_of(lab, pool)
        with looking(path, look):
            assert cached_bytes(path) == 2 * MIB


@pytest.mark.parametrize("look", LOOKS)
def test_a_writer_reads_its_own_bytes_while_others_read_and_look(subject, look):
    path, size = subject.at / "file", 16 * PAGE

    def write():
        for n in range(1500):
            data = n.to_bytes(8) * (size // 8)
            assert os.pwrite(file, data, 0) == size and os.pread(file, size, 0) == data

    def look_once():
        with looking(path, look):
            pass

    def repeat(step):
        while not writing.done():
            step()

    with mapped(path, MIB), opened(path, os.O_RDWR) as file, ThreadPoolExecutor(3) as threads:
        writing = threads.submit(write)
        list(threads.map(repeat, [look_once, lambda: os.pread(file, size, 0)]))
        writing.result()


def test_a_daemon_that_is_terminated_keeps_what_is_only_in_a_mapping(pool):
    with mapped(pool / "file", MIB) as mapping:
        mapping[:] = noise(MIB)
        pool.daemon.terminate()
        assert pool.daemon.wait(DEADLINE) == 0
    pool.mount()
    assert (pool / "file").read_bytes() == noise(MIB)


@pytest.mark.parametrize("look", LOOKS)
def test_a_look_at_a_file_drops_no_store_that_a_full_pool_would_refuse(lab, look):
    pool = lab.pool([lab.member(48) for _ in range(3)])
    allow_many_dirty_pages(pool.at)
    data = noise(16 * MIB)
    with mapped(pool / "file", len(data)) as mapping:
        fill_until_full(pool / "ballast")
        mapping[:] = data
        with looking(pool / "file", look):
            assert without_holes(pool / "file") == data
            (pool / "ballast").unlink()
            mapping.flush()
    pool.remount()
    assert (pool / "file").read_bytes() == data


@contextlib.contextmanager
def refused_stores(lab, data, options=""):
    """Gives a pool with room again, and a mapping that holds stores for which it had none."""
    pool = lab.pool([lab.member(48) for _ in range(3)], options=options)
    with mapped(pool / "file", len(data)) as mapping:
        fill_until_full(pool / "ballast")
        mapping[:] = data
        with pytest.raises(OSError, match="No space"):
            mapping.flush()
        (pool / "ballast").unlink()
        pool.sync()
        yield pool, mapping


def test_a_look_at_a_file_leaves_refused_pages_in_its_mapping_when_there_is_room_again(lab):
    data = noise(16 * MIB)
    with refused_stores(lab, data) as (pool, mapping):
        for look in LOOKS:
            with looking(pool / "file", look):
                assert mapping[:] == data, look


def test_refused_stores_are_copied_and_no_sync_succeeds_until_they_are_made_again(lab):
    data = noise(16 * MIB)
    with refused_stores(lab, data, "syncfs") as (pool, mapping):
        with pytest.raises(OSError, match="Input/output"):
            mapping.flush()
        assert all(run("sync", "-f", pool.at, code=None).returncode == 1 for _ in range(3))
        assert "could not take some of their pages" in umount_a_bind_of(lab, pool)
        run("cp", pool / "file", pool / "copy")
        assert (pool / "copy").read_bytes() == data == without_holes(pool / "file")
        (pool / "copy").unlink()
        pool.sync()
        mapping[:] = data
        mapping.flush()
    pool.remount()
    assert (pool / "file").read_bytes() == data


def test_refused_stores_leave_the_cache_when_the_file_is_closed(lab):
    data = noise(16 * MIB)
    with refused_stores(lab, data) as (pool, _):
        pass
    wait_until(lambda: run("sync", pool / "file", code=None).returncode == 0)
    shown = (pool / "file").read_bytes()
    assert without_holes(pool / "file") == shown != data
    pool.remount()
    assert (pool / "file").read_bytes() == shown


def test_stores_show_in_the_times_of_a_program_with_very_many_mappings(subject):
    paths = [subject.at / str(n) for n in range(3)]
    with contextlib.ExitStack() as stack:
        for _ in range(1500):
            stack.enter_context(mmap.mmap(-1, PAGE))
        for path in paths:
            mapping = stack.enter_context(mapped(path, PAGE))
            os.utime(path, (1, 1))
            assert path.stat().st_mtime == 1
            mapping[0] = 1
        wait_until(lambda: all(path.stat().st_mtime > 1 for path in paths))
