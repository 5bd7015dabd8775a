"""Mounting, unmounting, mistakes, and what the commands print."""

import contextlib
import json
import os
import pty
import re
import select
import shutil
import signal
import socket
import stat
import subprocess
import time

import pytest
from rig import BINARY, DEADLINE, MIB, ROOT, flip, noise, put, run, snapshot, wait_until, xcodefs


def test_after_a_kill_mount_clears_its_mountpoint_and_has_what_was_synced(pool):
    for n in range(4):
        put(pool / f"file{n}", noise(n * n * MIB + 100, n))
        pool.kill()
        pool.mount()
        assert all((pool / f"file{m}").read_bytes() == noise(m * m * MIB + 100, m) for m in range(n + 1))


@pytest.mark.parametrize("way", ["SIGTERM", "umount", "fusermount3 -u"])
def test_every_way_of_unmounting_loses_nothing(pool, way):
    (pool / "unsynced").write_bytes(noise(30 * MIB))
    if way == "SIGTERM":
        pool.daemon.terminate()
        assert pool.daemon.wait() == 0 and not os.path.ismount(pool.at)
    else:
        run(*way.split(), pool.at)
    xcodefs("mount", *pool.members, pool.at)
    assert (pool / "unsynced").read_bytes() == noise(30 * MIB)


def test_mistakes_get_a_clear_error_and_change_nothing(lab):
    mounted, other = lab.pool(3), lab.pool(3)
    other.unmount()
    a, b, c, used, at = (lab.directory() for _ in range(5))
    (used / "file").touch()
    (lab.path / "alias").symlink_to(a)
    before = [snapshot(path) for path in (a, b, c, used, *other.members)]
    seven = [lab.directory() for _ in range(7)]
    mistakes = [
        (["create", a, b], 2, "3 to 64"),
        (["create", a, b, lab.path / "alias"], 1, "twice"),
        (["create", a, b, used], 1, "not empty"),
        (["create", a, b, lab.path / "absent"], 1, "No such file"),
        (["create", "--code", "raid6", a, b, c], 2, "hexacode"),
        (["create", "--code", "hexacode", a, b, c], 1, "needs 6"),
        (["create", "--code", "scode:1,3", *seven], 1, f"losing {seven[0]} and"),
        (["mount", a, b, c, at], 1, "no member"),
        (["mount", *other.members, mounted.members[0], at], 1, "different pools"),
        (["mount", *mounted.members, at], 1, f"already mounted at {mounted.at}"),
        (["mount", *other.members, mounted.at], 1, "already mounted"),
        (["mount", *other.members, other.members[0] / "data"], 1, "inside the member"),
        (["mount", *other.members, lab.path], 1, "over the member"),
        (["mount", *other.members], 1, "comes last"),
        (["mount", "-o", "ro,frobnicate", *other.members, at], 2, "frobnicate"),
        (["mount", "-o", "on_event=/absent", *other.members, at], 1, "/absent"),
        (["add", mounted.at, used], 1, "not empty"),
        (["add", mounted.at, mounted / "inside"], 1, "inside the pool"),
        (["replace", mounted.at, a, b], 1, "not a member"),
        (["remove", mounted.at, mounted.members[0]], 1, "at least 3"),
        (["check", *mounted.members], 1, "unmount it"),
        (["unmount", at], 1, "no pool is mounted"),
        (["status", at], 1, "no pool is mounted"),
    ]
    for words, code, cause in mistakes:
        assert cause in xcodefs(*words, code=code).stderr, words
    script = 'mount -t tmpfs tmpfs /dev && exec "$@"'
    assert (
        "/dev/fuse" in run("unshare", "-m", "sh", "-c", script, "-", BINARY, "mount", *other.members, at, code=1).stderr
    )
    assert [snapshot(path) for path in (a, b, c, used, *other.members)] == before and not any(map(os.listdir, seven))
    assert "share one device" in xcodefs("create", a, b, c).stderr


def test_an_ordinary_user_does_the_main_job_and_nobody_else_gets_in(lab):
    script = """
        other() { setpriv --reuid 1234 --regid 1234 --clear-groups "$@"; }
        user mkdir a b c d pool
        user ./xcodefs create --name "$1" a b c d
        user ./xcodefs mount "pool=$1" pool
        trap 'umount -l pool || true' EXIT
        user cp xcodefs pool/copy
        for refused in "ls pool" "./xcodefs scrub pool" "./xcodefs unmount pool" "cat a/label" "ls a/data"; do
            if other $refused; then exit 9; fi
        done
        ./xcodefs status pool
        user ./xcodefs scrub pool
        user ./xcodefs unmount pool
        user ./xcodefs mount d b pool
        user cmp xcodefs pool/copy
        user ./xcodefs unmount pool
    """
    lab.run_with_a_user(script)


def test_the_daemon_itself_refuses_other_users_and_nonsense(lab):
    pool = lab.pool(options="allow_other")
    device = pool.at.stat().st_dev
    with open("/proc/net/unix") as table:
        name = max(re.findall(rf"@(xcodefs/{os.major(device)}:{os.minor(device)}/\S+)", table.read()))

    def ask(line, uid):
        with socket.socket(socket.AF_UNIX) as client:
            os.seteuid(uid)
            try:
                client.connect("\0" + name)
            finally:
                os.seteuid(0)
            if line:
                client.sendall(line)
            return json.loads(client.makefile().readline())

    assert "owner" in ask(b"", 1234)["Failed"] and "understand" in ask(b"\xff{\n", 0)["Failed"]
    pool.fill()
    assert not any(stat.S_IMODE(path.stat().st_mode) & 0o77 for path in pool.members[0].rglob("*"))


def on_terminal(lab, *words, until=None, **environment):
    """What the command prints up to its end, or up to `until`."""
    primary, secondary = pty.openpty()
    lab.spawn(BINARY, *words, stdout=secondary, stderr=secondary, env={"TERM": "xterm", **environment})
    os.close(secondary)
    output, deadline = b"", time.monotonic() + DEADLINE
    # A terminal whose other side has closed gives EIO.
    with open(primary, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
        while not (until and until in output):
            assert time.monotonic() < deadline and select.select([terminal], [], [], DEADLINE)[0], output
            output += terminal.read(1 << 16)
    return output


def test_a_terminal_gets_colour_and_a_progress_bar(lab, pool):
    pool.fill()
    gate = pool.remount_with_gate()
    assert b"\x1b[32m" in on_terminal(lab, "status", pool.at)
    plain = on_terminal(lab, "status", pool.at, NO_COLOR="1")
    assert b"healthy" in plain and b"\x1b[" not in plain
    gate.close()
    assert b"%" in on_terminal(lab, "scrub", pool.at, until=b"%")


def test_status_says_what_to_run_and_that_works(lab, pool):
    pool.fill()
    pool.lose(2)
    pool.members[2].mkdir()
    command = wait_until(lambda: [c for c in pool.status(code=3)["commands"] if "NEW_DIRECTORY" not in c])[0]
    assert command in pool.command("status", code=3).stdout
    watcher = lab.spawn(BINARY, "status", "--watch", "--json", pool.at, stdout=subprocess.PIPE)
    assert json.loads(watcher.stdout.readline())["state"] == "degraded"
    xcodefs(*command.split()[1:])
    wait_until(lambda: json.loads(watcher.stdout.readline())["state"] == "healthy")
    assert json.loads(xcodefs("status", "--json", *pool.members).stdout)["mountpoint"] == str(pool.at)


def test_members_that_the_mount_was_not_given_are_taken_back_without_force(lab, pool):
    expected = pool.fill()
    pool.unmount()
    pool.mount(members=pool.members[:2])
    action = pool.status()["action"]
    assert "xcodefs add" in action and "newer changes" in action
    assert "rejoins" in pool.command("replace", pool.members[2], pool.members[2]).stdout
    assert all("rejoins" in pool.command("add", member).stdout for member in pool.members[3:])
    pool.wait_for("healthy")
    pool.check(expected)
    assert "already" in pool.command("add", pool.members[4], code=1).stderr
    pool.remount("ro")
    assert "without" in pool.command("add", lab.directory(), code=1).stderr


def test_a_new_member_on_the_wrong_device_gets_a_warning(lab):
    pool = lab.pool([lab.directory(size_mib=48) for _ in range(4)])
    assert pool.command("replace", pool.members[0], lab.directory(size_mib=48)).stderr == ""
    disk = lab.directory(size_mib=96)
    assert pool.command("add", lab.directory(f"{disk.name}/a")).stderr == ""
    assert "share one device" in pool.command("replace", pool.members[1], lab.directory(f"{disk.name}/b")).stderr
    bare = lab.directory()
    is_on_root = bare.stat().st_dev == os.stat("/").st_dev
    assert ("root filesystem" in pool.command("replace", pool.members[2], bare).stderr) == is_on_root


def test_interrupting_a_long_command_leaves_its_job_running(lab, pool):
    expected = pool.fill()
    gate = pool.remount_with_gate()
    gate.close()
    # A shell ignores this signal in what it starts in the background, and children inherit that.
    command = lab.spawn("env", "--default-signal=INT", BINARY, "rebalance", "--code", "lexicode", pool.at)
    wait_until(gate.is_holding)
    command.send_signal(signal.SIGINT)
    assert command.wait(DEADLINE) != 0 and pool.status()["activities"][0]["job"] == "rebalance"
    gate.open()
    pool.wait_for("healthy")
    assert "rebalance_finished" in pool.events()
    pool.check(expected)


def test_events_reach_a_stuck_hook_as_data_and_survive_a_remount(lab):
    hook, log = lab.path / "a hook", lab.path / "events"
    hook.write_text(f'#!/bin/sh\ncat >> {log}\n[ "$1" = "$XCODEFS_EVENT" ] && [ "$1" = member_lost ] && sleep 8\n')
    hook.chmod(0o755)
    members = [lab.directory(name, size_mib=48) for name in ("a", "b", "c", "d")] + [lab.directory('"$(touch x)"')]
    pool = lab.pool(members, options=f"on_event={hook}")
    pool.fill()
    log.touch()
    pool.lose(4)
    pool.plug(4)
    pool.wait_for("healthy")
    for n, offset in [(0, 200_000), (0, 0), (1, 0), (2, 0)]:
        flip(pool.columns(n)[0], offset, b"\1" * (1 if offset else 80_000))
    pool.scrub(code=4)
    shutil.rmtree(pool / "tree")
    pool.command("replace", members[3], lab.directory(size_mib=48))
    run("dd", "if=/dev/zero", f"of={pool / 'full'}", "bs=1M", code=1)
    kinds = {"member_lost", "member_back", "corruption_repaired", "data_lost", "scrub_finished", "rebuild_finished"}

    def events():
        return [json.loads(line) for line in log.read_text().splitlines()]

    wait_until(lambda: {event["event"] for event in events()} >= kinds | {"low_space"})
    lost = next(event for event in events() if event["event"] == "member_lost")
    assert (lost["path"], lost["mountpoint"]) == (str(members[4]), str(pool.at))
    run("promtool", "check", "metrics", input=pool.command("status", "--prometheus").stdout.encode())
    pool.remount()
    status = pool.status()
    assert status["events"][0]["time"] <= status["last_scrub"]["finished"] < status["next_scrub"]
    assert status["members"][0]["errors"]["repaired"] > 0 and kinds <= {event["event"] for event in status["events"]}


def test_codes_compares_and_draws():
    assert re.search(r"xcode:7 +7 +2 +71% +1\.60 +2\.00 +3\.71", xcodefs("codes").stdout)
    drawn = xcodefs("codes", "X-Code:", "5").stdout
    assert "12 cells" in drawn and drawn.split("\n\n")[-1] in (ROOT / "docs/codes.md").read_text()
    assert "unsafe" in xcodefs("codes", "scode:1,24", code=1).stderr
