"""Full pools, compaction, and pools that grow and shrink. `make soak` raises SCALE to the documented sizes."""

import os
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from rig import MIB, SCALE, available, disk_usage, fill_until_full, noise, put, run, sha, snapshot, wait_until


def small_pool(lab, sizes):
    return lab.pool([lab.directory(size_mib=size) for size in sizes])


def used_share(pool):
    info = os.statvfs(pool.at)
    return 1 - info.f_bavail / info.f_blocks


@pytest.fixture(params=["punching", "not punching"])
def tight(request, lab):
    members = [lab.directory(size_mib=28) for _ in range(5)]
    if request.param == "not punching":
        views = [lab.directory() for _ in members]
        for member, view in zip(members, views, strict=True):
            lab.spawn("bindfs", "-f", member, view)
            wait_until(lambda view=view: os.path.ismount(view))
        put(views[0] / "probe", bytes(8192))
        run("fallocate", "-p", "-l", "4096", views[0] / "probe", code=1)
        (views[0] / "probe").unlink()
        members = views
    return lab.pool(members)


def test_a_database_is_overwritten_at_eighty_percent(tight):
    capacity, rng, block = available(tight.at), random.Random(1), 16384
    expected = bytearray(noise(int(capacity * 0.78) // block * block))
    put(tight / "db", expected)
    turnover = int(capacity * (10 if SCALE > 1 else 0.6))
    with open(tight / "db", "r+b", buffering=0) as file:
        for _ in range(turnover // block):
            offset, data = rng.randrange(0, len(expected), block), rng.randbytes(block)
            expected[offset : offset + block] = data
            assert os.pwrite(file.fileno(), data, offset) == block
    print(f"{used_share(tight):.0%} full, write amplification {1 + tight.status()['moved_bytes'] / turnover:.2f}")
    assert used_share(tight) > 0.78
    tight.remount()
    assert (tight / "db").read_bytes() == expected


def test_small_files_come_and_go_at_eighty_percent(tight):
    capacity, rng, sizes, written = available(tight.at), random.Random(1), {}, 0
    while written < capacity * (11 if SCALE > 1 else 1.4):
        name = rng.getrandbits(60)
        sizes[name] = rng.randrange(60_000)
        written += (tight / str(name)).write_bytes(noise(sizes[name], name))
        while used_share(tight) > 0.8:
            (tight / str(name := rng.choice(list(sizes)))).unlink()
            del sizes[name]
    print(f"write amplification {1 + tight.status()['moved_bytes'] / written:.2f}")
    tight.remount()
    assert all((tight / str(name)).read_bytes() == noise(size, name) for name, size in sizes.items())


@pytest.mark.parametrize("by_another_program", [False, True])
def test_a_full_pool_refuses_the_write_and_recovers(lab, by_another_program):
    pool = small_pool(lab, [64] * 4)
    for name in ("deleted", "truncated"):
        put(pool / name, noise(20 * MIB))
    (pool / "full").write_bytes(b"")
    (pool / "accepted").write_bytes(noise(5 * MIB))
    if by_another_program:
        for member in pool.members[:2]:
            fill_until_full(member / "foreign", 4096)
    digest, _ = fill_until_full(pool / "full")
    pool.remount()
    assert (sha(pool / "full"), (pool / "accepted").read_bytes()) == (digest, noise(5 * MIB))
    (pool / "deleted").unlink()
    os.truncate(pool / "truncated", 0)
    put(pool / "again", noise(25 * MIB))
    assert pool.scrub()["corrupt"] == 0


def test_large_files_take_seven_fifths(lab):
    pool, size = lab.pool(7), 256 * MIB * SCALE
    fixed = disk_usage(*pool.members) if SCALE == 1 else 0
    run("dd", "if=/dev/urandom", f"of={pool / 'large'}", "bs=1M", f"count={size // MIB}")
    pool.unmount()
    print(f"{disk_usage(*pool.members) / (size * 7 / 5):.4f} of the ideal")
    assert disk_usage(*pool.members) - fixed < 1.03 * size * 7 / 5


def test_small_files_take_under_four_kibibytes_each(lab):
    pool, count = lab.pool(7), min(100_000, 20_000 * SCALE)
    fixed = disk_usage(*pool.members) if SCALE == 1 else 0
    for n in range(count):
        (pool / f"directory{n // 1000}").mkdir(exist_ok=True)
        (pool / f"directory{n // 1000}/file{n:06}.txt").write_bytes(noise(1024, n))
    pool.unmount()
    print(f"{(disk_usage(*pool.members) - fixed) / count:.0f} bytes a file")
    assert disk_usage(*pool.members) - fixed < 4096 * count and len(pool.columns(0)) < 5


@pytest.mark.parametrize("is_shared", [False, True])
def test_members_of_different_sizes_hold_what_df_predicts(lab, is_shared):
    members = [lab.directory(size_mib=size) for size in ([160, 320, 640] if is_shared else [160, 320, 320, 320])]
    if is_shared:
        shared = members.pop()
        members += [lab.directory(f"{shared.name}/{name}") for name in "ab"]
    pool = lab.pool(members)
    predicted = available(pool.at)
    digest, size = fill_until_full(pool / "all")
    print(f"{size / (160 * MIB):.2f} units, {size / predicted:.3f} of what df predicted")
    assert size > 2.8 * 160 * MIB and abs(size - predicted) < predicted / 20
    pool.check_without([1, 2], {"all": digest})


def test_a_pool_grown_from_four_to_seven_gets_the_efficiency_of_seven(lab):
    pool = lab.pool(4)
    expected = pool.fill(large_mib=100)
    for _ in range(3):
        pool.members.append(lab.directory())
        pool.command("add", pool.members[-1])
    pool.command("rebalance")
    wait_until(lambda: disk_usage(*(member / "data" for member in pool.members)) < 1.04 * 102 * MIB * 7 / 5)
    pool.check_without([0, 5], expected)


def test_remove_drains_a_member_or_refuses_with_the_numbers(lab):
    pool = small_pool(lab, [64] * 5)
    pool.fill()
    put(pool / "large", noise(110 * MIB))
    assert "MiB is needed" in pool.command("remove", pool.members[0], code=1).stderr
    (pool / "large").unlink()
    expected, removed = snapshot(pool.at), pool.members.pop(0)
    pool.command("remove", removed)
    assert os.listdir(removed) == [] and len(pool.status(code=0)["members"]) == 4
    pool.check_without([0, 1], expected)


@pytest.mark.parametrize("verb", ["remove", "rebalance"])
def test_a_loss_and_a_kill_in_the_middle_of_a_move_lose_nothing(lab, verb):
    pool = lab.pool(7)
    expected = pool.fill(large_mib=150)
    gate = pool.remount_with_gate()
    gate.close_after_reading(pool.daemon, 100 * MIB)
    waiting = pool.start(verb, *([pool.members[6]] if verb == "remove" else ["--code", "hexacode"]))
    wait_until(gate.is_holding)
    assert pool.status()["moved_bytes"] > 0
    pool.unplug(2)
    pool.kill()
    gate.open()
    waiting.wait()
    pool.mount()
    pool.check(expected)
    pool.plug(2)
    pool.wait_for("healthy")
    pool.check_without([0, 1] if verb == "remove" else [0, 1, 3], expected)


def test_many_writers_at_once_are_not_promised_the_same_space(lab):
    pool = small_pool(lab, [24] * 5)
    files = [pool / str(n) for n in range(24)]
    for file in files:
        file.touch()
    with ThreadPoolExecutor(len(files)) as threads:
        accepted = list(threads.map(fill_until_full, files))
    pool.remount()
    assert [sha(file) for file in files] == [digest for digest, _ in accepted]


def test_what_a_nearly_full_pool_accepted_is_stored_even_if_two_members_then_go(lab):
    pool = small_pool(lab, [40] * 5)
    put(pool / "old", noise(available(pool.at) - 9 * MIB))
    with open(pool / "new", "wb", buffering=0) as file:
        assert file.write(noise(8 * MIB)) == 8 * MIB
        run("umount", "-l", *pool.members[:2])
        os.fsync(file.fileno())
    pool.command("replace", pool.members[0], lab.directory(size_mib=48))
    assert (pool / "new").read_bytes() == noise(8 * MIB)
