"""Three losses at any width."""

import json
from itertools import combinations

import pytest
from rig import CELL, KEEPS_THE_CRC, MIB, available, fill_until_full, flip, noise, put, sha, snapshot, xcodefs


def read_without(pool, numbers, expected):
    pool.mount("ro", [member for n, member in enumerate(pool.members) if n not in numbers])
    assert snapshot(pool.at) == expected
    pool.unmount()


def test_any_three_can_go_with_what_only_the_log_has(lab):
    pool = lab.pool([lab.member(40) for _ in range(5)], "xicode")
    expected = pool.fill(large_mib=2)
    pool.kill()
    for gone in combinations(range(5), 3):
        read_without(pool, gone, expected)


def test_what_is_written_without_three_survives_three_more_and_then_writing_stops(lab):
    pool = lab.pool([lab.member(40) for _ in range(7)], "xicode")
    pool.lose(0, 1, 2)
    expected = pool.fill(large_mib=2)
    pool.lose(3)
    with pytest.raises(OSError, match="Read-only"):
        put(pool / "refused", b"")
    pool.kill()
    read_without(pool, [0, 1, 2, 3, 4, 5], expected)


def test_the_stand_in_for_a_strong_code_keeps_its_tolerance(lab):
    pool = lab.pool([lab.member(40) for _ in range(6)], "hexacode")
    pool.lose(0)
    expected = pool.fill(large_mib=2)
    assert pool.status()["features"] == ["xicode"]
    pool.unmount()
    read_without(pool, [0, 1, 2, 3], expected)


def test_it_holds_the_sum_less_the_three_largest_and_df_knows(lab):
    sizes_mib = [30, 50, 70, 70, 70, 120]
    pool = lab.pool([lab.member(size) for size in sizes_mib], "xicode")
    offered = available(pool.at)
    digest, size = fill_until_full(pool / "all")
    ideal = sum(sizes_mib[:-3]) * MIB
    # Each member keeps back about 12 MiB.
    assert ideal - 45 * MIB < offered < ideal and offered - 2 * MIB < size < ideal
    pool.unmount()
    read_without(pool, [3, 4, 5], {"all": digest})


@pytest.mark.parametrize("gone", [[], [5]], ids=["whole", "one gone"])
def test_scrub_locates_a_corrupt_column_whose_crcs_all_match(lab, gone):
    pool = lab.pool([lab.member(40) for _ in range(6)], "xicode")
    expected = pool.fill(large_mib=4)
    pool.unmount()
    column = pool.columns(2)[0]
    whole = sha(column)
    for cell in (0, 3, 17):
        flip(column, cell * CELL + 99, KEEPS_THE_CRC)
    pool.unplug(*gone)
    pool.mount("scrub_interval=off")
    assert pool.scrub(code=3 if gone else 0)["repaired"] == 3 and sha(column) == whole
    pool.check(expected)


def test_a_live_pool_is_converted_and_back(lab):
    pool = lab.pool([lab.member(48) for _ in range(6)])
    pool.fill(large_mib=6)
    for code, gone in [("xicode", [0, 2, 4]), ("xcode", [1, 5])]:
        with open(pool / "tree/f6", "r+b", buffering=0) as file:
            converting = pool.start("rebalance", "--code", code)
            file.write(noise(MIB, code))
            expected = snapshot(pool.at)
            assert converting.wait() == 0
        assert (pool.status(code=0)["code"], pool.status()["losses_tolerated"]) == (code, len(gone))
        pool.check_without(gone, expected)
    pool.unmount()
    assert json.loads(xcodefs("check", "--json", *pool.members).stdout)["problems"] == []


def test_three_members_are_too_few(lab):
    members = [lab.directory() for _ in range(3)]
    assert "4" in xcodefs("create", "--code", "xicode", *members, code=1).stderr
    assert "4" in lab.pool(members).command("rebalance", "--code", "xicode", code=1).stderr
