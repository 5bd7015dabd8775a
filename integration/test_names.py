"""`pool=NAME`, `list`, and `status` of every pool."""

import json
import os
import shutil
import signal
import subprocess

import pytest
from rig import BINARY, DEADLINE, as_if_installed, as_user, put, run, through_bindfs, wait_until, xcodefs


@pytest.fixture
def named(lab):
    return lab.pool([lab.member(40) for _ in range(5)], name=lab.name)


def listed(lab, *words):
    """The machine may have pools of its own."""
    pools = json.loads(xcodefs("list", "--json", *words).stdout)["pools"]
    return [pool for pool in pools if pool["paths"] and pool["paths"][0].startswith(str(lab.path))]


def refusal(pool):
    return xcodefs("mount", *pool.source, pool.at, code=1).stderr


def hide(lab, member):
    """Takes its disk to where the search does not reach. Returns that place."""
    covered = lab.directory(lab.directory() / "disk")
    run("mount", "--move", member.parent, covered)
    run("mount", "-t", "tmpfs", "tmpfs", covered)
    return covered


def test_an_unchanged_fstab_line_finds_new_and_moved_disks(lab, installed, named):
    expected = named.fill(large_mib=1)
    added, new = lab.directory(size_mib=40), lab.member(40)
    named.command("add", added)
    named.command("replace", named.members[0], new)
    named.unmount()
    run("mount", "--move", named.members[1].parent, lab.directory("else where"))
    (lab.path / "fstab").write_text(f"pool={lab.name} {named.at} xcodefs nofail 0 0\n")
    script = """
        trap 'umount -l "$2" || true' EXIT
        mount -T "$1/fstab" -a
        mount -T "$1/fstab" -a
        findmnt -no SOURCE "$2"
        xcodefs status --json "$2"
        umount "$2"
    """
    source, status = as_if_installed(installed, script, lab.path, named.at).stdout.split("\n", 1)
    assert (source, len(json.loads(status)["members"])) == (f"pool={lab.name}", 6)
    named.mount()
    named.check(expected)


def test_late_disks_join_wherever_they_are_mounted_also_deep_inside(lab):
    members = [*(lab.member(40) for _ in range(4)), lab.directory(lab.member(40) / "deep/inside")]
    pool = lab.pool(members, name=lab.name)
    expected = pool.fill(large_mib=1)
    pool.unmount()
    hidden = [hide(lab, member) for member in [*members[1:4], members[4].parent.parent]]
    pool.mount()
    assert pool.status()["read_only"]
    for place in hidden:
        run("umount", place)
    pool.wait_for("healthy")
    put(pool / "tree/last", b"synced")
    pool.check(expected)
    assert pool.scrub()["repaired"] == 0


def test_it_does_not_guess_between_copies_or_namesakes(lab, named):
    first = named.status()["pool"]
    named.unmount()
    copy = shutil.copytree(named.members[2], lab.directory(size_mib=40) / "copy")
    assert all(str(path) in refusal(named) for path in (copy, named.members[2]))
    assert "copies" in listed(lab)[0]["problem"]
    run("umount", copy.parent)
    run("mount", "--bind", named.members[2], lab.directory())
    others = [lab.member(20) for _ in range(3)]
    assert first in xcodefs("create", "--name", lab.name, *others).stderr
    assert first in refusal(named) and str(others[0]) in refusal(named)
    named.mount(members=[f"pool={first[:8]}"])
    named.command("set", f"name={lab.name}.renamed")
    named.unmount()
    named.mount()
    assert named.status()["pool"] != first


def test_what_a_user_has_planted_does_not_lead_root_astray(lab, named):
    expected, binary = named.fill(large_mib=1), shutil.copy(BINARY, lab.path)
    named.unmount()
    public = lab.directory(size_mib=100)
    own = [public / f"own{n}" for n in range(3)]
    as_user(1234, "mkdir", *own, public / "fifo")
    as_user(1234, binary, "create", "--name", lab.name, *own)
    as_user(1234, "mkfifo", public / "fifo/label")
    as_user(1234, "ln", "-s", named.members[1], public / "link")
    run("chown", "-R", "1234", shutil.move(named.members[0], public / "stolen"))
    named.mount()
    assert sorted(named.states()) == ["missing", *["online"] * 4]
    named.check(expected)
    named.unmount()
    for member in named.members[1:]:
        run("umount", member.parent)
    assert "belongs to user 1234" in refusal(named)


def test_a_users_symlink_leads_neither_to_a_backup_nor_to_a_disk_that_hangs(lab, named):
    named.unmount()
    public, backup = lab.directory(size_mib=1), lab.directory(lab.member(40) / "deep")
    shutil.copytree(named.members[0], backup / "member")
    as_user(1234, "ln", "-s", backup, public / named.members[0].parent.name)
    hide(lab, named.members[0])
    view, bindfs = through_bindfs(lab, lab.directory())
    for disk in (member.parent for member in named.members[1:]):
        as_user(1234, "mkdir", disk / "trap")
        as_user(1234, "ln", "-s", view, disk / "trap/meta")
    named.members[1].chmod(0o1777)
    as_user(1234, "touch", named.members[1] / "spare")
    bindfs.send_signal(signal.SIGSTOP)
    try:
        assert "does not answer" not in xcodefs("mount", *named.source, named.at).stderr
    finally:
        bindfs.send_signal(signal.SIGCONT)
    assert named.states() == ["missing", *["online"] * 4]


def test_a_stale_disk_does_not_bring_up_a_pool_that_has_given_its_name_away(lab, named):
    named.lose(0)
    named.command("set", f"name={lab.name}.archive")
    named.unmount()
    named.plug(0)
    hidden = [hide(lab, member) for member in named.members[1:]]
    with open(lab.path / "log", "w") as log:
        lab.spawn(BINARY, "mount", "-f", *named.source, named.at, stderr=log)
    wait_until(lambda: os.path.ismount(named.at) and named.is_served())
    for place in hidden:
        run("umount", place)
    wait_until(lambda: "no longer called" in (lab.path / "log").read_text())
    assert named.status()["read_only"] and named.states().count("missing") == 4


def test_a_dead_mount_holds_up_neither_the_mount_nor_the_list(lab, named):
    named.unmount()
    # A local filesystem whose device never answers.
    view, bindfs = through_bindfs(lab, lab.directory(size_mib=20))
    dead = lab.directory()
    run("mkfs.ext4", "-q", view / "image", "8M")
    run("mount", "-o", "loop,ro", view / "image", dead)
    run("dd", f"if={view / 'image'}", "iflag=nocache", "count=0")
    device = run("findmnt", "-no", "SOURCE", dead).stdout.strip()
    run("blockdev", "--flushbufs", device)
    bindfs.send_signal(signal.SIGSTOP)
    try:
        listing = lab.spawn(BINARY, "list", stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        named.mount()
        assert named.status(code=0)["state"] == "healthy"
        output, complaints = listing.communicate(timeout=DEADLINE)
        assert lab.name in output and f"{dead} does not answer" in complaints
        named.unmount()
    finally:
        bindfs.send_signal(signal.SIGCONT)


def test_list_and_status_show_every_pool(lab, named):
    other = lab.pool([lab.member(20) for _ in range(4)])
    other.lose(0)
    (named / "folder").mkdir()
    (named / "link").symlink_to("/")
    put(named / "folder/label", b"")
    for path in (named / "folder", named / "folder/label", ".", f"pool={lab.name}"):
        assert json.loads(xcodefs("status", "--json", path, cwd=named / "folder").stdout)["name"] == lab.name
    pools = {
        pool["mountpoint"]: pool["state"] for pool in json.loads(xcodefs("status", "--json", code=3).stdout)["pools"]
    }
    assert pools.items() >= {str(named.at): "healthy", str(other.at): "degraded"}.items()
    metrics = xcodefs("status", "--prometheus").stdout
    assert metrics.count("# TYPE xcodefs_state ") == 1 and str(named.at) in metrics and str(other.at) in metrics
    named.unmount()
    before = [path.stat().st_mtime_ns for member in named.members for path in member.rglob("*")]
    found = [(pool["name"], pool["state"], pool["mountpoint"]) for pool in listed(lab)]
    assert found == [(lab.name, "healthy", None), (None, "degraded", str(other.at))]
    assert [pool["paths"] for pool in listed(lab, named.members[0].parent)] == [[str(named.members[0])]]
    assert [path.stat().st_mtime_ns for member in named.members for path in member.rglob("*")] == before


def test_status_fails_for_a_user_who_can_see_none_of_the_pools_and_a_rename_warns(lab, named):
    as_user(4321, shutil.copy(BINARY, lab.path), "status", code=1)
    assert f"pool={lab.name} no longer finds" in named.command("set", f"name={lab.name}.new").stderr
    assert named.command("set", f"name={lab.name}.new").stderr == ""
