"""`offline` and `online`, spares, and `cancel`."""

import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from rig import DEADLINE, MIB, linger, noise, put, read_afresh, run, snapshot, wait_until, xcodefs


def on_ext4(lab, *options):
    """Returns the member, and the command that mounts its disk."""
    image, disk = lab.directory(size_mib=100) / "image", lab.directory()
    run("mkfs.ext4", "-q", image, "100M")
    mount = ["mount", "-o", ",".join(["loop", *options]), image, disk]
    run(*mount)
    return lab.directory(disk / "member"), mount


def paths(pool):
    return [Path(member["path"]) for member in pool.status()["members"]]


def test_the_disk_of_an_offline_member_is_unmounted_under_load_and_catches_up(lab):
    member, mount = on_ext4(lab)
    pool = lab.pool([member, *(lab.member(80) for _ in range(4))])
    expected, is_done = pool.fill(large_mib=4), False

    def work(n):
        while not is_done:
            put(pool / f"busy{n}", noise(MIB, n))
            assert read_afresh(pool / "tree/f6") == noise(4 * MIB, "tree6")

    with ThreadPoolExecutor(2) as executor:
        workers = [executor.submit(work, n) for n in range(2)]
        try:
            for _ in range(2):
                pool.command("scrub", "--background")
                pool.command("offline", member)
                run("umount", member.parent)
                assert pool.status(code=3)["members"][0]["state"] == "offline"
                run(*mount)
                pool.command("online", member)
                assert pool.states()[0] == "online"
        finally:
            is_done = True
    assert [worker.result() for worker in workers] == [None] * 2 and "member_lost" not in pool.events()
    pool.check_without([1, 2], expected | snapshot(pool.at))


def test_offline_outlasts_a_remount_and_is_refused_where_the_pool_needs_the_member(lab):
    pool = lab.pool([lab.directory(size_mib=40) for _ in range(4)])
    expected = pool.fill(large_mib=1)
    xcodefs("mount", "-o", "remount,ro", pool.at)
    pool.command("offline", pool.members[0])
    xcodefs("mount", "-o", "remount,rw", pool.at)
    assert "writ" in pool.command("offline", pool.members[1], code=1).stderr
    pool.remount()
    wait_until(lambda: run("umount", pool.members[0], code=None).returncode == 0, pool.describe)
    assert "is its disk mounted" in pool.command("online", pool.members[0], code=1).stderr
    assert pool.states() == ["offline", "online", "online", "online"]
    for verb, *words in (["add"], ["add", "--spare"], ["replace", pool.members[1]]):
        assert "path of an offline member" in pool.command(verb, *words, pool.members[0], code=1).stderr
    run("mount", "-t", "tmpfs", "tmpfs", pool.members[0])
    pool.command("replace", pool.members[0], pool.members[0])
    pool.wait_for("healthy")
    pool.check_without([1, 2], expected)


def test_a_member_that_is_taken_back_by_a_read_only_pool_counts_as_room(lab):
    pool = lab.pool([lab.member(40) for _ in range(3)])
    xcodefs("mount", "-o", "remount,ro", pool.at)
    before = pool.status()["available_bytes"]
    pool.command("offline", pool.members[0])
    assert "when the pool is remounted rw" in pool.command("online", pool.members[0]).stdout
    status = pool.status(code=0)
    assert status["action"] is None and status["available_bytes"] == pytest.approx(before, rel=0.1)


def test_status_of_a_replaced_disk_points_to_the_mounted_pool(lab):
    pool = lab.pool([lab.member(20) for _ in range(5)])
    pool.command("offline", pool.members[0])
    pool.unplug(0)
    pool.command("replace", pool.members[0], lab.member(20))
    status = json.loads(xcodefs("status", "--json", f"{pool.members[0]}.away", code=None).stdout)
    assert status["commands"] == [f"xcodefs status {pool.at}"]


def test_a_faulted_member_is_let_go_of(lab):
    member, mount = on_ext4(lab, "errors=remount-ro")
    pool = lab.pool([member, *(lab.member(40) for _ in range(4))])
    pool.fill(large_mib=1)
    device = Path(run("findmnt", "-no", "SOURCE", member.parent).stdout.strip()).name
    Path(f"/sys/fs/ext4/{device}/trigger_fs_error").write_text("test")
    expected = pool.fill("later", large_mib=1)
    pool.wait_for_member(0, "faulted")
    wait_until(lambda: run("umount", member.parent, code=None).returncode == 0, pool.describe)
    run(*mount)
    pool.wait_for("healthy")
    pool.check_without([1, 2], expected)


def test_a_spare_takes_over_by_itself_and_later_mounts_find_it(lab):
    hook = lab.path / "hook"
    hook.write_text(f'#!/bin/sh\necho "$1" >> {lab.path}/events\n')
    hook.chmod(0o755)
    pool = lab.pool([lab.member(40) for _ in range(5)], name=lab.name)
    expected, spare = pool.fill(large_mib=2), lab.member(40)
    xcodefs("add", "--spare", pool.at, spare)
    for name in ("data", "meta"):
        put(spare / name, b"")
        assert f"called {name}" in pool.status()["spares"][0]["problem"]
        (spare / name).rename(spare / ".Trash")
    pool.remount(f"spare_after=1s,on_event={hook}")
    assert [(found["path"], found["state"]) for found in pool.status(code=0)["spares"]] == [(str(spare), "ready")]
    run("umount", "-l", pool.members[3].parent)
    wait_until(lambda: spare in paths(pool), pool.describe)
    pool.wait_for("healthy")
    wait_until(lambda: "spare_used" in (lab.path / "events").read_text())
    pool.remount()
    assert pool.status(code=0)["spares"] == []
    pool.members[3] = spare
    pool.check_without([0, 1], expected)


def test_a_spare_is_kept_for_a_loose_cable_and_an_offline_member_and_is_checked(lab):
    pool = lab.pool([lab.member(20) for _ in range(7)], "xicode", "spare_after=2s")
    spare = lab.directory(size_mib=20)
    xcodefs("add", "--spare", pool.at, spare)
    pool.command("offline", pool.members[6])
    linger(3)
    pool.command("online", pool.members[6])
    pool.lose(0, 1, 2)
    linger(3)
    assert paths(pool) == pool.members and pool.status()["spares"][0]["state"] == "ready"
    run("mount", "-o", "remount,ro", spare)
    assert "Read-only" in pool.status()["spares"][0]["problem"] and "spare_failed" in pool.events()
    assert "xcodefs_spare_ready{" in pool.command("status", "--prometheus").stdout
    run("mount", "-o", "remount,rw", spare)
    pool.command("remove", spare)
    assert (pool.status()["spares"], os.listdir(spare)) == ([], [])


@pytest.mark.parametrize("job", ["replace", "replace of a missing member", "remove", "rebalance"])
def test_a_job_is_cancelled_half_way(lab, job):
    pool = lab.pool([lab.member(64) for _ in range(6)], "xicode")
    pool.fill("first", large_mib=4)
    pool.remount()
    pool.fill(large_mib=50 if job == "rebalance" else 12)
    new, away = lab.member(64), [0] * job.endswith("member")
    gate = pool.remount_with_gate()
    pool.lose(*away)
    gate.close_after_reading(pool.daemon, (62 if job == "rebalance" else 9) * MIB)
    words = {"remove": [pool.members[0]], "rebalance": ["--code", "xcode"]}.get(job, [pool.members[0], new])
    command = pool.start(job.split()[0], *words)
    wait_until(gate.is_holding, pool.describe)
    put(pool / "meanwhile", noise(2 * MIB))
    cancel = pool.start("cancel")
    wait_until(lambda: "job_cancelled" in pool.events(), pool.describe)
    gate.open()
    assert (cancel.wait(DEADLINE), command.wait(DEADLINE)) == (0, 1)
    status = pool.status()
    assert (status["code"], status["losses_tolerated"], status["activities"]) == ("xicode", 3 - len(away), [])
    assert sorted(paths(pool)) == sorted(pool.members) and os.listdir(new) == []
    assert "no replace" in pool.command("cancel", code=1).stderr
    pool.plug(*away)
    pool.wait_for("healthy")
    pool.check_without([1, 2, 3], snapshot(pool.at))
    pool.unmount()
    assert json.loads(xcodefs("check", "--json", *pool.members).stdout)["problems"] == []
