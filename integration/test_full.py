"""Space is honest, and a full pool always has a way out, on each kind of member. `make soak` raises SCALE."""

import ctypes
import errno
import itertools
import os
import resource
import shutil
from pathlib import Path

import pytest
from disks import FILESYSTEMS
from rig import MIB, SCALE, available, fill_until_full, noise, put, run, sha, until_full, wait_until, xcodefs

LIBC = ctypes.CDLL(None, use_errno=True)
LIBC.fallocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]
KEEP_SIZE = 0x1
PUNCH_HOLE = 0x2 | KEEP_SIZE
ZERO_RANGE = 0x10
CHUNK = 256 << 10
GROWTH = min(SCALE, 4)


@pytest.fixture(params=FILESYSTEMS)
def pool_of(request, lab):
    """Makes a pool whose members have that many MiB free."""
    return lambda rooms_mib: lab.pool(lab.members(request.param, rooms_mib))


def fallocate(file, mode, offset, size):
    if LIBC.fallocate(file.fileno(), mode, offset, size):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def used(pool):
    info = os.statvfs(pool.at)
    return (info.f_blocks - info.f_bfree) * info.f_frsize


def write_calls(process):
    return int(Path(f"/proc/{process.pid}/io").read_text().split("syscw:")[1].split()[0])


def write_what_df_offers(pool, name):
    """Returns the file's hash and size. Its own metadata and the last write are all that it may fall short by."""
    offered = available(pool.at)
    digest, size = fill_until_full(pool / name, CHUNK)
    assert size >= 0.98 * offered - CHUNK, f"df offered {offered / MIB:.1f} MiB, and {size / MIB:.1f} were taken"
    return digest, size


def assert_in_service(pool):
    pool.sync()
    status = pool.status()
    assert (status["state"], status["read_only"]) == ("healthy", False), pool.describe()
    assert "member_lost" not in pool.events(), pool.describe()


def assert_consistent(pool):
    pool.unmount()
    xcodefs("check", *pool.members)
    pool.mount()


@pytest.mark.parametrize("rooms_mib", [[32] * 5, [20, 40, 40, 90]], ids=["equal", "unequal"])
def test_what_df_offers_can_be_written_at_once(pool_of, rooms_mib):
    pool = pool_of([room * GROWTH for room in rooms_mib])
    _, capacity = write_what_df_offers(pool, "first")
    assert capacity > 0.5 * sum(sorted(rooms_mib)[:-2]) * GROWTH * MIB
    os.truncate(pool / "first", capacity // 2)
    digest, size = write_what_df_offers(pool, "second")
    assert size > 0.4 * capacity
    assert available(pool.at) < 0.02 * capacity + CHUNK
    assert_in_service(pool)
    pool.remount()
    assert sha(pool / "second") == digest


def test_the_space_of_scattered_deletions_comes_back(pool_of):
    pool = pool_of([64 * GROWTH] * 3)

    def fill(prefix):
        with until_full():
            for n in itertools.count():
                (pool / f"{prefix}{n}").write_bytes(noise(CHUNK, n))
        pool.sync()
        return n

    first = fill("a")
    for n in range(first):
        if n % 10:
            (pool / f"a{n}").unlink()
    wait_until(lambda: used(pool) < 0.3 * first * CHUNK)
    offered = available(pool.at)
    second = fill("b")
    assert second > 0.8 * first and (second + 2) * CHUNK >= 0.98 * offered, (first, second, offered // CHUNK)
    assert_in_service(pool)
    assert all((pool / f"a{n}").read_bytes() == noise(CHUNK, n) for n in range(0, first, 10))


def test_a_small_member_makes_way_for_the_metadata(pool_of):
    pool = pool_of([40, 128, 128, 128])
    put(pool / "data", noise(80 * MIB))
    digest = sha(pool / "data")
    # The small member is now as full of data as it gets, and every member has a copy of these.
    for n in range(160):
        (pool / f"labelled{n}").touch()
        os.setxattr(pool / f"labelled{n}", "user.note", noise(60_000, n))
    _, size = write_what_df_offers(pool, "rest")
    assert size > 8 * MIB
    assert_in_service(pool)
    assert_consistent(pool)
    assert sha(pool / "data") == digest and os.getxattr(pool / "labelled159", "user.note") == noise(60_000, 159)


def test_growing_metadata_takes_no_more_of_a_disk_than_its_length(pool_of):
    pool = pool_of([128] * 3)
    for n in range(300):
        (pool / f"labelled{n}").touch()
        os.setxattr(pool / f"labelled{n}", "user.note", noise(60_000, n))
        if n % 10 == 0:
            pool.scrub()
            pages = (pool.members[0] / "meta/pages").stat()
            assert pages.st_blocks * 512 < pages.st_size + CHUNK
    assert pages.st_size > 16 * MIB


def test_a_member_that_is_too_small_even_for_the_metadata_stops_nothing_and_status_says_so(lab):
    pool = lab.pool(lab.members("ext4", [12, 700, 700, 700], exact=True))
    _, size = write_what_df_offers(pool, "large")
    status = pool.status(code=3)
    assert size > 550 * MIB and (status["read_only"], status["losses_tolerated"]) == (False, 2)
    assert "too full" in status["members"][0]["problem"] and str(pool.members[0]) in status["commands"][0]
    (pool / "large").unlink()
    # The kernel lets go of a deleted file only after `unlink` has returned.
    wait_until(lambda: pool.status()["used_bytes"] < size / 2, pool.describe)
    pool.command("remove", pool.members.pop(0))
    pool.wait_for("healthy")


class Renames:
    """Each name grows to 250 bytes."""

    def prepare(self, pool):
        self.names = [str(n) for n in range(10_000 * GROWTH)]
        (pool / "victim").mkdir()
        for name in self.names:
            os.mknod(pool / "victim" / name)

    def strain(self, pool):
        with until_full():
            for n, name in enumerate(self.names):
                (pool / "victim" / name).rename(pool / "victim" / name.zfill(250))
                self.names[n] = name.zfill(250)

    def check(self, pool):
        assert sorted(os.listdir(pool / "victim")) == sorted(self.names)


class Punches:
    """Each hole splits an extent."""

    def prepare(self, pool):
        self.contents = bytearray(noise(4 * MIB * GROWTH))
        (pool / "victim").mkdir()
        put(pool / "victim/file", self.contents)

    def strain(self, pool):
        with open(pool / "victim/file", "r+b") as file, until_full():
            for offset in range(0, len(self.contents), 128):
                fallocate(file, PUNCH_HOLE, offset, 16)
                self.contents[offset : offset + 16] = bytes(16)

    def check(self, pool):
        assert (pool / "victim/file").read_bytes() == self.contents


class Truncation:
    """One operation lets go of very many extents. A full pool must allow it."""

    def prepare(self, pool):
        (pool / "victim").mkdir()
        with open(pool / "victim/file", "wb") as file:
            for n in range(40_000 * GROWTH):
                os.pwrite(file.fileno(), b"x" * 100, 200 * n)

    def strain(self, pool):
        os.truncate(pool / "victim/file", 150)

    def check(self, pool):
        assert (pool / "victim/file").read_bytes() == b"x" * 100 + bytes(50)


@pytest.mark.parametrize("kind", [Renames, Punches, Truncation])
def test_a_full_pool_commits_what_it_accepts_and_can_be_emptied(pool_of, kind):
    pool, workload = pool_of([36 * GROWTH] * 3), kind()
    workload.prepare(pool)
    pool.sync()
    before = write_calls(pool.daemon)
    fill_until_full(pool / "filler", CHUNK)
    assert write_calls(pool.daemon) - before < 10_000 * GROWTH, "the refusal took thousands of fruitless commits"
    workload.strain(pool)
    assert_in_service(pool)
    assert_consistent(pool)
    workload.check(pool)
    (pool / "filler").unlink()
    shutil.rmtree(pool / "victim")
    put(pool / "again", noise(4 * MIB))
    assert_in_service(pool)


def test_a_member_that_another_program_has_filled_stops_nothing_and_can_be_drained(pool_of):
    pool = pool_of([64] * 5)
    pool.fill("before", large_mib=20)
    pool.remount()
    fill_member(pool.members[0])
    for n in range(200):
        (pool / f"labelled{n}").touch()
        os.setxattr(pool / f"labelled{n}", "user.note", noise(30_000, n))
    expected = pool.fill("after", large_mib=10)
    assert not pool.status()["read_only"]
    fill_member(pool.members[0])
    pool.command("remove", pool.members.pop(0))
    pool.wait_for("healthy")
    pool.check_without([0, 1], expected)


def test_the_first_remove_that_a_full_pool_accepts_finishes(pool_of):
    pool = pool_of([24] * 5)
    put(pool / "original", noise(MIB))
    pool.remount()
    for n in range(2000):
        with open(pool / "original", "rb") as source, open(pool / f"copy{n}", "wb") as copy:
            assert os.copy_file_range(source.fileno(), copy.fileno(), MIB) == MIB
    with until_full():
        for count in itertools.count(1):
            put(pool / f"f{count}", noise(CHUNK, count))
    while (done := pool.command("remove", pool.members[0], code=None)).returncode:
        assert "delete files or add a member first" in done.stderr, done.stderr
        for _ in range(2):
            (pool / f"f{count}").unlink(missing_ok=True)
            count -= 1
    assert count > 0 and len(pool.states()) == 4
    assert all((pool / f"f{n}").read_bytes() == noise(CHUNK, n) for n in range(1, count))
    assert (pool / "copy1999").read_bytes() == noise(MIB)


def test_giving_up_a_member_is_not_suggested_to_a_full_pool_and_can_be_undone(lab):
    pool = lab.pool([lab.member(48) for _ in range(5)])
    put(pool / "large", noise(available(pool.at) * 9 // 10))
    expected = {"large": sha(pool / "large")}
    pool.lose(0)
    refusal = pool.command("remove", pool.members[0], code=1).stderr
    assert "delete files or add a member first" in refusal and "--force" not in refusal
    pool.start("remove", "--force", pool.members[0])
    wait_until(lambda: "one that was given up" in pool.status()["action"], pool.describe)
    pool.plug(0)
    pool.command("add", pool.members[0])
    pool.wait_for("healthy")
    pool.check_without([1, 2], expected)

    (pool / "large").unlink()
    pool.lose(0)
    wait_until(lambda: "with --force" in pool.command("remove", pool.members[0], code=1).stderr)


def test_rebalance_makes_room_in_a_full_pool_that_has_grown_as_status_says(lab):
    pool = lab.pool([lab.member(48) for _ in range(4)])
    digest, size = fill_until_full(pool / "large")
    pool.members.append(lab.member(48))
    pool.command("add", pool.members[-1])
    assert f"xcodefs rebalance {pool.at}" in pool.status()["action"]
    pool.command("rebalance")
    assert write_what_df_offers(pool, "more")[1] > size // 4
    pool.check_without([0, 1], {"large": digest, "more": sha(pool / "more")})


@pytest.mark.parametrize("filled", [[0], [0, 1, 2, 3, 4]], ids=["one", "all"])
def test_df_stays_honest_and_deleting_works_when_another_program_fills_members(pool_of, filled):
    pool = pool_of([40] * 5)
    expected = pool.fill(large_mib=4)
    put(pool / "doomed", noise(40 * MIB))
    pool.remount()
    for n in filled:
        fill_member(pool.members[n])
    wait_until(lambda: all(pool.status()["members"][n]["free_bytes"] < 2 * MIB for n in filled))
    (pool / "doomed").unlink()
    pool.sync()
    wait_until(lambda: available(pool.at) > 10 * MIB, pool.describe)
    expected["rest"], _ = write_what_df_offers(pool, "rest")
    assert not pool.status()["read_only"]
    pool.remount()
    pool.check(expected)


def fill_member(member):
    for size in (MIB, 4096):
        with until_full(), open(member.parent / "foreign", "ab", buffering=0) as file:
            while True:
                file.write(bytes(size))
        run("sync", "-f", member)


def test_fallocate_refuses_a_range_whose_holes_do_not_fit(pool_of):
    pool = pool_of([32] * 5)
    size = available(pool.at) * 2 // 3
    put(pool / "file", noise(size))
    with open(pool / "file", "r+b") as file:
        fallocate(file, 0, 0, size + MIB)
        for mode, offset in [(0, size), (KEEP_SIZE, size), (ZERO_RANGE, size), (0, 1 << 40)]:
            with pytest.raises(OSError) as refusal:
                fallocate(file, mode, offset, size * 9 // 10)
            assert refusal.value.errno == errno.ENOSPC and os.fstat(file.fileno()).st_size == size + MIB
        # The same holds for a hole before the data.
        os.pwrite(file.fileno(), b"x", 1 << 40)
        with pytest.raises(OSError, match="No space"):
            fallocate(file, 0, 1 << 30, size * 9 // 10)
        fallocate(file, 0, size, size // 4)
        assert os.pwrite(file.fileno(), noise(size // 4), size) == size // 4


@pytest.mark.parametrize("way", ["unlink", "truncate"])
def test_free_space_that_has_come_back_stays(pool_of, way):
    pool = pool_of([48] * 5)
    size = available(pool.at) * 2 // 3
    put(pool / "large", noise(size))
    pool.remount()
    before = available(pool.at)
    if way == "unlink":
        os.unlink(pool / "large")
    else:
        os.truncate(pool / "large", 0)
    least = wait_until(lambda: (now := available(pool.at)) > before + size * 3 // 4 and now)
    # The scrub commits, and the space is then freed on the members. A dip would come while that happens.
    scrub = pool.start("scrub")

    def is_freed():
        nonlocal least
        least = min(least, *(available(pool.at) for _ in range(500)))
        return scrub.poll() is not None and all(len(os.listdir(member / "data")) < 3 for member in pool.members)

    wait_until(is_freed, pause=0)
    is_freed()
    assert least > before + size * 2 // 3


def test_space_comes_back_while_very_many_deleted_files_are_open(pool_of):
    pool, count = pool_of([48] * 3), 17_000
    start, descriptors = available(pool.at), []
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], count + 500), max(limits[1], count + 500)))
    try:
        for _ in range(count):
            descriptors.append(os.open(pool.at, os.O_TMPFILE | os.O_RDWR))
        os.write(descriptors[-1], b"kept")
        put(pool / "large", noise(start // 2))
        full = used(pool)
        (pool / "large").unlink()
        wait_until(lambda: used(pool) < full - start // 3)
        assert os.pread(descriptors[-1], 9, 0) == b"kept"
    finally:
        for descriptor in descriptors:
            os.close(descriptor)
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    wait_until(lambda: (info := os.statvfs(pool.at)).f_files - info.f_ffree < 10)


def test_a_copy_shares_the_rest_of_a_file_that_touches_a_crowded_stripe(pool_of):
    pool, size = pool_of([64] * 3), 24 * MIB
    put(pool / "large", noise(size))
    pool.remount()
    # Its first and its middle stripe get more owners than a stripe can list.
    with open(pool / "large", "rb") as source, open(pool / "crowd", "wb") as crowd:
        for n in range(9000):
            assert os.copy_file_range(source.fileno(), crowd.fileno(), 8, n % 2 * size // 2, 16 * n) == 8
    before = used(pool)
    for n in range(3):
        run("cp", pool / "large", pool / f"copy{n}")
        assert used(pool) - before < size // 4
    (pool / "large").unlink()
    assert_consistent(pool)
    assert all((pool / f"copy{n}").read_bytes() == noise(size) for n in range(3))
