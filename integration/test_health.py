"""`status` and the daemon know the truth about a disk, let it sleep, and blame it only for its own faults."""

import fcntl
import json
import os
import resource
import struct
import subprocess

import pytest
from disks import FILESYSTEMS, Spindles
from rig import BINARY, DEADLINE, MIB, available, linger, noise, put, run, wait_until, xcodefs

FS_IOC_SHUTDOWN = 0x8004587D
SHUTDOWN_WITHOUT_FLUSH = 2
LOOP_SET_STATUS64 = 0x4C04
LOOP_GET_STATUS64 = 0x4C05
# The daemon commits four seconds after a change, and ext4 five seconds after that.
COMMIT_SECONDS = 5


class Watched:
    """An idle pool whose first member is on a disk that can fail. Its events are seen without asking the daemon."""

    def __init__(self, lab, filesystem="ext4", options=""):
        self.disks = lab.devices.enter_context(Spindles([320], filesystem))
        self.log, hook = lab.path / "events", lab.path / "hook"
        self.log.touch()
        hook.write_text(f"#!/bin/sh\ncat >> {self.log}\n")
        hook.chmod(0o755)
        members = [lab.directory(self.disks.paths[0] / "member")] + [lab.member(48) for _ in range(4)]
        self.pool = lab.pool(members)
        self.expected = self.pool.fill(large_mib=2)
        self.pool.remount(f"on_event={hook},{options}")
        self.pool.wait_for("healthy")

    def wait_for_sleep(self):
        """After this, no write that is still due can stumble on a fault."""
        wait_until(lambda: self.is_untouched_by(lambda: linger(COMMIT_SECONDS)), lambda: "the disk never rests")

    def is_untouched_by(self, action):
        before = self.disks.counters()[0]
        action()
        done = self.disks.counters()[0] - before
        return (done.reads, done.writes, done.flushes) == (0, 0, 0)

    def lost(self):
        events = map(json.loads, self.log.read_text().splitlines())
        return {event["path"] for event in events if event["event"] == "member_lost"}

    def wait_for_the_event(self):
        assert wait_until(self.lost) == {str(self.pool.members[0])}


@pytest.mark.parametrize(("filesystem", "flags"), [("ext4", []), ("xfs", ["--json"]), ("btrfs", ["--json"])], ids=str)
def test_status_finds_a_dead_disk_under_an_idle_pool(lab, filesystem, flags):
    watched = Watched(lab, filesystem)
    watched.wait_for_sleep()
    watched.disks.fail(0)
    wait_until(lambda: watched.pool.command("status", *flags, code=None).returncode == 3)
    status = watched.pool.status(code=3)
    assert status["members"][0]["state"] in ("faulted", "missing") and status["members"][0]["problem"]
    assert status["losses_tolerated"] == 1 and any(" replace " in command for command in status["commands"])
    watched.wait_for_the_event()
    watched.pool.check(watched.expected)


def test_the_daemon_finds_a_dead_disk_by_itself_and_takes_it_back_when_it_works(lab):
    watched = Watched(lab, options="probe_interval=1s")
    wait_until(lambda: not watched.is_untouched_by(lambda: linger(0.5)))
    assert not watched.lost()
    watched.disks.fail(0)
    watched.wait_for_the_event()
    watched.disks.fail(0, fails=False)
    # The filesystem may have given up meanwhile, and it is busy until the daemon lets go of it.
    watched.pool.unplug(0)
    watched.pool.wait_for_member(0, "missing")
    wait_until(lambda: not is_held_by(watched.pool.daemon, watched.disks.paths[0]))
    watched.disks.remount()
    watched.pool.plug(0)
    watched.pool.wait_for("healthy")
    watched.pool.check_without([1, 2], watched.expected)


def test_status_shows_a_disk_that_hangs_under_an_idle_pool_until_it_is_given_up(lab):
    pool = lab.pool([lab.member(48) for _ in range(5)])
    expected = pool.fill(large_mib=2)
    pool.remount("io_timeout=10")
    pool.wait_for("healthy")
    gate = lab.gate([pool.members[0] / "meta"])
    gate.close()
    # It may have been given up by now, with much the same words.
    assert "no answer for" in wait_until(lambda: pool.status()["members"][0]["problem"])
    pool.wait_for_member(0, "faulted")
    assert pool.status(code=3)["losses_tolerated"] == 1 and "member_lost" in pool.events()
    pool.check(expected)
    gate.open()
    pool.wait_for("healthy")
    pool.check_without([1, 2], expected)


def is_held_by(process, directory):
    return str(directory) in run("ls", "-l", f"/proc/{process.pid}/fd", code=None).stdout


def shut_down(disks):
    descriptor = os.open(disks.paths[0], os.O_RDONLY)
    try:
        fcntl.ioctl(descriptor, FS_IOC_SHUTDOWN, struct.pack("I", SHUTDOWN_WITHOUT_FLUSH))
    finally:
        os.close(descriptor)


def make_it_give_up(disks):
    """Another program's write fails in the filesystem's journal."""
    disks.fail(0)
    with pytest.raises(OSError):
        put(disks.paths[0] / "foreign", b"x")
    run("sync", "-f", disks.paths[0], code=None)


def abort_the_journal(disks):
    """Nothing is changed afterwards, so ext4 does not notice, and stays writable."""
    disks.fail(0)
    # The commit fails in `sync`, or before it if its timer comes first.
    run("sh", "-c", 'touch "$0" && sync "$0"', disks.paths[0], code=None)


def take_the_device_away(disks):
    """The kernel gives a disk that has gone the size 0. So it does a loop device that starts beyond its file's end."""
    with open(disks.devices[0], "rb", buffering=0) as device:
        info = bytearray(232)
        fcntl.ioctl(device, LOOP_GET_STATUS64, info)
        struct.pack_into("Q", info, 24, 1 << 40)
        fcntl.ioctl(device, LOOP_SET_STATUS64, info)
        assert device.seek(0, os.SEEK_END) == 0


DEATHS = [
    ("ext4", shut_down),
    ("xfs", shut_down),
    ("ext4", make_it_give_up),
    ("btrfs", make_it_give_up),
    ("ext4", abort_the_journal),
    *((filesystem, take_the_device_away) for filesystem in FILESYSTEMS),
]


@pytest.mark.parametrize(("filesystem", "kill"), DEATHS)
def test_what_the_kernel_knows_of_a_disk_is_found_with_no_probe(lab, filesystem, kill):
    watched = Watched(lab, filesystem)
    watched.wait_for_sleep()
    kill(watched.disks)
    watched.wait_for_the_event()
    assert watched.pool.status(code=3)["losses_tolerated"] == 1


@pytest.mark.parametrize("options", ["", "probe_interval=off"])
def test_monitoring_lets_a_disk_sleep_and_plain_status_does_not(lab, options):
    watched = Watched(lab, options=options)
    pool = watched.pool
    watched.wait_for_sleep()

    def monitor():
        assert 'state="healthy"} 1' in pool.command("status", "--prometheus").stdout
        watchers = [
            lab.spawn(BINARY, "status", "--watch", *flags, pool.at, stdout=subprocess.PIPE)
            for flags in ([], ["--json"])
        ]
        for watcher in watchers:
            reports = (line for line in watcher.stdout if b"healthy" in line)
            assert all(next(reports) for _ in range(3))
            watcher.kill()

    # The member's filesystem has timers of its own, so one round without I/O is enough.
    wait_until(lambda: watched.is_untouched_by(monitor))
    assert not watched.is_untouched_by(lambda: pool.command("status"))


def test_a_new_member_joins_while_status_polls(lab):
    """It must not be taken for an emptied member while its label is being written, which this disk draws out."""
    disks = lab.devices.enter_context(Spindles([64], "ext4"))
    pool = lab.pool([lab.member(48) for _ in range(3)])
    new = lab.directory(disks.paths[0] / "member")
    disks.remount()
    disks.slow(0, 0.05)
    command = pool.start("add", new)
    wait_until(lambda: pool.status() and command.poll() is not None, pause=0)
    assert command.returncode == 0 and pool.states() == ["online"] * 4


def assert_nobody_was_blamed(pool):
    status = pool.status(code=0)
    assert {"member_lost", "data_lost"}.isdisjoint(pool.events()), pool.describe()
    assert not any(count for member in status["members"] for count in member["errors"].values()), pool.describe()


@pytest.mark.parametrize(("members", "limit"), [(10, 1024), (5, 160)])
def test_a_low_limit_on_open_files_is_enough_for_any_number_of_segments(lab, members, limit):
    # Small members have small segments. On ext4 each column takes a second descriptor, for direct I/O.
    disk = lab.members("ext4", [32 * members], exact=True)[0]
    pool = lab.pool([lab.directory(disk / str(n)) for n in range(members)])
    pool.unmount()
    pool.mount(through=["prlimit", f"--nofile={limit}:{limit}"])
    put(pool / "large", noise(available(pool.at) * 4 // 5))
    expected = pool.fill(large_mib=1)
    assert 2 * members * len(pool.columns(0)) > limit * 3 / 4
    pool.check(expected)
    assert pool.scrub()["corrupt"] == 0
    assert_nobody_was_blamed(pool)


@pytest.mark.parametrize("work", ["read", "write", "scrub"])
def test_running_out_of_descriptors_is_no_members_fault(lab, work):
    pool = lab.pool([lab.member(48) for _ in range(5)])
    expected = pool.fill(large_mib=40)
    gate = pool.remount_with_gate()
    if work == "scrub":
        gate.close()
        pool.command("scrub", "--background")
        wait_until(gate.is_holding)
    limits = resource.prlimit(pool.daemon.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pool.daemon.pid, resource.RLIMIT_NOFILE, (3, limits[1]))
    gate.open()
    # The work may fail or wait. Either is the daemon's own affair.
    words = {
        "read": ["dd", f"if={pool / 'tree/f6'}", "of=/dev/null", "bs=1M"],
        "write": ["dd", "if=/dev/zero", f"of={pool / 'new'}", "bs=1M", "count=20", "conv=fsync"],
        "scrub": ["sleep", "1"],
    }
    worker = lab.spawn(*words[work])
    linger(3, unless=lambda: worker.poll() is not None)
    linger(0.6)
    resource.prlimit(pool.daemon.pid, resource.RLIMIT_NOFILE, limits)
    worker.wait(DEADLINE)
    assert {"member_lost", "data_lost"}.isdisjoint(pool.events()), pool.describe()
    pool.wait_for("healthy")
    (pool / "new").unlink(missing_ok=True)
    pool.check(expected)
    assert_nobody_was_blamed(pool)
    assert (pool.status()["last_scrub"] or {}).get("corrupt", 0) == 0
    pool.check_without([0, 1], pool.fill("later", large_mib=2))


BAD_VALUES = {
    "probe_interval": (["soon", "0s", "-1h", "7", ""], "off"),
    "rebuild_share": (["0", "100", "-5", "half", "1e9", ""], "99"),
    "scrub_share": (["0", "100", "256", "0.5", "off", ""], "99"),
}


@pytest.mark.parametrize("option", BAD_VALUES)
def test_a_bad_value_is_refused_with_what_is_expected(lab, option):
    members, at = [lab.directory() for _ in range(3)], lab.directory()
    xcodefs("create", *members)
    values, hint = BAD_VALUES[option]
    for value in values:
        error = xcodefs("mount", "-o", f"{option}={value}", *members, at, code=2).stderr
        assert f"{option}={value}" in error and "expected" in error and hint in error, error
    assert "needs a value" in xcodefs("mount", "-o", option, *members, at, code=2).stderr
    assert not os.path.ismount(at) and f"{option}=" in xcodefs("mount", "--help").stdout


@pytest.mark.parametrize("share", [1, 99])
def test_the_jobs_finish_at_the_least_and_the_greatest_share(lab, share):
    pool = lab.pool([lab.member(48) for _ in range(5)], options=f"rebuild_share={share},scrub_share={share}")
    expected, new = pool.fill(), lab.member(48)
    pool.command("replace", pool.members[0], new)
    pool.members[0] = new
    assert pool.scrub()["bytes_checked"] > 12 * MIB
    pool.check_without([1, 2], expected)
