"""Outside suites and real programs."""

import os
import random
import re
import sqlite3
import string
from pathlib import Path

import pytest
from rig import ROOT, run, snapshot, xcodefs

HERE = Path(__file__).parent


@pytest.fixture
def short_mountpoint():
    """pjdfstest's longest paths crash it at some lengths of the mountpoint. Six characters work."""
    path = Path("/tmp") / random.choice([c for c in string.ascii_letters if not Path("/tmp", c).exists()])
    path.mkdir()
    yield path
    path.rmdir()


@pytest.mark.parametrize("lost", [(), (0, 3)], ids=["healthy", "degraded"])
def test_pjdfstest(short_mountpoint, lab, lost):
    pool = lab.pool(options="allow_other,dev,suid", mountpoint=short_mountpoint)
    pool.unplug(*lost)
    output = run("pjdfstest", "-c", HERE / "pjdfstest.toml", "-p", pool.at, "-s", lab.path, code=None).stdout
    failed, passed = (int(re.search(rf"(\d+) {word}", output.splitlines()[-1])[1]) for word in ("failed", "passed"))
    assert failed == 0 and passed >= 383, [line for line in output.splitlines() if not line.endswith("ok")]


@pytest.mark.parametrize("lost", [(), (0, 3)], ids=["healthy", "degraded"])
def test_fsx(lab, pool, lost):
    pool.unplug(*lost)
    run("fsx", "-f", HERE / "fsx.toml", "-N", "3000", "-S", "7", "-P", lab.path, pool / "file")
    pool.unmount()
    xcodefs("check", *pool.members, code=3 if lost else 0)


def test_git_on_a_degraded_mount(degraded):
    def git(*words):
        return run("git", "-c", "user.name=test", "-c", "user.email=test@example.org", *words, cwd=degraded / "src")

    run("cp", "-r", ROOT / "src", degraded.at)
    for words in (["init"], ["add", "."], ["commit", "-m", "all"], ["gc", "--aggressive"], ["clone", ".", "../clone"]):
        git(*words)
    degraded.remount()
    git("fsck", "--full", "--strict")
    assert git("status", "--porcelain").stdout == ""
    assert snapshot(degraded / "clone/code") == snapshot(ROOT / "src/code")


def test_rsync_on_a_degraded_mount(lab, degraded):
    source = lab.directory()
    run("cp", "-a", ROOT / "src", source)
    os.link(source / "src/lib.rs", source / "hard")
    os.symlink("src/lib.rs", source / "soft")
    os.setxattr(source / "hard", "user.note", b"\0\xff")
    os.chown(source / "src/main.rs", 1234, 5678)
    os.mknod(source / "null", 0o20666, os.makedev(1, 3))
    run("setfacl", "-m", "u:1234:rw,d:g:5678:rx", source / "src")
    run("find", source, "-exec", "touch", "-hd", "2001-02-03 04:05:06.789", "{}", "+")
    run("rsync", "-aHAX", f"{source}/", degraded / "copy")
    degraded.remount()
    assert snapshot(degraded / "copy", attributes=True) == snapshot(source, attributes=True)
    assert run("rsync", "-aHAXnci", f"{source}/", degraded / "copy").stdout == ""


def test_sqlite_in_wal_mode_on_a_degraded_mount_survives_a_kill(degraded):
    writer, reader = (sqlite3.connect(degraded / "db", isolation_level=None) for _ in range(2))
    assert writer.execute("pragma journal_mode=wal").fetchone() == ("wal",)
    writer.executescript("pragma synchronous=full; create table t(x)")
    for _ in range(500):
        writer.execute("insert into t values (randomblob(9000))")
    assert reader.execute("select count(*) from t").fetchone() == (500,)
    reader.close()
    degraded.kill()
    writer.close()
    degraded.mount()
    assert run("sqlite3", degraded / "db", "pragma integrity_check; select count(*) from t").stdout == "ok\n500\n"
