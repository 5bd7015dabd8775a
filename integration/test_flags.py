"""`chattr +i` and `+a`."""

import errno
import fcntl
import mmap
import os
import subprocess

import pytest
from operations import opened, read
from reference import OnExt4, OnPool
from rig import BINARY, as_user, inode_flags, noise, put, run, snapshot, wait_until, xcodefs


def through(flags, action):
    def change(path):
        with opened(path, flags) as descriptor:
            action(descriptor)

    return change


APPENDING = os.O_RDWR | os.O_APPEND
OF_ANY_INODE = {
    "chmod": lambda path: os.chmod(path, 0o700),
    "chown": lambda path: os.chown(path, 1, 1),
    "set times": lambda path: os.utime(path, (1, 1)),
    "touch": os.utime,
    "set xattr": lambda path: os.setxattr(path, "user.new", b""),
    "remove xattr": lambda path: os.removexattr(path, "user.old"),
    "set ACL": lambda path: run("setfacl", "-m", "u:7:r", path, code=1),
    "rename": lambda path: os.rename(path, "other"),
}
OF_A_FILE = {
    "open": through(os.O_WRONLY, id),
    "open to truncate": through(APPENDING | os.O_TRUNC, id),
    "append": through(APPENDING, lambda descriptor: os.write(descriptor, b"more")),
    "write at an offset": through(APPENDING, lambda descriptor: os.pwrite(descriptor, b"more", 0)),
    "truncate": lambda path: os.truncate(path, 5),
    "truncate when open": through(APPENDING, lambda descriptor: os.ftruncate(descriptor, 5)),
    "punch": lambda path: run("fallocate", "-p", "-l", "4096", path, code=1),
    "link": lambda path: os.link(path, "other"),
    "unlink": os.unlink,
    "rename over": lambda path: os.rename("plain", path),
}
OF_A_DIRECTORY = {
    "create": lambda path: put(f"{path}/new", b""),
    "mkdir": lambda path: os.mkdir(f"{path}/sub"),
    "symlink": lambda path: os.symlink("x", f"{path}/soft"),
    "link into": lambda path: os.link("plain", f"{path}/hard"),
    "move into": lambda path: os.rename("plain", f"{path}/moved"),
    "move out": lambda path: os.rename(f"{path}/inside", "other"),
    "move within": lambda path: os.rename(f"{path}/inside", f"{path}/other"),
    "move over": lambda path: os.rename("plain", f"{path}/inside"),
    "unlink inside": lambda path: os.unlink(f"{path}/inside"),
    "write inside": lambda path: put(f"{path}/inside", b"free"),
}


def outcomes(top, monkeypatch):
    """Of every change, on every kind of inode, with each flag."""
    monkeypatch.chdir(top)
    found = {}
    os.mkdir("directory")
    for path in ("file", "directory/inside"):
        put(path, noise(10_000))
    for path, changes in [("file", OF_A_FILE), ("directory", OF_A_DIRECTORY)]:
        os.setxattr(path, "user.old", b"")
        for flag in "ia":
            run("chattr", "-ia", path)
            run("chattr", f"+{flag}", path)
            for name, change in (OF_ANY_INODE | changes).items():
                put("plain", b"plain" * 100)
                try:
                    change(path)
                    found[path, flag, name] = 0
                except OSError as error:
                    found[path, flag, name] = errno.errorcode[error.errno]
    monkeypatch.chdir("/")
    return found, {path: what for path, what in snapshot(top).items() if path != "lost+found"}, inode_flags(top)


def test_every_change_fares_as_on_ext4(lab, monkeypatch):
    assert outcomes(OnPool(lab).at, monkeypatch) == outcomes(OnExt4(lab).at, monkeypatch)


@pytest.mark.parametrize("flag", "ia")
def test_descriptors_and_mappings_from_before_change_nothing(lab, flag):
    pool, data = lab.pool(3), noise(16384)
    put(pool / "file", data)
    put(pool / "plain", bytes(100))
    with opened(pool / "file", os.O_RDWR) as descriptor, mmap.mmap(descriptor, 0) as mapping:
        mapping[:4] = b"kept"
        run("chattr", f"+{flag}", pool / "file")
        with opened(pool / "plain", os.O_RDONLY) as source:
            for change in (
                lambda: os.pwrite(descriptor, b"lost", 5000),
                lambda: os.ftruncate(descriptor, 0),
                lambda: os.copy_file_range(source, descriptor, 100, 0, 0),
            ):
                with pytest.raises(PermissionError):
                    change()
        mapping[9000:9004] = b"lost"
        with pytest.raises(OSError):
            mapping.flush()
    assert (pool / "file").read_bytes() == b"kept" + data[4:]
    pool.remount()
    assert (pool / "file").read_bytes() == b"kept" + data[4:]


@pytest.mark.parametrize("how", [["chattr", "-i", "file"], [BINARY, "snapshot", "restore", ".", "one"]], ids=str)
def test_a_refused_store_does_not_come_back_when_the_flag_goes(lab, how):
    pool = lab.pool(3)
    put(pool / "file", bytes(100))
    xcodefs("snapshot", "create", pool.at, "one")
    with opened(pool / "file", os.O_RDWR) as descriptor, mmap.mmap(descriptor, 0) as mapping:
        run("chattr", "+i", pool / "file")
        mapping[:4] = b"lost"
        with pytest.raises(OSError):
            mapping.flush()
        run(*how, cwd=pool.at)
        mapping[96:] = b"kept"
        mapping.flush()
    pool.remount()
    assert (pool / "file").read_bytes() == bytes(96) + b"kept"


@pytest.mark.parametrize(("flags", "of_call"), [(os.O_DSYNC, 0), (0, os.RWF_DSYNC)], ids=["O_DSYNC", "RWF_DSYNC"])
def test_a_synced_append_is_durable(lab, flags, of_call):
    pool = lab.pool(3)
    put(pool / "log", b"")
    run("chattr", "+a", pool / "log")
    pool.sync()
    with opened(pool / "log", os.O_WRONLY | os.O_APPEND | flags) as descriptor:
        os.pwritev(descriptor, [b"record"], 0, of_call)
        pool.kill()
    pool.mount()
    assert (pool / "log").read_bytes() == b"record"


def test_appending_goes_on_after_a_sync_has_failed(lab):
    pool = lab.pool(3)
    put(pool / "log", b"")
    run("chattr", "+a", pool / "log")
    pool.sync()
    with opened(pool / "log", APPENDING | os.O_DSYNC) as log:
        pool.unplug(0)
        with pytest.raises(OSError):
            while True:
                os.write(log, b".")
        pool.plug(0)
        pool.wait_for("healthy")
        os.write(log, b"back")
    assert (pool / "log").read_bytes().lstrip(b".") == b"back"


def test_a_descriptor_for_appending_cannot_be_turned_into_another(lab):
    pool = lab.pool(3)
    put(pool / "log", b"first")
    run("chattr", "+a", pool / "log")
    with opened(pool / "log", APPENDING):
        with opened(pool / "log", APPENDING) as descriptor, mmap.mmap(descriptor, 0) as mapping:
            fcntl.fcntl(descriptor, fcntl.F_SETFL, 0)
            with pytest.raises(PermissionError):
                os.pwrite(descriptor, b"X", 0)
            assert (pool / "log").read_bytes() == b"first"
            mapping[:] = b"other"
            xcodefs("snapshot", "create", pool.at, "one")
            assert (pool / ".snapshots/one/log").read_bytes() == read(pool / "log", 0, 5) == b"first"
            mapping[:] = b"again"
        wait_until(lambda: (pool / "log").read_bytes() == b"first")
    script = 'for n in $(seq 100); do echo 123456789 >> "$0"; done'
    assert [writer.wait() for writer in [lab.spawn("sh", "-ec", script, pool / "log") for _ in range(8)]] == [0] * 8
    assert (pool / "log").read_bytes() == b"first" + b"123456789\n" * 800


def test_only_root_sets_them_and_they_are_kept_everywhere(lab):
    pool, other = lab.pool(3, options="allow_other"), lab.pool(3)
    (pool / "folder").mkdir()
    for name in ("folder/sealed", "log"):
        put(pool / name, noise(5000, name))
    os.link(pool / "folder/sealed", pool / "link")
    os.chown(pool / "log", 1234, 1234)
    as_user(1234, "chattr", "+a", pool / "log", code=1)
    run("chattr", "+d", pool / "log", code=1)
    assert pool.status()["features"] == []
    run("chattr", "+i", pool / "folder", pool / "link")
    run("chattr", "+a", pool / "log")
    as_user(1234, "chattr", "-a", pool / "log", code=1)
    flags = {"folder": "i", "folder/sealed": "i", "link": "i", "log": "a"}
    assert run("lsattr", "-l", pool / "log").stdout.split()[1:] == ["Append_Only"]
    xcodefs("snapshot", "create", pool.at, "one")
    run("chattr", "-ia", pool / "folder", pool / "log")
    (pool / "log").unlink()
    xcodefs("snapshot", "create", pool.at, "two")
    for words, expected in [(["one"], flags), (["two", "--from", "one"], {"folder/sealed": "i", "link": "i"})]:
        stream = subprocess.run([BINARY, "send", pool.at, *words], capture_output=True, check=True).stdout
        other.command("receive", input=stream)
        assert inode_flags(other.at) == inode_flags(pool / ".snapshots" / words[0]) == expected
    xcodefs("snapshot", "restore", pool.at, "one")
    pool.kill()
    # In a filesystem of its own, since nothing else could delete them.
    out = lab.member(10) / "out"
    xcodefs("extract", "--to", out, *pool.members)
    pool.mount()
    assert inode_flags(pool.at) == inode_flags(out) == flags
