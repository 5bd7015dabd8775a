"""Members that go, come back, hang and are replaced."""

import errno
import itertools
import json
import mmap
import os
import shutil
import signal
import threading
import time

import pytest
from rig import DEADLINE, MIB, noise, put, run, sha, snapshot, wait_until, xcodefs


class Load:
    """Writes, syncs and reads back for as long as the block runs."""

    def __init__(self, pool):
        self.pool, self.hashes, self.error, self.is_over = pool, {}, None, False

    def work(self):
        try:
            for n in itertools.takewhile(lambda _: not self.is_over, itertools.count()):
                data, name = noise([100, 3 * MIB, 50_000][n % 3], n), f"load{n % 12}"
                put(self.pool / name, data)
                assert (self.pool / name).read_bytes() == data
                self.hashes[name], self.rounds = sha(self.pool / name), n
        except (OSError, AssertionError) as error:
            self.error = error

    def goes_on(self):
        start = self.rounds
        wait_until(lambda: self.error or self.rounds > start + 6)

    def __enter__(self):
        self.rounds, self.thread = 0, threading.Thread(target=self.work)
        self.thread.start()
        self.goes_on()
        return self

    def __exit__(self, *_):
        try:
            self.goes_on()
        finally:
            self.is_over = True
            self.thread.join()
        assert self.error is None


def delete(path):
    wait_until(lambda: shutil.rmtree(path, ignore_errors=True) or not path.exists())


def empty(path):
    wait_until(lambda: run("find", path, "-mindepth", "1", "-delete", code=None) and not os.listdir(path))


WAYS = {
    "renamed": lambda path: path.rename(f"{path}.away"),
    "deleted": delete,
    "emptied": empty,
    "unmounted": lambda path: run("umount", "-l", path),
}


@pytest.mark.parametrize("way", WAYS)
def test_two_members_go_under_load(lab, way):
    pool = lab.pool([lab.directory(size_mib=400 if way == "unmounted" else None) for _ in range(5)])
    expected = pool.fill()
    with Load(pool) as load:
        for n in (3, 0):
            WAYS[way](pool.members[n])
            load.goes_on()
            pool.wait_for_member(n, "missing", "faulted")
    status = pool.status(code=3)
    assert (status["read_only"], status["losses_tolerated"], pool.states().count("online")) == (False, 0, 3)
    pool.remount()
    pool.check(expected | load.hashes)
    assert not any(pool.members[n].exists() and os.listdir(pool.members[n]) for n in (0, 3))


@pytest.mark.parametrize("width", [3, 4, 6, 8])
def test_any_two_can_be_missing_at_mount(lab, width):
    pool = lab.pool(width)
    expected = pool.fill(large_mib=3)
    pool.unmount()
    for rest in itertools.combinations(reversed(pool.members), width - 2):
        xcodefs("mount", *rest, pool.at)
        assert snapshot(pool.at) == expected and pool.status(code=3)["read_only"] == (width < 5)
        pool.unmount()


def test_a_member_rejoins_by_itself_and_brings_nothing_old_back(pool):
    pool.fill("old")
    pool.unplug(0, 1)
    shutil.rmtree(pool / "old")
    expected = pool.fill("new")
    pool.members[0], pool.members[1] = pool.members[1], pool.members[0]
    os.rename(f"{pool.members[0]}.away", pool.members[1])
    os.rename(f"{pool.members[1]}.away", pool.members[0])
    pool.wait_for("healthy")
    wait_until(lambda: not pool.columns(0))
    pool.check_without([2, 3], expected)


def test_one_too_many_turns_it_read_only_until_they_return(pool):
    expected = pool.fill()
    put(pool / "mapped", b"....")
    (pool / "unsynced").write_bytes(b"held")
    # A commit may come before the unplug, so only the write to the mapping is certain to be in memory alone.
    with open(pool / "mapped", "r+b") as file, mmap.mmap(file.fileno(), 4) as mapping:
        pool.lose(0, 1, 2)
        mapping[:] = b"held"
    assert pool.status()["read_only"]
    with pytest.raises(OSError, match="Read-only"):
        (pool / "refused").touch()
    assert "cannot be written now" in pool.command("unmount", code=1).stderr
    pool.plug(0, 1, 2)
    pool.wait_for("healthy")
    pool.remount()
    pool.check(expected | dict.fromkeys(["unsynced", "mapped"], sha(pool / "unsynced")))
    assert (pool / "unsynced").read_bytes() == b"held"


def test_two_are_replaced_at_once_under_load_and_the_old_ones_are_then_ignored(lab):
    pool = lab.pool(6)
    expected, new = pool.fill(large_mib=60), lab.directory()
    old_id, old = pool.status()["members"][1]["id"], pool.members[1]
    gate = pool.remount_with_gate()
    old_ids = {pool.status()["members"][n]["id"] for n in (1, 4)}
    pool.lose(1, 4)
    pool.members[4].mkdir()
    with Load(pool) as load:
        gate.close()
        commands = [pool.start("replace", old_id, new), pool.start("replace", pool.members[4], pool.members[4])]
        wait_until(lambda: old_ids.isdisjoint(member["id"] for member in pool.status()["members"]))
        gate.open()
        assert [command.wait(DEADLINE) for command in commands] == [0, 0]
    pool.plug(1)
    pool.members[1] = new
    assert pool.status(code=0)["losses_tolerated"] == 2
    wait_until(lambda: any("replaced" in path["reason"] for path in pool.status()["ignored_paths"]))
    pool.check_without([0, 2], expected | load.hashes)
    pool.unmount()
    assert "no longer a member" in xcodefs("mount", old, *pool.members, pool.at).stderr


def test_a_rebuild_resumes_after_a_kill_and_another_unplug(lab, pool):
    expected, new = pool.fill(large_mib=100), lab.directory()
    gate = pool.remount_with_gate()
    pool.unplug(0)
    gate.close_after_reading(pool.daemon, 60 * MIB)
    waiting = pool.start("replace", pool.members[0], new)
    wait_until(gate.is_holding)
    pool.kill()
    gate.open()
    waiting.wait()
    pool.members[0] = new
    pool.unplug(2)
    pool.mount()
    wait_until(lambda: pool.states().count("online") == 4)
    pool.check_without([2, 3], expected)


def test_a_member_that_hangs_holds_nothing_up(lab):
    # All are in memory, where no sync can outlast the short timeout.
    backing, view = lab.directory(size_mib=200), lab.directory()
    bindfs = lab.spawn("bindfs", "-f", backing, view)
    wait_until(lambda: os.path.ismount(view))
    pool = lab.pool([view] + [lab.directory(size_mib=200) for _ in range(4)], options="io_timeout=2")
    expected = pool.fill()
    for is_last in (False, True):
        pool.remount("io_timeout=2")
        bindfs.send_signal(signal.SIGSTOP)
        pool.check(expected)
        expected = pool.fill(f"while-hung-{is_last}")
        pool.wait_for_member(0, "faulted")
        if not is_last:
            bindfs.send_signal(signal.SIGCONT)
            pool.wait_for("healthy")
    pool.unmount()
    pool.mount("io_timeout=2")
    pool.check(expected)


def test_a_member_that_turns_read_only_is_faulted_and_comes_back(lab):
    image, device = lab.path / "image", lab.directory()
    run("truncate", "-s", "200M", image)
    run("mkfs.ext4", "-q", image)
    run("mount", "-o", "loop,errors=remount-ro", image, device)
    pool = lab.pool([device] + [lab.directory() for _ in range(4)])
    pool.fill()
    loop = os.path.basename(run("findmnt", "-no", "SOURCE", device).stdout.strip())
    with open(f"/sys/fs/ext4/{loop}/trigger_fs_error", "w") as trigger:
        trigger.write("a test")
    expected = pool.fill("later")
    pool.wait_for_member(0, "faulted")
    assert pool.status()["members"][0]["errors"]["write"] > 0
    run("umount", "-l", device)
    wait_until(lambda: not os.path.exists(f"/sys/fs/ext4/{loop}"))
    run("e2fsck", "-fy", image, code=None)
    run("mount", "-o", "loop", image, device)
    pool.wait_for("healthy")
    pool.check_without([1, 2], expected)


def test_past_the_tolerance_it_serves_what_it_can_and_can_be_made_healthy(lab):
    pool = lab.pool(5)
    expected = pool.fill()
    pool.unmount()
    for n in (0, 1, 2):
        empty(pool.members[n])
    pool.mount()
    status, hurt = pool.status(code=4), []
    for name, digest in expected.items():
        try:
            assert name == "tree" or sha(pool / name) == digest
        except OSError as error:
            assert error.errno == errno.EIO
            hurt.append(name)
    assert status["read_only"] and sorted(hurt) == status["damaged_files"] and 0 < len(hurt) < len(expected) - 1
    assert "--force" in pool.command("replace", pool.members[0], pool.members[0], code=1).stderr
    for n in (0, 1, 2):
        pool.command("replace", "--force", pool.members[n], pool.members[n])
    for name in hurt:
        (pool / name).unlink()
        del expected[name]
    pool.wait_for("healthy")
    pool.check_without([3, 4], expected)


CODES = [
    ("scode:2,5", 7, [0, 6]),
    ("lexicode", 8, [1, 2]),
    ("hexacode", 6, [0, 2, 5]),
    ("rm:1,3", 8, [0, 1, 2]),
    ("xcode:5*parity:3", 15, [0, 1, 2, 5, 6]),
    ("xcode:5*parity:3", 15, [5, 6, 7, 8, 9, 0, 14]),
]


@pytest.mark.parametrize(("code", "width", "lost"), CODES)
def test_every_code_survives_its_losses_after_a_kill_and_is_rebuilt(lab, code, width, lost):
    pool = lab.pool(width, code)
    expected = pool.fill()
    pool.kill()
    pool.mount("ro", [member for n, member in enumerate(pool.members) if n not in lost])
    pool.check(expected)
    pool.remount()
    empty(pool.members[1])
    expected = pool.fill("degraded")
    pool.command("replace", pool.members[1], pool.members[1])
    pool.wait_for("healthy")
    assert pool.scrub()["corrupt"] == 0
    pool.check_without(lost, expected)


def test_concurrent_writers_under_random_unplugs_and_kills(lab):
    """`make soak` raises ROUNDS."""
    pool, acknowledged = lab.pool(7), {}
    for n in range(int(os.environ.get("ROUNDS", "3"))):
        (pool / "stress").mkdir()
        stressors = ["--hdd", "1", "--hdd-bytes", "24M", "--rename", "1", "--iomix", "1", "--iomix-bytes", "8M"]
        stress = lab.spawn("stress-ng", *stressors, "--verify", "-q", "-t", "3", "--temp-path", pool / "stress")
        config = os.path.join(os.path.dirname(__file__), "fsx.toml")
        fsx = lab.spawn("fsx", "-q", "-f", config, "-N", "1500", "-S", str(n), "-P", lab.path, pool / "stress/fsx")
        lost = [n % 7, (3 * n + 2) % 7 if (3 * n + 2) % 7 != n % 7 else (n + 1) % 7]
        for member in lost:
            time.sleep(0.5)
            pool.unplug(member)
        assert (stress.wait(), fsx.wait()) == (0, 0)
        doomed = lab.spawn("dd", "if=/dev/urandom", f"of={pool / 'stress/doomed'}", "bs=300k", "status=none")
        time.sleep(0.1 * (n % 5))
        put(pool / f"file{n % 5}", noise(2 * MIB, n))
        acknowledged[f"file{n % 5}"] = sha(pool / f"file{n % 5}")
        pool.kill()
        doomed.wait()
        pool.plug(*lost)
        pool.mount()
        shutil.rmtree(pool / "stress")
        pool.check(acknowledged)
    pool.unmount()
    assert json.loads(xcodefs("check", "--json", *pool.members).stdout)["problems"] == []


@pytest.mark.parametrize(("members", "mounts_of_the_copy"), [(5, 1), (5, 3), (3, 3)])
def test_a_member_from_a_copy_that_was_mounted_does_not_roll_the_pool_back(lab, members, mounts_of_the_copy):
    pool = lab.pool(members)
    pool.unmount()
    copies = [shutil.copytree(member, f"{member}.copy") for member in pool.members]
    pool.mount()
    expected = pool.fill()
    pool.unmount()
    for _ in range(mounts_of_the_copy):
        pool.mount(members=copies)
        for _ in range(5):
            pool.scrub()
        pool.unmount()
    assert "written apart" in xcodefs("mount", copies[0], *pool.members[1:], pool.at, code=1).stderr
    pool.mount()
    pool.check(expected)


def test_a_copy_that_was_taken_while_mounted_is_never_mixed_with_the_original(lab, pool):
    pool.fill()
    pool.remount()
    # As a snapshot would, this copies one moment.
    pool.daemon.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, pool.daemon.pid, os.WSTOPPED)
    copies = [shutil.copytree(member, f"{member}.copy") for member in pool.members]
    pool.daemon.send_signal(signal.SIGCONT)
    put(pool / "later", b"precious")
    pool.unmount()
    pool.mount(members=copies)
    pool.unmount()
    for mixed in ([copies[0], *pool.members[1:3]], [*copies[:4], pool.members[4]]):
        assert "written apart" in xcodefs("mount", *mixed, pool.at, code=1).stderr
    pool.mount(members=copies[:4])
    pool.command("add", pool.members[4])
    wait_until(lambda: "apart" in (pool.status()["members"][4]["problem"] or ""))
    pool.remount()
    assert (pool / "later").read_bytes() == b"precious" and pool.scrub()["corrupt"] == 0


def test_a_member_restored_from_an_old_copy_does_not_count_until_it_is_filled_in(pool):
    pool.unmount()
    old = shutil.copytree(pool.members[0], f"{pool.members[0]}.copy")
    pool.mount()
    expected = pool.fill()
    # Or else the pool would fill it in by itself after a while.
    pool.command("scrub", "--pause")
    pool.unmount()
    pool.members[0] = old
    pool.mount()
    wait_until(lambda: pool.status()["losses_tolerated"] == 1)
    assert pool.scrub()["losses_tolerated"] == 2
    pool.check_without([1, 2], expected)
