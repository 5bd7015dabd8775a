"""Away is not lost: members that are absent for a moment, in the middle of each job, cost nothing."""

import json
import os
import shlex

import pytest
from gate import OPENS, READS
from rig import DEADLINE, MIB, linger, noise, put, sha, wait_until, xcodefs

EVERYONE = [0, 1, 2, 3, 4]


def blink(pool, gate, numbers):
    """Lets the job that stands at the gate run on without those members, until it halts. Then they return."""

    def has_halted():
        return all(activity["waiting_for"] for activity in pool.status()["activities"])

    wait_until(gate.is_holding, pool.describe)
    pool.unplug(*numbers)
    away = {str(pool.members[n]) for n in numbers}
    wait_until(lambda: all(m["state"] == "missing" for m in pool.status()["members"] if m["path"] in away))
    gate.open()
    linger(2, unless=has_halted)
    linger(0.6)
    pool.plug(*numbers)


def assert_unharmed(pool, expected):
    """Nothing was given up, called damaged or blamed on a member, and the protection is whole without a scrub."""
    wait_until(lambda: not pool.status()["activities"], pool.describe)
    assert "data_lost" not in pool.events(), pool.describe()
    pool.wait_for("healthy")
    status = pool.status(code=0)
    assert status["losses_tolerated"] == 2
    assert [m["errors"]["checksum"] + m["errors"]["repaired"] for m in status["members"]] == [0] * len(pool.members)
    pool.unmount()
    result = json.loads(xcodefs("check", "--json", *pool.members).stdout)
    assert (result["corrupt"], result["unrepairable"], result["problems"]) == (0, 0, [])
    pool.mount("ro", pool.members[2:])
    pool.check(expected)
    pool.unmount()
    pool.mount()


def column_bytes(member):
    return sum(path.stat().st_size for path in member.glob("data/*"))


def has_joined(pool, *paths):
    return {str(path) for path in paths} <= {member["path"] for member in pool.status()["members"]}


@pytest.mark.parametrize("size_mib", [None, 36], ids=["roomy", "small"])
@pytest.mark.parametrize(
    ("replaced", "away"),
    [([0, 1, 2], [0, 1, 2]), ([0], [0, 1, 2]), ([0, 1], [0, 1, 2, 3, 4, 5, 6])],
    ids=["three old disks", "an old disk and two others", "old and new alike"],
)
def test_a_rebuild_waits_for_members_that_blink(lab, size_mib, replaced, away):
    pool = lab.pool([lab.member(size_mib) for _ in range(5)])
    # Two segments: the first holds the rebuild up until every command has been given.
    pool.fill("first", large_mib=4)
    pool.remount()
    expected = pool.fill("second", large_mib=56)
    gate = pool.remount_with_gate()
    gate.close()
    new = [lab.member(size_mib) for _ in replaced]
    commands = [pool.start("replace", pool.members[n], path) for n, path in zip(replaced, new, strict=True)]
    wait_until(lambda: has_joined(pool, *new) and gate.is_holding(), pool.describe)
    gate.close(lambda: all(column_bytes(path) > 4 * MIB for path in new))
    pool.members += new
    blink(pool, gate, away)
    for command in commands:
        command.wait(DEADLINE)
    pool.members = [member for n, member in enumerate(pool.members) if n not in replaced]
    assert_unharmed(pool, expected)
    put(pool / "later", noise(4 * MIB))


@pytest.mark.parametrize("away", [[0], [0, 1, 2], [1, 2, 3], EVERYONE], ids=str)
@pytest.mark.parametrize("job", ["remove", "rebalance", "scrub"])
def test_a_job_waits_for_members_that_blink(lab, job, away):
    pool = lab.pool([lab.member(64) for _ in range(5)])
    expected = pool.fill(large_mib=30)
    gate = pool.remount_with_gate()
    gate.close_after_reading(pool.daemon, 10 * MIB)
    command = pool.start(job, *{"remove": [pool.members[0]], "rebalance": ["--code", "lexicode"], "scrub": []}[job])
    blink(pool, gate, away)
    command.wait(DEADLINE)
    if job == "remove":
        del pool.members[0]
    assert_unharmed(pool, expected)
    assert f"{job}_finished" in pool.events()
    if job == "scrub":
        last = pool.status()["last_scrub"]
        assert (last["corrupt"], last["unrepairable"]) == (0, 0) and last["bytes_checked"] > 30 * MIB


@pytest.mark.parametrize("away", [[0, 1, 2], EVERYONE], ids=str)
def test_a_scrub_that_starts_without_the_members_does_not_count_until_it_has_seen_them(lab, away):
    pool = lab.pool([lab.member(48) for _ in range(5)])
    expected = pool.fill()
    pool.remount()
    pool.lose(*away)
    pool.command("scrub", "--background")
    linger(1.5, unless=lambda: pool.status()["last_scrub"])
    assert pool.status()["last_scrub"] is None
    pool.plug(*away)
    assert_unharmed(pool, expected)
    last = pool.status(code=0)["last_scrub"]
    assert (last["corrupt"], last["unrepairable"]) == (0, 0) and last["bytes_checked"] > 12 * MIB * 5 / 3


def test_reads_that_fail_while_too_many_are_away_leave_no_mark(lab):
    pool = lab.pool([lab.member(48) for _ in range(5)])
    expected = pool.fill()
    pool.remount()
    pool.lose(0, 1, 2)
    with pytest.raises(OSError, match="Input/output"):
        sha(pool / "tree/f6")
    pool.plug(0, 1, 2)
    assert_unharmed(pool, expected)


def test_a_sweep_that_was_queued_for_the_old_member_spares_its_successor(lab):
    pool = lab.pool([lab.member(48) for _ in range(5)])
    expected = pool.fill(large_mib=60)
    pool.unmount()
    columns = set(os.listdir(pool.members[4] / "data"))
    # A mount sweeps the members in turn. Stray files on the first keep the last one's turn several steps away.
    for n in range(300):
        (pool.members[0] / f"data/00000001-{0x1000 + n:08x}").touch()
    sweep = lab.gate([pool.members[0] / "data"], OPENS)
    rebuild = lab.gate([member / "data" for member in pool.members], READS)
    sweep.close()
    pool.mount(f"io_timeout={2 * DEADLINE}")
    wait_until(sweep.is_holding)

    old, new = pool.members[4], lab.member(48)
    rebuild.close(lambda: column_bytes(new) > 8 * MIB)
    command = pool.start("replace", old, new)
    wait_until(lambda: has_joined(pool, new))
    pool.members[4] = new
    sweep.open()
    wait_until(rebuild.is_holding)
    pool.lose(4)
    # The loss is committed at once. What the sweep finds after that is freed by the commit for the return.
    linger(1)
    rebuild.open()
    linger(1)
    pool.plug(4)
    command.wait(DEADLINE)
    wait_until(lambda: not pool.status()["activities"])
    assert columns - set(os.listdir(new / "data")) == set()
    assert_unharmed(pool, expected)


def half_replace(lab, pool):
    """Starts to replace the first member, and has the new disk die half way. Returns the new one's path."""
    gate, new = pool.remount_with_gate(), lab.member(48)
    gate.close(lambda: column_bytes(new) > 5 * MIB)
    command = pool.start("replace", pool.members[0], new)
    wait_until(gate.is_holding)
    command.kill()
    new.rename(f"{new}.away")
    wait_until(lambda: "missing" in pool.states())
    gate.open()
    return new


@pytest.mark.parametrize("meanwhile", ["nothing", "changes", "a kill", "the old disk is away"])
def test_the_old_disk_is_put_back_when_the_new_one_dies(lab, meanwhile):
    pool = lab.pool([lab.member(48) for _ in range(5)])
    pool.fill("doomed", large_mib=10)
    expected = pool.fill(large_mib=20)
    old, new = pool.members[0], half_replace(lab, pool)
    if meanwhile == "the old disk is away":
        pool.unplug(0)
    if meanwhile != "nothing":
        (pool / "doomed/f6").unlink()
        expected = pool.fill("later", large_mib=5)
    if meanwhile == "a kill":
        pool.kill()
        pool.mount()
    if meanwhile == "the old disk is away":
        pool.plug(0)

    advice = ["xcodefs", "replace", str(pool.at), str(new), str(old)]
    wait_until(lambda: advice in map(shlex.split, pool.status(code=3)["commands"]), pool.describe)
    xcodefs(*advice[1:])
    pool.members.reverse()
    assert_unharmed(pool, expected)
    assert {member["path"] for member in pool.status()["members"]} == set(map(str, pool.members))


def lose_the_new_disks(lab, members, replaced):
    """Replaces the first members at once. All the new disks die when some segments have passed to them."""
    pool = lab.pool(members)
    for n in range(4):
        expected = pool.fill(f"segment{n}", large_mib=4)
        pool.remount()
    gate = pool.remount_with_gate()
    gate.close()
    new = [lab.directory() for _ in range(replaced)]
    commands = [pool.start("replace", old, path) for old, path in zip(pool.members, new, strict=False)]
    wait_until(lambda: has_joined(pool, *new) and gate.is_holding(), pool.describe)
    gate.close(lambda: all(len(os.listdir(path / "data")) >= 2 for path in new))
    wait_until(gate.is_holding, pool.describe)
    for command in commands:
        command.kill()
    for path in new:
        path.rename(f"{path}.dead")
    wait_until(lambda: pool.states().count("missing") == replaced, pool.describe)
    gate.open()
    return pool, new, expected


@pytest.mark.parametrize(
    ("members", "replaced", "way"),
    [(5, 3, "back"), (3, 3, "back"), (4, 4, "back after a kill"), (5, 3, "onward"), (7, 3, "remove and add")],
)
def test_nothing_is_lost_when_too_many_new_disks_die_and_the_old_ones_are_sound(lab, members, replaced, way):
    pool, new, expected = lose_the_new_disks(lab, members, replaced)
    if way == "back after a kill":
        pool.kill()
        pool.mount()
    # All but the last command may say that the job has to wait.
    for n, dead in enumerate(new):
        if way == "remove and add":
            pool.command("remove", "--force", dead, code=None)
            pool.command("add", pool.members[n], code=None)
            continue
        if way == "onward":
            pool.members[n] = lab.directory()
        pool.command("replace", "--force", dead, pool.members[n], code=None)
        assert has_joined(pool, pool.members[n]), pool.describe()
    pool.wait_for("healthy")
    pool.members = [member for member in pool.members if has_joined(pool, member)]
    assert len(pool.members) >= 3
    pool.check_without([0, 1], expected)


def test_forced_commands_that_fail_do_not_estrange_the_members_that_are_away(pool):
    expected = pool.fill()
    pool.remount()
    pool.lose(*EVERYONE)
    for _ in range(20):
        pool.command("remove", "--force", pool.members[0], code=1)
    pool.plug(*EVERYONE)
    assert_unharmed(pool, expected)


def test_status_lists_every_file_that_is_out_of_reach_however_many(lab):
    pool = lab.pool()
    put(pool.at / "file", noise(MIB))
    names = [f"{n:0250}" for n in range(5000)]
    for name in names:
        os.link(pool.at / "file", pool.at / name)
    pool.remount()
    pool.unplug(0, 1, 2)
    status = pool.status(code=4)
    assert (status["damaged_count"], status["damaged_files"]) == (5001, [*names, "file"])
    assert "and 4951 more" in xcodefs("status", pool.at, code=4).stdout


def test_a_replace_that_was_undone_does_not_claim_success(lab):
    pool = lab.pool()
    expected = pool.fill()
    gate = pool.remount_with_gate()
    gate.close()
    old, new = pool.members[0], lab.directory()
    first = pool.start("replace", old, new)
    wait_until(gate.is_holding, pool.describe)
    back = pool.start("replace", new, old)
    wait_until(lambda: str(old) in [member["path"] for member in pool.status()["members"]], pool.describe)
    gate.open()
    assert (first.wait(DEADLINE), back.wait(DEADLINE)) == (1, 0)
    assert_unharmed(pool, expected)
