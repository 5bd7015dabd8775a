"""What the kernel caches is never wrong."""

import contextlib
import errno
import mmap
import os
import shutil
import signal
import stat
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from asynchronous import Aio, aligned
from mapping import mapped
from operations import opened
from reference import remount
from rig import MIB, as_user, put, run, wait_until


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


@pytest.mark.parametrize(("flag", "how"), [("+a", 0), ("-a", os.O_DIRECT)], ids=["append-only", "direct"])
def test_a_reader_that_follows_the_end_gets_what_was_appended(lab, flag, how):
    pool, line, count = lab.pool(3), b"a line of the log\n", 10_000
    put(pool / "log", b"")
    run("chattr", flag, pool / "log")
    append = f"import os\nfor _ in range({count}): os.write(1, {line!r})"
    with opened(pool / "log", os.O_RDWR | os.O_APPEND | how) as log, opened(pool / "log", os.O_RDONLY) as reader:
        writer, found = lab.spawn(sys.executable, "-c", append, stdout=log), bytearray()
        while writer.poll() is None:
            found += os.read(reader, 65536)
        found += os.read(reader, len(line) * count)
    assert (found.count(0), found == line * count) == (0, True)


def test_appends_outlast_a_mapping_that_is_stored_to_once_the_file_is_no_longer_append_only(lab):
    pool = lab.pool(3)
    put(pool / "log", b"-")
    run("chattr", "+a", pool / "log")
    store = "import mmap\nmapping = mmap.mmap(0, 1)\nwhile True: mapping[0] = 45"
    with opened(pool / "log", os.O_WRONLY | os.O_APPEND | os.O_DSYNC) as log:
        run("chattr", "-a", pool / "log")
        with opened(pool / "log", os.O_RDWR) as other:
            codes = (store, "import os\nwhile True: os.fstat(0)")
            others = [lab.spawn(sys.executable, "-c", code, stdin=other) for code in codes]
        for _ in range(2000):
            os.write(log, b"x")
        for process in others:
            assert process.poll() is None
            process.kill()
            process.wait()
    pool.remount()
    assert (pool / "log").read_bytes() == b"-" + b"x" * 2000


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


@contextlib.contextmanager
def missed_by_the_only_member_left(pool):
    """The last member is away during the block. Afterwards the others are, and the pool is not mounted."""
    pool.unmount()
    pool.unplug(4)
    pool.mount()
    yield
    pool.unmount()
    pool.plug(4)
    pool.unplug(0, 1, 2, 3)


@pytest.mark.parametrize("options", ["", "ro"])
def test_all_that_a_stale_member_showed_is_forgotten_when_the_others_come(pool, options):
    put(pool / "file", b"balance=100")
    put(pool / "gone", b"")
    (pool / "link").symlink_to("old")
    with missed_by_the_only_member_left(pool):
        put(pool / "file", b"balance=999, and more")
        (pool / "gone").rename(pool / "new")
        run("ln", "-sfn", "new", pool / "link")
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


@pytest.mark.parametrize("call", ["copy_file_range", "sendfile"])
def test_a_copy_through_a_descriptor_of_the_older_state_goes_to_the_newer_end(pool, call):
    put(pool / "file", b"balance=100")
    with missed_by_the_only_member_left(pool):
        put(pool / "file", b"balance=99999")
    pool.mount()
    with opened(pool / "file", os.O_RDONLY) as source:
        pool.plug(0, 1, 2, 3)
        pool.wait_for("healthy")
        with opened(pool / "copy", os.O_WRONLY | os.O_CREAT) as copy:
            os.sendfile(copy, source, 0, MIB) if call == "sendfile" else os.copy_file_range(source, copy, MIB)
    assert (pool / "copy").read_bytes() == b"balance=99999"


def test_an_open_file_never_turns_into_another_that_has_its_number_in_the_newer_state(lab):
    def create(name):
        (pool / name).mkdir()
        put(pool / name / "file", name.encode())

    pool = lab.pool()
    # All but the first lose what they wrote, as if the power had failed before their disks took it.
    pool.daemon.send_signal(signal.SIGSTOP)
    for member in pool.members[1:]:
        run("cp", "-a", member, f"{member}.before")
    pool.daemon.send_signal(signal.SIGCONT)
    create("mine")
    pool.kill()
    for member in pool.members[1:]:
        shutil.rmtree(member)
        os.rename(f"{member}.before", member)
    pool.unplug(0)
    pool.mount()
    create("others")
    pool.unmount()
    pool.plug(0)
    pool.unplug(1, 2, 3, 4)
    pool.mount()

    with opened(pool / "mine", os.O_RDONLY) as directory, contextlib.ExitStack() as stack:
        file = os.open(pool / "mine/file", os.O_RDONLY)
        # Even `close` fails in the end, and this one does not say so.
        stack.callback(os.closerange, file, file + 1)
        number = os.fstat(file).st_ino
        pool.plug(1, 2, 3, 4)
        pool.wait_for("healthy")
        # Once the kernel has heard of the other file, it refuses most of these by itself.
        for has_heard in (False, True):
            with opened(pool / "copy", os.O_WRONLY | os.O_CREAT) as copy:
                for attempt in [
                    lambda: os.pread(file, 9, 0),
                    lambda: os.copy_file_range(file, copy, 4),
                    lambda: os.lseek(file, 0, os.SEEK_HOLE),
                    lambda: os.open(f"/proc/self/fd/{file}", os.O_WRONLY | os.O_TRUNC),
                    lambda: os.fchmod(file, 0),
                    lambda: os.setxattr(file, "user.a", b""),
                    lambda: os.listdir(directory),
                    lambda: os.unlink("file", dir_fd=directory),
                ]:
                    with pytest.raises(OSError) as failure:
                        attempt()
                    assert failure.value.errno in {errno.ESTALE, errno.EIO}, has_heard
            assert (pool / "others/file").stat().st_ino == number and (pool / "others/file").read_bytes() == b"others"
