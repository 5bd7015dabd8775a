"""What the kernel caches is never wrong, and what it holds back is never ignored."""

import contextlib
import errno
import mmap
import os
import shutil
import stat
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from asynchronous import Aio, aligned
from operations import opened
from reference import remount
from rig import DEADLINE, MIB, as_user, linger, noise, put, run, wait_until

PAGE = mmap.PAGESIZE


@contextlib.contextmanager
def mapped(path, size=None, flags=0):
    with opened(path, os.O_RDWR | os.O_CREAT | flags) as file:
        if size:
            os.ftruncate(file, size)
        mapping = mmap.mmap(file, 0)
    with mapping:
        yield mapping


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


def test_stat_of_a_database_costs_none_of_its_cache(subject):
    path = subject.at / "file"
    put(path, noise(MIB))
    with opened(path, os.O_RDWR) as file, mmap.mmap(file, 0, prot=mmap.PROT_READ):
        path.stat()
        assert int(run("fincore", "--bytes", "--noheadings", "--output", "RES", path).stdout) == MIB


def test_a_reader_sees_an_asynchronous_direct_write_once_it_has_completed(subject):
    path, size, done = subject.at / "file", MIB // 2, threading.Event()
    put(path, bytes(size))

    def read_along():
        with opened(path, os.O_RDONLY) as file:
            while not done.is_set():
                os.pread(file, size, 0)
                time.sleep(0.0001)

    with opened(path, os.O_RDWR | os.O_DIRECT) as file, contextlib.closing(Aio()) as aio, ThreadPoolExecutor() as other:
        other.submit(read_along)
        try:
            for n in range(500):
                data = bytes([n % 251]) * size
                assert aio.run(file, aligned(data)) == size and path.read_bytes() == data
        finally:
            done.set()


def test_a_listing_misses_no_name_when_another_lists_the_directory_meanwhile(subject):
    directory = subject.at / "directory"
    directory.mkdir()
    for n in range(1022 + 766):
        (directory / f"f{n:05}").touch()
    os.listdir(directory)
    for seen, entry in enumerate(os.scandir(directory), 1):
        os.unlink(entry.path)
        if seen == 1022:
            os.listdir(directory)
    assert os.listdir(directory) == []


EDITS = {
    "append": 'echo >> "$0"',
    "direct": 'dd if="$0" of="$0" bs=4096 count=1 conv=notrunc oflag=direct',
    "truncate": 'truncate -s +1 "$0"',
    "allocate": 'fallocate -l 1M "$0"',
    "punch": 'fallocate -p -o 1M -l 1M "$0"',
    "clone": 'xfs_io -c "copy_range -l 10 $0.source" "$0"',
}


def test_a_program_that_another_user_has_changed_no_longer_runs_as_its_owner(subject):
    remount(subject, "allow_other,suid")
    for name, edit in EDITS.items():
        program = shutil.copy(shutil.which("id"), subject.at / name)
        shutil.copy(program, f"{program}.source")
        os.chown(program, 2000, 2000)
        os.chmod(program, 0o6777)
        assert "euid=2000" in as_user(1234, program).stdout
        run("sh", "-c", edit, program)
        assert "euid=2000" in as_user(1234, program).stdout, name
        as_user(1234, "sh", "-c", edit, program)
        # A `stat` would make the kernel ask again.
        assert "2000" not in as_user(1234, program).stdout, name


def test_set_group_id_goes_only_for_outsiders_and_trusted_names_show_only_to_root(subject):
    remount(subject, "allow_other")
    for n, command in enumerate(['echo >> "$0"', 'setfacl -m u:$$:r "$0"']):
        for group, kept in [(1234, stat.S_ISGID), (2000, 0)]:
            path = subject.at / f"{n}-{group}"
            put(path, b"x")
            os.chown(path, 1234, group)
            path.chmod(0o2666)
            run("sh", "-c", command, path)
            assert path.stat().st_mode & stat.S_ISGID
            as_user(1234, "sh", "-c", command, path)
            assert path.stat().st_mode & stat.S_ISGID == kept, (command, group)
    os.setxattr(path, "trusted.secret", b"")
    assert "trusted.secret" in os.listxattr(path)
    os.seteuid(1234)
    try:
        assert "trusted.secret" not in os.listxattr(path)
    finally:
        os.seteuid(0)


def test_a_stranger_cannot_take_set_user_id_away_without_writing(subject):
    remount(subject, "allow_other")
    put(subject.at / "program", b"x")
    (subject.at / "program").chmod(0o4755)
    as_user(1234, "chown", "", subject.at / "program", code=None)
    assert (subject.at / "program").stat().st_mode & stat.S_ISUID


def test_allow_root_lets_no_third_user_at_what_is_cached(lab):
    pool, bound = lab.pool(options="allow_root"), lab.directory()
    (pool / "directory").mkdir()
    put(pool / "directory/file", b"secret")
    (pool / "directory/link").symlink_to("secret")
    run("mount", "--bind", pool / "directory", bound)
    run("getfacl", bound, bound / "file")
    for words in (["cat", "file"], ["stat", "file"], ["readlink", "link"], ["ls", "."], ["getfacl", "file"]):
        run(words[0], bound / words[1])
        refused = as_user(1234, words[0], bound / words[1], code=None)
        assert refused.returncode and not refused.stdout, words
    run("umount", bound)


@pytest.mark.parametrize("options", ["", "ro"])
def test_all_that_a_stale_member_showed_is_forgotten_when_the_others_come(pool, options):
    put(pool / "file", b"balance=100")
    put(pool / "gone", b"")
    (pool / "link").symlink_to("old")
    pool.unmount()
    pool.unplug(4)
    pool.mount()
    put(pool / "file", b"balance=999, and more")
    (pool / "gone").rename(pool / "new")
    run("ln", "-sfn", "new", pool / "link")
    pool.unmount()
    pool.plug(4)
    pool.unplug(0, 1, 2, 3)
    pool.mount(options)

    with opened(pool / "file", os.O_RDONLY) as file, mmap.mmap(file, 0, prot=mmap.PROT_READ) as mapping:

        def seen():
            names = [name for name in ("gone", "new") if (pool / name).exists()]
            return mapping[:], os.pread(file, 99, 0), os.readlink(pool / "link"), names, len(os.listdir(pool.at))

        assert seen() == (b"balance=100", b"balance=100", "old", ["gone"], 3)
        for flags in (os.O_RDWR, os.O_WRONLY | os.O_APPEND):
            with pytest.raises(OSError, match="Read-only"):
                os.open(pool / "file", flags)
        pool.plug(0, 1, 2, 3)
        pool.wait_for("healthy")
        if options:
            # A read-only mount has no moment at which it is known to have settled.
            wait_until(lambda: mapping[:] == b"balance=999")
        assert seen() == (b"balance=999", b"balance=999, and more", "new", ["new"], 3)
    if not options:
        with mapped(pool / "file") as mapping, open(pool / "file", "ab") as appending:
            mapping[0] = ord("B")
            appending.write(b"!")
        pool.remount()
        assert (pool / "file").read_bytes() == b"Balance=999, and more!"


def test_a_daemon_that_is_killed_while_it_drops_pages_does_not_wait_for_itself(lab, pool):
    put(pool / "file", noise(PAGE))
    pool.remount()
    pool.lose(0, 1, 2)
    # A small write to a page that is not cached keeps it locked until the answer.
    script = "while :; do echo x | dd of=$0 conv=notrunc; done 2> /dev/null"
    lab.spawn("sh", "-c", script, pool / "file")
    try:
        linger(1.05)
        pool.daemon.kill()
        pool.daemon.wait(DEADLINE)
    finally:
        run("umount", "--force", "--lazy", "--no-canonicalize", pool.at, code=None)


@pytest.mark.parametrize("cause", ["stat", "SIGTERM"])
def test_a_daemon_that_is_killed_while_it_collects_mapped_pages_does_not_wait_for_itself(lab, pool, cause):
    def bytes_taken():
        return int(Path(f"/proc/{pool.daemon.pid}/io").read_text().split()[1])

    with mapped(pool / "file", 8 * MIB) as mapping:
        mapping[:] = noise(len(mapping))
        start = bytes_taken()
        if cause == "stat":
            lab.spawn("stat", pool / "file", stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        else:
            pool.daemon.terminate()
        linger(2, unless=lambda: bytes_taken() > start + 20 * PAGE, pause=0)
        pool.daemon.kill()
        try:
            pool.daemon.wait(DEADLINE)
        finally:
            run("umount", "--force", "--lazy", "--no-canonicalize", pool.at, code=None)


def test_a_daemon_that_is_terminated_keeps_what_is_only_in_a_mapping(pool):
    with mapped(pool / "file", MIB) as mapping:
        mapping[:] = noise(MIB)
        pool.daemon.terminate()
        assert pool.daemon.wait(DEADLINE) == 0
    pool.mount()
    assert (pool / "file").read_bytes() == noise(MIB)
