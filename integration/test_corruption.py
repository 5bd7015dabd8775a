"""Corruption, scrub, and the offline commands."""

import json
import os
import shutil
import signal

import pytest
from rig import (
    BINARY,
    CELL,
    DEADLINE,
    KEEPS_THE_CRC,
    MIB,
    flip,
    linger,
    noise,
    put,
    read_afresh,
    run,
    sha,
    snapshot,
    through_bindfs,
    wait_until,
    xcodefs,
)


def zero(path):
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), bytes(300_000), 5000)


HARMS = {
    "flipped": lambda path: flip(path, 100_000),
    "zeroed": zero,
    "truncated": lambda path: os.truncate(path, 70_000),
    "deleted": os.unlink,
}
# Seconds after which the daemon has dropped what it read ahead, and asks the members again.
READ_AHEAD_LASTS = 3


@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_column_is_repaired_on_read_and_by_scrub(pool, harm):
    expected = pool.fill()
    pool.command("scrub", "--pause")
    pool.remount()
    first, second = pool.columns(0)[0], pool.columns(3)[0]
    whole = sha(first), sha(second)
    HARMS[harm](first)

    def is_repaired_by_reading():
        pool.check(expected)
        return pool.status()["members"][0]["errors"]["repaired"] > 0

    # Reads go around a member that answers late, and then do not meet its damage.
    wait_until(is_repaired_by_reading, pool.describe, pause=READ_AHEAD_LASTS)
    # Otherwise what is still being done about the first could repair the second.
    pool.remount()
    HARMS[harm](second)
    result = pool.scrub()
    assert result["repaired"] > 0 and result["bytes_checked"] > 20 * MIB
    assert (result["unrepairable"], result["damaged_files"], (sha(first), sha(second))) == (0, [], whole)


def is_whole(column, whole):
    return column.exists() and sha(column) == whole


@pytest.mark.parametrize("name", ["first", "last"])
@pytest.mark.parametrize("harm", ["truncated", "deleted"])
def test_all_of_a_short_column_is_filled_in_once_a_read_has_met_the_gap(pool, harm, name):
    for each, size in [("first", MIB), ("unread", 30 * MIB), ("last", MIB)]:
        put(pool / each, noise(size, each))
    pool.command("scrub", "--pause")
    pool.remount()
    column = pool.columns(0)[0]
    whole = sha(column)
    HARMS[harm](column)

    def is_filled_in_after_reading():
        assert read_afresh(pool / name) == noise(MIB, name)
        return is_whole(column, whole)

    wait_until(is_filled_in_after_reading, pool.describe, pause=READ_AHEAD_LASTS)
    pool.wait_for("healthy")


def test_a_member_does_not_count_once_a_read_has_missed_one_of_its_several_deleted_columns(pool):
    pool.command("scrub", "--pause")
    # Each mount begins a new segment. Read-ahead can go on to the next file, so the last is the one to read.
    for name in ("unread", "read"):
        put(pool / name, noise(2 * MIB, name))
        pool.remount()
    columns = {column: sha(column) for column in pool.columns(0)}
    for column in columns:
        column.unlink()

    def is_degraded_after_reading():
        assert read_afresh(pool / "read") == noise(2 * MIB, "read")
        return pool.status()["losses_tolerated"] == 1

    wait_until(is_degraded_after_reading, pool.describe, pause=READ_AHEAD_LASTS)
    pool.scrub()
    assert {column: sha(column) for column in pool.columns(0)} == columns


def test_a_column_that_was_swapped_for_its_copy_is_not_taken_for_deleted(lab, pool):
    pool.command("scrub", "--pause")
    for name, size in [("unread", 4 * MIB), ("read", 2 * MIB)]:
        put(pool / name, noise(size, name))
        pool.remount()
    swapped, deleted = pool.columns(0)
    whole = sha(deleted)
    # Then the daemon has it open.
    assert read_afresh(pool / "unread") == noise(4 * MIB, "unread")
    os.rename(shutil.copy(swapped, lab.path), swapped)
    deleted.unlink()
    wait_until(lambda: read_afresh(pool / "read") and is_whole(deleted, whole), pause=READ_AHEAD_LASTS)
    linger(2, lambda: pool.status()["state"] != "healthy")
    pool.wait_for("healthy")


def test_a_deleted_column_is_filled_in_when_its_member_answers_after_the_read(lab):
    view, bindfs = through_bindfs(lab, lab.directory())
    pool = lab.pool([view] + [lab.directory() for _ in range(4)])
    expected = pool.fill()
    pool.command("scrub", "--pause")
    pool.remount(f"io_timeout={2 * DEADLINE}")
    column = pool.columns(0)[0]
    whole = sha(column)
    column.unlink()

    def is_filled_in_after_reading():
        bindfs.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, bindfs.pid, os.WSTOPPED)
        pool.check(expected)
        bindfs.send_signal(signal.SIGCONT)
        return is_whole(column, whole)

    wait_until(is_filled_in_after_reading, pool.describe, pause=READ_AHEAD_LASTS)


def test_a_scrub_fills_in_a_deleted_column_whatever_byte_it_was_full_of(pool):
    # Each has more than a stripe.
    put(pool / "file", b"".join(bytes([byte]) * (256 << 10) for byte in range(256)))
    pool.remount()
    column = pool.columns(0)[0]
    whole, cells = sha(column), column.stat().st_size // CELL
    column.unlink()
    assert (pool.scrub()["repaired"], sha(column)) == (cells, whole)


@pytest.mark.parametrize("name", ["label", "meta/label", "meta/pages", "meta/sums", "meta/commit", "meta/log"])
@pytest.mark.parametrize("is_mounted", [False, True])
def test_damaged_metadata_is_repaired(lab, name, is_mounted):
    pool = lab.pool(3)
    expected = pool.fill(large_mib=1)
    if not is_mounted:
        pool.kill()
    for member in pool.members[:2]:
        with open(member / name, "r+b") as file:
            file.write(noise((member / name).stat().st_size))
    if not is_mounted:
        pool.mount()
    pool.scrub()
    pool.check_without([1, 2], expected)
    pool.unmount()
    xcodefs("check", *pool.members)


def test_the_background_scrub_corrects_a_column_whose_crcs_all_match(pool):
    pool.fill()
    pool.unmount()
    column = pool.columns(2)[0]
    whole = sha(column)
    for cell in (0, 4, 17):
        flip(column, cell * CELL + 99, KEEPS_THE_CRC)
    assert json.loads(xcodefs("check", "--json", *pool.members, code=3).stdout)["corrupt"] == 3
    pool.mount("scrub_interval=1s")
    wait_until(lambda: sha(column) == whole)


def test_a_paused_scrub_stays_paused_across_mounts_and_resumes(pool):
    pool.fill()
    pool.command("scrub", "--pause")
    pool.remount("scrub_interval=1s")
    linger(2)
    assert pool.status()["scrub_paused"] and pool.status()["last_scrub"] is None
    pool.command("scrub", "--resume")
    wait_until(lambda: pool.status()["last_scrub"])


def hurt_one_file(pool):
    put(pool / "hurt\n\udcff", noise(4 * MIB))
    pool.fill()
    pool.unmount()
    for n in range(3):
        with open(pool.columns(n)[0], "r+b") as file:
            file.write(bytes(5 * CELL))


def test_too_much_corruption_gives_eio_names_the_file_and_goes_with_it(pool):
    hurt_one_file(pool)
    pool.mount()
    assert pool.scrub(code=4)["damaged_files"] == [r"hurt\x0a\xff"]
    with open(pool / "hurt\n\udcff", "rb", buffering=0) as file:
        with pytest.raises(OSError, match="Input/output"):
            file.read(4096)
        assert os.pread(file.fileno(), MIB, 3 * MIB) == noise(4 * MIB)[3 * MIB :]
    put(pool / "hurt\n\udcff", b"restored")
    pool.wait_for("healthy")


def test_check_and_extract_need_no_root_and_write_nothing(lab, pool):
    hurt_one_file(pool)
    binary, out = shutil.copy(BINARY, lab.path), lab.directory()
    run("chown", "-R", "1234", *pool.members, out)
    before = [snapshot(member, attributes=True) for member in pool.members]
    result = json.loads(run(binary, "check", "--json", *pool.members, code=4, user=1234).stdout)
    assert (result["damaged_files"], result["problems"]) == ([r"hurt\x0a\xff"], [])
    run(binary, "extract", "--to", out, *pool.members[1:], code=4, user=1234)
    assert sorted(os.listdir(out)) == ["hurt\n\udcff.partial", "tree"]
    assert (out / "tree/f6").read_bytes() == noise(12 * MIB, "tree6")
    assert [snapshot(member, attributes=True) for member in pool.members] == before


def test_extract_keeps_attributes_and_links_and_stays_inside_its_target(lab, pool):
    outside = lab.directory()
    pool.fill()
    os.link(pool / "tree/f4", pool / "hard")
    os.symlink(outside, pool / "escape")
    os.lchown(pool / "escape", 12, 34)
    os.mkfifo(pool / "fifo")
    os.setxattr(pool / "hard", "user.note", b"kept")
    os.truncate(pool / "tree/f2", 8 * MIB)
    run("setfacl", "-m", "u:1234:r,d:u:99:rwx", pool / "tree")
    (pool / "hard").chmod(0o4711)
    put(pool / "in-the-log", b"x")
    expected, before = snapshot(pool.at, attributes=True), outside.stat()
    pool.kill()
    xcodefs("extract", "--to", lab.path / "out", *pool.members[2:])
    assert snapshot(lab.path / "out", attributes=True) == expected and outside.stat() == before
    assert (lab.path / "out/tree/f2").stat().st_blocks < 100
    assert "not empty" in xcodefs("extract", "--to", lab.path / "out", *pool.members, code=1).stderr
    assert "inside the member" in xcodefs("extract", "--to", pool.members[0] / "x", *pool.members, code=1).stderr


def test_an_interrupted_extract_leaves_no_incomplete_file_under_its_name(lab, pool):
    expected, out = pool.fill(), lab.path / "out"
    pool.unmount()
    # The limit kills it inside the one file that is larger.
    run(
        "prlimit", f"--fsize={4 * MIB}", "--core=0", BINARY, "extract", "--to", out, *pool.members, code=-signal.SIGXFSZ
    )
    found = {name: what for name, what in snapshot(out).items() if not name.startswith(".xcodefs-unfinished-")}
    assert "tree/f0" in found and found.items() < expected.items()


def test_extract_says_when_its_members_may_be_out_of_date(lab, pool):
    pool.unmount()
    assert "newer state" in xcodefs("extract", "--to", lab.path / "a", *pool.members[:2]).stderr
    assert "newer state" not in xcodefs("extract", "--to", lab.path / "b", *pool.members[:3]).stderr
