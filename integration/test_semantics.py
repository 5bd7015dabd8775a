"""What docs/semantics.md says, beyond what the outside suites cover."""

import ctypes
import errno
import fcntl
import mmap
import os
import socket
import stat
import struct

import pytest
from rig import MIB, as_user, available, disk_usage, noise, put, run, sha, wait_until

LIBC = ctypes.CDLL(None, use_errno=True)
AT_FDCWD = -100


def fails_with(code, call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    return caught.value.errno == code


def rename2(old, new, flags):
    return LIBC.renameat2(AT_FDCWD, bytes(old), AT_FDCWD, bytes(new), flags) and ctypes.get_errno()


def test_rename_flags(pool):
    put(pool / "a", b"a")
    (pool / "b").mkdir()
    assert rename2(pool / "a", pool / "b", 1) == errno.EEXIST
    assert rename2(pool / "a", pool / "b", 2) == 0
    assert rename2(pool / "b", pool / "c", 4) == 0
    pool.remount()
    assert (pool / "a").is_dir() and (pool / "b").is_char_device() and (pool / "c").read_bytes() == b"a"


def test_an_unlinked_file_lives_while_it_is_open_and_then_gives_its_space_back(pool):
    data = noise(40 * MIB)
    put(pool / "big", data)
    with open(pool / "big", "rb") as file:
        (pool / "big").unlink()
        pool.command("rebalance")
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert file.read() == data and os.fstat(file.fileno()).st_nlink == 0
    wait_until(lambda: disk_usage(*(member / "data" for member in pool.members)) < MIB)


def test_tmpfile_can_be_linked_in(pool):
    descriptor, directory = os.open(pool.at, os.O_TMPFILE | os.O_RDWR, 0o600), os.open(pool.at, os.O_RDONLY)
    os.write(descriptor, b"kept")
    assert os.listdir(pool.at) == []
    os.link(f"/proc/self/fd/{descriptor}", "named", dst_dir_fd=directory)
    os.close(descriptor)
    os.close(directory)
    pool.remount()
    assert (pool / "named").read_bytes() == b"kept"


def test_holes(pool):
    with open(pool / "sparse", "w+b") as file:
        os.pwrite(file.fileno(), noise(3 * MIB), 1 << 40)
        run("fallocate", "-p", "-o", str((1 << 40) + MIB), "-l", str(MIB), pool / "sparse")
        seeks = [(0, os.SEEK_DATA), (1 << 40, os.SEEK_HOLE), ((1 << 40) + MIB, os.SEEK_DATA)]
        assert [os.lseek(file.fileno(), *seek) - (1 << 40) for seek in seeks] == [0, MIB, 2 * MIB]
        assert fails_with(errno.ENXIO, os.lseek, file.fileno(), 1 << 41, os.SEEK_DATA)
    assert (pool / "sparse").stat().st_blocks * 512 == 2 * MIB


def test_fallocate_sets_the_size_reserves_nothing_and_refuses_what_cannot_fit(lab):
    pool = lab.pool([lab.directory(size_mib=64) for _ in range(4)])
    before = available(pool.at)
    with open(pool / "file", "wb") as file:
        os.posix_fallocate(file.fileno(), 0, 50 * MIB)
        assert fails_with(errno.ENOSPC, os.posix_fallocate, file.fileno(), 0, 500 * MIB)
    assert (pool / "file").stat().st_size == 50 * MIB and available(pool.at) > before - MIB


def test_times_inode_numbers_and_odd_names_survive_a_remount(pool):
    path = os.fsencode(pool.at) + b"/\xff\n\x1b" + b"x" * 252
    put(path, b"x")
    os.utime(path, ns=(-1_234_567_891, 2**62 + 123))
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(pool / "socket"))
    before = os.stat(path)
    pool.remount()
    with open(path, "rb") as file:
        file.read()
    after = os.stat(path)
    assert (after.st_atime_ns, after.st_mtime_ns, after.st_ino) == (-1_234_567_891, 2**62 + 123, before.st_ino)
    assert after.st_ctime_ns == before.st_ctime_ns and (pool / "socket").is_socket()


def test_a_listing_stays_right_while_the_directory_changes(pool):
    for n in range(3000):
        (pool / f"keep{n}").touch()
        (pool / f"go{n}").touch()
    seen = []
    for step, entry in enumerate(os.scandir(pool.at)):
        seen.append(entry.name)
        if step < 3000:
            (pool / f"go{2999 - step}").rename(pool / f"keep{step * 7 % 3000}")
    assert sorted(name for name in seen if name.startswith("keep")) == sorted(f"keep{n}" for n in range(3000))


def test_locks_append_direct_io_and_shared_mappings(pool):
    put(pool / "file", bytes(8192))
    with open(pool / "file", "r+b") as file, mmap.mmap(file.fileno(), 8192) as mapping:
        fcntl.flock(file, fcntl.LOCK_EX)
        run("flock", "-n", pool / "file", "true", code=1)
        with open(pool / "file", "r+b") as other:
            lock = struct.pack("hhqqi", fcntl.F_WRLCK, 0, 0, 10, 0)
            fcntl.fcntl(file, fcntl.F_OFD_SETLK, lock)
            assert fails_with(errno.EAGAIN, fcntl.fcntl, other, fcntl.F_OFD_SETLK, lock)
        mapping[:6] = b"mapped"
        run("sh", "-c", 'for n in 1 2 3; do (for m in $(seq 100); do echo x; done >> "$0") & done; wait', pool / "file")
    run("dd", f"if={pool / 'file'}", f"of={pool / 'direct'}", "bs=4096", "iflag=direct", "oflag=direct")
    pool.remount()
    assert (pool / "direct").read_bytes() == b"mapped".ljust(8192, b"\0") + b"x\n" * 300


def test_xattrs(pool):
    put(pool / "file", b"")
    os.setxattr(pool / "file", "user.big", noise(65536))
    assert fails_with(errno.EEXIST, os.setxattr, pool / "file", "user.big", b"", os.XATTR_CREATE)
    assert fails_with(errno.ENODATA, os.setxattr, pool / "file", "user.none", b"", os.XATTR_REPLACE)
    assert fails_with(errno.EOPNOTSUPP, os.setxattr, pool / "file", "other.name", b"")
    pool.remount()
    assert os.getxattr(pool / "file", "user.big") == noise(65536)


def test_acls_are_enforced_inherited_and_follow_chmod(lab):
    pool = lab.pool(options="allow_other")
    (pool / "shared").mkdir(mode=0o700)
    run("setfacl", "-m", "u:1234:rx,d:u:1234:r,d:o::-", pool / "shared")
    put(pool / "shared/file", b"x")
    as_user(1234, "cat", pool / "shared/file")
    as_user(1235, "cat", pool / "shared/file", code=1)
    (pool / "shared/file").chmod(0o600)
    as_user(1234, "cat", pool / "shared/file", code=1)


def test_a_write_takes_privileges_away(lab):
    pool = lab.pool(options="allow_other")
    put(pool / "program", b"x")
    (pool / "program").chmod(0o6777)
    os.setxattr(pool / "program", "security.capability", struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0))
    as_user(1234, "sh", "-c", 'echo x >> "$0"', pool / "program")
    assert stat.S_IMODE((pool / "program").stat().st_mode) == 0o777 and os.listxattr(pool / "program") == []


def test_file_handles_outlive_the_kernels_memory(pool):
    (pool / "directory").mkdir()
    put(pool / "directory/file", b"by handle")
    handle = ctypes.create_string_buffer(struct.pack("Ii", 128, 0), 136)
    assert (
        LIBC.name_to_handle_at(AT_FDCWD, bytes(pool / "directory/file"), handle, ctypes.byref(ctypes.c_int()), 0) == 0
    )

    def open_by_handle():
        pool.remount()
        root = os.open(pool.at, os.O_RDONLY)
        descriptor = LIBC.open_by_handle_at(root, handle, os.O_RDONLY)
        os.close(root)
        return descriptor

    with open(open_by_handle(), "rb") as file:
        assert file.read() == b"by handle"
    (pool / "directory/file").unlink()
    assert (open_by_handle(), ctypes.get_errno()) == (-1, errno.ESTALE)


def test_copies_share_their_bytes_are_independent_and_stay_shared_when_moved(pool):
    put(pool / "original", noise(40 * MIB))
    for n in range(5):
        run("cp", pool / "original", pool / f"copy{n}")
    with open(pool / "copy0", "r+b") as file:
        file.write(b"changed")
    (pool / "original").unlink()
    pool.command("rebalance", "--code", "lexicode")
    pool.remount()
    assert disk_usage(*(member / "data" for member in pool.members)) < 44 * MIB * 5 / 3
    assert (pool / "copy1").read_bytes() == noise(40 * MIB) and sha(pool / "copy4") == sha(pool / "copy1")
    assert (pool / "copy0").read_bytes() == b"changed" + noise(40 * MIB)[7:]
