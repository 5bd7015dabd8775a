"""Snapshots on a real mount: browsing, restoring, the schedule and space."""

import errno
import json
import mmap
import os
import shutil
import stat
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import pytest
from mapping import store_and_stay_mapped, without_sync_of_everything
from rig import BINARY, MIB, as_user, available, fill_until_full, noise, put, run, snapshot, wait_until, xcodefs


def command(pool, verb, *words, **options):
    return xcodefs("snapshot", verb, pool.at, *words, **options)


def names(pool):
    return [found["name"] for found in json.loads(command(pool, "list", "--json").stdout)["snapshots"]]


def diff(pool, *which):
    changes = json.loads(command(pool, "diff", "--json", *which).stdout)["changes"]
    return {(change["change"], change["path"], *filter(None, [change.get("from")])) for change in changes}


def count_inodes(pool):
    found = os.statvfs(pool.at)
    return found.f_files - found.f_ffree


def fails_with(number, call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    assert caught.value.errno == number


def populate(pool):
    """Something of every kind. Returns all of it, with its attributes."""
    pool.fill(large_mib=3)
    (pool / "empty").mkdir()
    os.link(pool / "tree/f5", pool / "hard")
    os.symlink("tree/f5", pool / "soft")
    os.mkfifo(pool / "fifo")
    os.mknod(pool / "null", 0o20666, os.makedev(1, 3))
    os.setxattr(pool / "tree/f2", "user.note", b"\0\xff")
    run("setfacl", "-m", "u:1234:r,d:g:99:rx", pool / "tree")
    os.chmod(pool / "tree/f3", 0o4755)
    with open(pool / "sparse \udcff", "wb") as file:
        os.pwrite(file.fileno(), noise(5000), 9 * MIB)
        file.truncate(20 * MIB)
    return snapshot(pool.at, attributes=True)


def make_a_mess(pool):
    with open(pool / "hard", "r+b") as file:
        os.pwrite(file.fileno(), noise(300_000, 1), 70_000)
    os.truncate(pool / "tree/f6", 1000)
    os.removexattr(pool / "tree/f2", "user.note")
    (pool / "tree/f4").unlink()
    (pool / "tree/f7").rename(pool / "f7")
    (pool / "tree").rename(pool / "moved")
    (pool / "empty").rmdir()
    put(pool / "empty", b"now a file")
    put(pool / "moved/new", b"new")


def test_a_snapshot_keeps_everything_and_stays_out_of_listings(pool):
    expected = populate(pool)
    assert not (pool / ".snapshots").exists() and pool.status()["features"] == []
    assert "will refuse" in command(pool, "create", "one").stderr
    assert command(pool, "create", "two \udcff\n").stderr == ""
    assert names(pool) == ["one", "two \\xff\\x0a"] and pool.status()["features"] == ["snapshots"]
    assert ".snapshots" not in os.listdir(pool.at) and len(os.listdir(pool / ".snapshots")) == 2
    make_a_mess(pool)
    assert snapshot(pool / ".snapshots/one", attributes=True) == expected
    pool.kill()
    pool.mount("", pool.members[2:])
    assert snapshot(pool / ".snapshots/one", attributes=True) == expected
    assert os.path.samefile(pool / ".snapshots/one/tree/../../..", pool.at)
    assert "already" in command(pool, "create", "one", code=1).stderr
    assert "cannot name" in command(pool, "create", "a/b", code=1).stderr
    assert "no snapshot" in command(pool, "delete", "one", "none", code=1).stderr
    command(pool, "delete", "one")
    assert not (pool / ".snapshots/one").exists()
    command(pool, "create", "one")
    assert snapshot(pool / ".snapshots/one") == snapshot(pool.at)
    command(pool, "delete", "one", "two \udcff\n")
    assert not (pool / ".snapshots").exists()


def test_a_real_directory_wins_and_snapdir_picks_another_name(pool):
    (pool / ".snapshots").mkdir()
    put(pool / ".snapshots/mine", b"mine")
    assert "snapdir=NAME" in command(pool, "create", "s").stderr
    assert os.listdir(pool / ".snapshots") == ["mine"]
    shutil.rmtree(pool / ".snapshots")
    assert os.listdir(pool / ".snapshots") == ["s"]
    pool.remount("snapdir=Old Versions")
    assert (pool / "Old Versions/s/.snapshots/mine").read_bytes() == b"mine" and not (pool / ".snapshots").exists()
    assert "without a slash" in xcodefs("mount", "-o", "snapdir=a/b", *pool.members, pool.at, code=2).stderr


def test_nothing_changes_a_snapshot(pool):
    put(pool / "file", noise(100_000))
    command(pool, "create", "s")
    file = pool / ".snapshots/s/file"
    for flags in (os.O_WRONLY, os.O_RDWR, os.O_RDONLY | os.O_TRUNC):
        fails_with(errno.EROFS, os.open, file, flags)
    for call, *arguments in [(os.unlink,), (os.chmod, 0), (os.utime,), (os.rename, pool / "x"), (os.link, pool / "x")]:
        fails_with(errno.EROFS, call, file, *arguments)
    fails_with(errno.EROFS, os.open, file.parent, os.O_TMPFILE | os.O_RDWR)
    with open(file, "rb") as opened:
        fails_with(errno.EACCES, mmap.mmap, opened.fileno(), 0)
        with mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_COPY) as private:
            private[:4] = b"mine"
    assert file.read_bytes() == noise(100_000)


def test_a_snapshot_has_what_was_stored_through_a_mapping_and_a_restore_undoes_what_came_after(lab, pool):
    for n in range(3):
        (lab.path / f"source{n}").write_bytes(noise(MIB, n))
    shutil.copy(lab.path / "source0", pool / "file")
    with without_sync_of_everything(), store_and_stay_mapped(pool / "file", lab.path / "source1"):
        command(pool, "create", "s")
        assert (pool / ".snapshots/s/file").read_bytes() == noise(MIB, 1)
        with store_and_stay_mapped(pool / "file", lab.path / "source2"):
            command(pool, "restore", "s")
            assert (pool / "file").read_bytes() == noise(MIB, 1)
    pool.remount()
    assert (pool / "file").read_bytes() == noise(MIB, 1)
    assert (pool / ".snapshots" / names(pool)[-1] / "file").read_bytes() == noise(MIB, 2)


def test_permissions_hold_and_privileges_do_not(lab):
    pool = lab.pool(options="allow_other,suid,dev")
    shutil.copy(shutil.which("id"), pool / "id")
    os.chmod(pool / "id", 0o4755)
    os.mknod(pool / "zero", 0o20666, os.makedev(1, 5))
    for name in ("secret", "shared"):
        put(pool / name, b"x")
        os.chmod(pool / name, 0o600)
    run("setfacl", "-m", "u:1234:r", pool / "shared")
    command(pool, "create", "s")
    inside = pool / ".snapshots/s"

    def check_harmless():
        assert [as_user(1234, top / "id", "-u").stdout for top in (pool.at, inside)] == ["0\n", "1234\n"]
        run("head", "-c1", pool / "zero")
        run("head", "-c1", inside / "zero", code=1)

    check_harmless()
    as_user(1234, "cat", inside / "shared")
    as_user(1234, "cat", inside / "secret", code=1)
    binary = shutil.copy(BINARY, lab.path)
    for words in (["snapshot", "create", pool.at], ["snapshot", "delete", pool.at, "s"], ["send", pool.at, "s"]):
        assert "only that user and root" in as_user(1234, binary, *words, code=1).stderr

    pool.remount("allow_other")
    assert (inside / "id").stat().st_mode & stat.S_ISUID and (inside / "zero").stat().st_rdev
    run("mount", "-i", "-o", "remount,bind,suid", pool.at)
    fails_with(errno.EPERM, as_user, 1234, inside / "id")
    xcodefs("mount", "-o", "remount,suid,dev", *pool.members, pool.at)
    check_harmless()


def test_diff_names_each_change_and_a_restore_undoes_them_through_the_kernels_cache(pool):
    expected = populate(pool)
    command(pool, "create", "s")
    assert diff(pool, "s") == set()
    make_a_mess(pool)
    mess = snapshot(pool.at, attributes=True)
    assert diff(pool, "s") == {
        *(("modified", path) for path in ("hard", "moved/f5", "moved/f6", "moved/f2")),
        ("removed", "tree/f4"),
        ("renamed", "f7", "tree/f7"),
        ("renamed", "moved", "tree"),
        ("removed", "empty"),
        ("added", "empty"),
        ("added", "moved/new"),
    }
    assert not (pool / "tree").exists()
    with open(pool / "hard", "rb") as held:
        said = command(pool, "restore", "s").stdout
        assert held.read() == (pool / ".snapshots/s/hard").read_bytes()
    assert snapshot(pool.at, attributes=True) == expected and diff(pool, "s") == set()
    assert names(pool)[-1] in said
    command(pool, "restore", names(pool)[-1])
    assert snapshot(pool.at, attributes=True) == mess


def test_a_path_comes_back_alone_also_while_a_shell_sits_in_its_remains(lab, pool):
    expected = populate(pool)
    command(pool, "create", "s")
    lab.spawn("sleep", "1000", cwd=pool / "tree")
    shutil.rmtree(pool / "tree")
    put(pool / "later", b"stays")
    assert "has no nowhere" in command(pool, "restore", "s", "tree", "nowhere", code=1).stderr
    for outside in ("../x", "soft/x", ""):
        command(pool, "restore", "s", outside, code=1)
    assert names(pool) == ["s"]
    assert "not from here" in command(pool, "restore", "s", ".", cwd=pool / "empty", code=2).stderr
    assert f"Restored {pool / 'tree/f1'}." in command(pool, "restore", "s", pool / "tree/f1").stdout
    assert os.listdir(pool / "tree") == ["f1"]
    command(pool, "restore", "s", "/tree/")
    found = snapshot(pool.at, attributes=True)
    assert found.pop("later") and found == expected
    put(pool / "tree/works", b"again")


def test_writers_wait_for_restores_and_lose_nothing(pool):
    expected = pool.fill(large_mib=1)
    command(pool, "create", "s")
    is_over, counts = threading.Event(), [0] * 8

    def append(n):
        with open(pool / f"log{n}", "ab", buffering=0) as log:
            while not is_over.is_set():
                log.write(b"%08d" % counts[n])
                counts[n] += 1

    writers = [threading.Thread(target=append, args=[n]) for n in range(8)]
    for writer in writers:
        writer.start()
    try:
        for _ in range(5):
            shutil.rmtree(pool / "tree")
            command(pool, "restore", "s", "tree")
        assert all(writer.is_alive() for writer in writers)
    finally:
        is_over.set()
        for writer in writers:
            writer.join()
    pool.remount()
    for n, count in enumerate(counts):
        assert (pool / f"log{n}").read_bytes() == b"".join(b"%08d" % number for number in range(count))
        (pool / f"log{n}").unlink()
    pool.check(expected)


def add_many(pool):
    """Bringing them back keeps a restore busy."""
    (pool / "many").mkdir()
    for n in range(5000):
        os.mknod(pool / "many" / str(n))


@contextmanager
def restore_under_way(lab, pool):
    wait_until(lambda: count_inodes(pool) < 20)
    restoring = lab.spawn(BINARY, "snapshot", "restore", pool.at, "s")
    # The count of inodes is the one thing that shows it.
    wait_until(lambda: count_inodes(pool) > 40, pause=0)
    yield
    assert restoring.wait() == 0


def replace_as_an_editor_does(path):
    put(path.with_name("new"), b"edited")
    path.with_name("new").rename(path)


@pytest.mark.parametrize("through", [[], ["unshare", "--pid", "--fork", "--kill-child"]], ids=["pids", "no pids"])
def test_changes_that_wait_for_a_restore_reach_the_restored_files(lab, pool, through):
    """Each directory is one change's, since a change that waits has its directory locked."""
    pool.unmount()
    pool.mount(through=through)
    for name in ("written", "renamed", "created"):
        (pool / name).mkdir()
        put(pool / name / "file", b"old")
    add_many(pool)
    command(pool, "create", "s")
    shutil.rmtree(pool / "many")
    (pool / "created/file").unlink()
    put(pool / "added", b"goes")
    for name in ("written", "renamed"):
        replace_as_an_editor_does(pool / name / "file")

    def rename_and_write():
        (pool / "renamed/file").rename(pool / "renamed/other")
        put(pool / "renamed/other", b"renamed")

    changes = [partial(put, pool / name / "file", name.encode()) for name in ("written", "created")]
    assert not (pool / "created/file").exists()
    with restore_under_way(lab, pool), ThreadPoolExecutor(4) as threads:
        changes += [rename_and_write, partial(put, pool / "added", b"anew")]
        for done in [threads.submit(change) for change in changes]:
            done.result()
    pool.remount()
    for name, file in [("written", "file"), ("created", "file"), ("renamed", "other")]:
        assert {path.name: path.read_bytes() for path in (pool / name).iterdir()} == {file: name.encode()}
    assert (pool / "added").read_bytes() == b"anew"


def test_a_change_after_one_that_a_restore_made_fail_reaches_the_restored_file(lab, pool):
    add_many(pool)
    # The kernel is told of this directory last, since it is the newest.
    (pool / "last").mkdir()
    put(pool / "last/log", b"old,")
    command(pool, "create", "s")
    for file in (pool / "many").iterdir():
        file.unlink()
    replace_as_an_editor_does(pool / "last/log")
    put(pool / "last/lock", b"")
    with restore_under_way(lab, pool):
        fails_with(errno.ENOENT, os.unlink, pool / "last/lock")
        with open(pool / "last/log", "ab") as log:
            log.write(b"new")
    assert (pool / "last/log").read_bytes() == b"old,new"


@pytest.mark.parametrize("other", [os.O_RDONLY, os.O_WRONLY, os.O_RDWR])
def test_an_open_file_gets_its_restored_size(lab, pool, other):
    put(pool / "file", noise(MIB))
    command(pool, "create", "s")
    with open(pool / "file", "rb") as reader, open(lab.path / "copy", "wb") as copy:
        put(pool / "file", b"ruined")
        with open(os.open(pool / "file", other), "rb"):
            command(pool, "restore", "s")
            assert os.sendfile(copy.fileno(), reader.fileno(), 0, 2 * MIB) == MIB
    assert (lab.path / "copy").read_bytes() == noise(MIB)


@pytest.mark.parametrize("page", ["dirty", "clean", "gone"])
def test_stores_and_writes_mix_in_a_file_that_was_open_during_a_restore(pool, page):
    put(pool / "file", bytes(8192))
    command(pool, "create", "s")
    put(pool / "file", noise(8192))
    with open(pool / "file", "r+b", buffering=0) as file:
        command(pool, "restore", "s")
        with mmap.mmap(file.fileno(), 0) as mapped:
            mapped[:5] = b"store"
            if page != "dirty":
                mapped.flush()
            if page == "gone":
                mapped.madvise(mmap.MADV_DONTNEED)
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            for offset in (5, 10, 15):
                os.pwrite(file.fileno(), b"write", offset)
    pool.remount()
    assert (pool / "file").read_bytes() == (b"store" + 3 * b"write").ljust(8192, b"\0")


def test_snapshots_hold_space_say_so_and_give_it_back_on_a_full_pool(lab):
    pool = lab.pool([lab.member(48) for _ in range(5)])
    put(pool / "big", noise(40 * MIB))
    command(pool, "create", "s")
    before = available(pool.at)
    run("cp", pool / ".snapshots/s/big", pool / "copy")
    wait_until(lambda: available(pool.at) > before - MIB, pool.describe)
    (pool / "copy").unlink()
    (pool / "big").unlink()
    wait_until(lambda: pool.status()["snapshots"]["held_bytes"] == 40 * MIB, pool.describe)
    assert f"}} {40 * MIB}" in run("sh", "-c", f"{BINARY} status --prometheus {pool.at} | grep snapshot_bytes").stdout
    assert f"({40 * MIB} bytes)" in command(pool, "delete", "--dry-run", "s").stdout
    fill_until_full(pool / "filler")
    advised = pool.status()["commands"][0]
    assert advised == f"xcodefs snapshot delete {pool.at} s"
    run(BINARY, *advised.split()[1:])
    wait_until(lambda: available(pool.at) > 35 * MIB, pool.describe)
    put(pool / "again", noise(30 * MIB))


def test_the_schedule_is_stored_in_the_pool_and_starts_at_once(pool):
    assert json.loads(pool.command("get", "--json").stdout) == {"snapshots": "off"}
    for wrong in ("snapshots=hourly", "snapshots=", "colour=blue", "snapshots"):
        pool.command("set", wrong, code=2)
    assert "will refuse" in pool.command("set", "snapshots=monthly:12,yearly:3").stderr
    pool.kill()
    pool.mount()
    assert pool.command("get").stdout == "snapshots=monthly:12,yearly:3\n"
    assert wait_until(lambda: names(pool))[0].startswith("auto-")


def test_check_extract_and_status_know_of_snapshots_after_every_reshaping(lab):
    pool = lab.pool(6)
    expected = populate(pool)
    command(pool, "create", "s")
    make_a_mess(pool)
    (pool / "moved/f5").unlink()
    (pool / "hard").unlink()
    pool.command("replace", pool.members[0], new := lab.directory())
    pool.command("remove", pool.members[1])
    pool.members[:2] = [new]
    pool.command("rebalance", "--code", "scode:2,3")
    assert pool.scrub()["corrupt"] == 0
    pool.unmount()
    assert json.loads(xcodefs("check", "--json", *pool.members).stdout)["problems"] == []
    xcodefs("extract", "--snapshot", "s", "--to", lab.path / "out", *pool.members[2:])
    assert snapshot(lab.path / "out", attributes=True) == expected
    assert "has: s" in xcodefs("extract", "--snapshot", "t", "--to", lab.path / "t", *pool.members, code=1).stderr
    hurt = json.loads(xcodefs("status", "--json", *pool.members[3:], code=4).stdout)["damaged_files"]
    assert {".snapshots/s/hard", ".snapshots/s/tree/f5"} <= set(hurt) and "hard" not in hurt


def test_a_second_pool_is_kept_up_to_date(lab, pool):
    backup = lab.pool(4, "lexicode")

    def transfer(*words):
        sender = lab.spawn(BINARY, "send", pool.at, *words, stdout=subprocess.PIPE)
        backup.command("receive", stdin=sender.stdout)
        assert sender.wait() == 0
        expected = snapshot(pool / ".snapshots" / words[0], attributes=True)
        assert snapshot(backup.at, attributes=True) == expected
        assert snapshot(backup / ".snapshots" / words[0], attributes=True) == expected

    populate(pool)
    command(pool, "create", "monday")
    transfer("monday")
    assert (backup / "sparse \udcff").stat().st_blocks < 100
    make_a_mess(pool)
    command(pool, "create", "tuesday")
    stream = lab.path / "stream"
    run("sh", "-c", f"{BINARY} send --from monday {pool.at} tuesday > {stream}")
    assert stream.stat().st_size < 310_000, "a renamed directory was sent again"
    transfer("tuesday", "--from", "monday")
    assert diff(backup, "monday", "tuesday") == diff(pool, "monday", "tuesday")
    backup.kill()
    backup.mount()
    assert names(backup) == ["monday", "tuesday"]


def test_a_receive_that_is_cut_or_killed_shows_nothing_and_goes_on_where_it_was(lab, pool):
    backup = lab.pool(3)
    expected = pool.fill(large_mib=40)
    command(pool, "create", "s")
    run("sh", "-c", f"{BINARY} send {pool.at} s > {lab.path / 'stream'}")
    stream = (lab.path / "stream").read_bytes()
    for broken, why in [(b"", "empty"), (b"tar" * 9, "not from"), (stream[: 10 * MIB], "cut off")]:
        assert why in backup.command("receive", input=broken, code=1).stderr
    assert "corrupt" in backup.command("receive", input=stream[:MIB] + stream[MIB + 1 :], code=1).stderr
    assert os.listdir(backup.at) == [] and names(backup) == []

    receiver = lab.spawn(BINARY, "receive", backup.at, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL)
    receiver.stdin.write(stream[: 39 * MIB])
    receiver.stdin.flush()
    fails_with(errno.EROFS, os.mkdir, backup / "own")
    backup.sync()
    backup.kill()
    assert receiver.wait() == 1
    xcodefs("check", *backup.members)
    backup.mount()
    assert os.listdir(backup.at) == []
    token = backup.status()["snapshots"]["receiving"]["token"]
    run("sh", "-c", f"{BINARY} send --resume {token} {pool.at} s > {lab.path / 'rest'}")
    rest = (lab.path / "rest").read_bytes()
    assert len(rest) < len(stream) / 2 + 5 * MIB
    backup.command("receive", input=rest)
    backup.check(expected)

    command(pool, "create", "t")
    put(backup / "own", b"precious")
    piped = f"{BINARY} send --from s {pool.at} t | {BINARY} receive {backup.at}"
    assert "has changed since snapshot s" in run("sh", "-c", piped, code=1).stderr
    assert (backup / "own").read_bytes() == b"precious"
    command(backup, "restore", "s")
    run("sh", "-c", piped)
