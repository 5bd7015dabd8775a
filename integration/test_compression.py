"""Compressed pools: what programs see, what the members take, and conversions."""

import json
import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from rig import (
    DEADLINE,
    MIB,
    available,
    disk_usage,
    fill_until_full,
    noise,
    prose,
    put,
    run,
    sha,
    snapshot,
    wait_until,
    xcodefs,
)

ZSTD = ["--compression", "zstd"]


def stored(pool):
    pool.remount()
    return disk_usage(*(member / "data" for member in pool.members))


def holes(path):
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        return [os.lseek(file.fileno(), at, os.SEEK_HOLE) for at in range(0, size, MIB // 2)]


def test_programs_see_no_difference_and_the_members_take_less(lab):
    def use(pool):
        rng = random.Random(1)
        put(pool / "mixed", prose(5 * MIB) + noise(MIB) + bytes(2 * MIB) + prose(5 * MIB, 1))
        for n in range(300):
            (pool / f"small{n}").write_bytes(prose(37 * n, n))
        pool.remount()
        run("cp", pool / "mixed", pool / "copy")
        run("fallocate", "--punch-hole", "-o", "1000000", "-l", "3000000", pool / "copy")
        with open(pool / "mixed", "r+b", buffering=0) as file:
            for n in range(100):
                os.pwrite(file.fileno(), prose(rng.randrange(9000), n), rng.randrange(12 * MIB))
            file.truncate(11 * MIB + 1)
        size = stored(pool)
        sizes = {path.name: (path.stat().st_size, path.stat().st_blocks) for path in pool.at.iterdir()}
        return size, (snapshot(pool.at), sizes, holes(pool / "copy"))

    plain, pool = lab.pool(), lab.pool(create=ZSTD)
    (plain_size, expected), (size, found) = use(plain), use(pool)
    assert found == expected and size < 0.55 * plain_size
    pool.check_without([1, 3], expected[0])

    status = pool.status()
    assert status["features"] == ["compression"] and status["compression"]["setting"] == "zstd"
    assert 0.8 < status["compression"]["ratio"] / (plain_size / size) < 1.2
    assert f"ratio {status['compression']['ratio']:.2f}" in pool.describe()
    assert "xcodefs_compression_ratio{" in pool.command("status", "--prometheus").stdout
    assert plain.status()["compression"] == {"setting": "off", "ratio": 1, "saved_bytes": 0}


def test_a_wrong_setting_is_refused_and_off_uses_no_feature(lab, pool):
    for value in ("lz4", "zstd:0", "zstd:20", ""):
        assert "zstd:1 to zstd:19" in pool.command("set", f"compression={value}", code=2).stderr
        xcodefs("create", "--compression", value, *(lab.directory() for _ in range(3)), code=2)
    pool.command("set", "compression=off")
    assert pool.status()["features"] == []
    assert "refuse" in pool.command("set", "compression=ZSTD:3").stderr
    pool.kill()
    pool.mount()
    assert json.loads(pool.command("get", "--json").stdout)["compression"] == "zstd:3"


def test_rebalance_converts_and_keeps_snapshots_and_clones_shared_through_a_kill(pool):
    for name in ("kept", "deleted"):
        put(pool / name, prose(30 * MIB, name))
    run("cp", pool / "kept", pool / "clone")
    xcodefs("snapshot", "create", pool.at, "one")
    in_snapshot = snapshot(pool.at)
    (pool / "deleted").unlink()
    expected = snapshot(pool.at)
    plain_size = stored(pool)

    pool.command("set", "compression=zstd")
    gate = pool.remount_with_gate()
    gate.close_after_reading(pool.daemon, 25 * MIB)
    waiting = pool.start("rebalance")
    wait_until(gate.is_holding)
    pool.kill()
    gate.open()
    waiting.wait()
    pool.mount()
    pool.wait_for("healthy")
    size = stored(pool)
    assert size < 0.4 * plain_size
    assert 0.9 < pool.status()["compression"]["ratio"] / (plain_size / size) < 1.1
    pool.command("rebalance")
    assert pool.status()["moved_bytes"] == 0

    pool.command("set", "compression=off")
    pool.command("rebalance")
    assert 0.97 * plain_size < stored(pool) < 1.03 * plain_size
    pool.check(expected)
    assert snapshot(pool / ".snapshots/one") == in_snapshot
    pool.unmount()
    xcodefs("check", *pool.members)


@pytest.mark.parametrize("key", [None, b"a passphrase for a full pool"], ids=["plain", "encrypted"])
def test_what_df_offers_can_be_written_and_a_full_pool_can_be_emptied(lab, key):
    pool = lab.pool([lab.member(50) for _ in range(5)], create=ZSTD, key=key)
    text = prose(4 * MIB)
    for n in range(available(pool.at) * 3 // 2 // len(text)):
        put(pool / f"text{n}", text)
    # What is left of each frame compresses worse than the frame did.
    with open(pool / "text0", "r+b", buffering=0) as file:
        for at in range(0, len(text), 16 << 10):
            os.pwrite(file.fileno(), noise(8 << 10, at), at)
    for n in range(1, 20, 2):
        (pool / f"text{n}").unlink()
    expected = snapshot(pool.at)
    pool.remount()
    offered = available(pool.at)
    expected["noise"], size = fill_until_full(pool / "noise")
    assert size > offered - 4 * MIB
    pool.check_without([0, 4], expected)

    for name in expected:
        (pool / name).unlink()
    wait_until(lambda: available(pool.at) > 90 * MIB)
    assert pool.status()["compression"]["saved_bytes"] == 0


def fill_with(pool, data):
    """Returns the names, each of a file with a MiB of its own."""
    names = []
    while available(pool.at) > 3 * MIB:
        for _ in range(available(pool.at) // (2 * MIB)):
            names.append(f"f{len(names)}")
            (pool / names[-1]).write_bytes(data[len(names) :][:MIB])
        pool.sync()
    return names


def outcome(pool, command):
    """Its exit code, or None if its job waits for room."""
    wait_until(lambda: command.poll() is not None or "waiting: the pool is full" in pool.describe())
    return command.poll()


def test_a_remove_that_is_accepted_ends_though_frames_grow_where_they_are_cut(lab):
    pool = lab.pool([lab.member(60) for _ in range(4)], create=ZSTD)
    names = fill_with(pool, noise(20_000) * 60)
    while outcome(pool, pool.start("remove", pool.members[0])) == 1:
        for _ in range(3):
            (pool / names.pop()).unlink()
    assert "remove_finished" in pool.events() and len(names) > 50


def test_a_rebalance_does_not_fill_the_pool_by_recompressing(lab):
    pool = lab.pool([lab.member(60) for _ in range(5)], create=["--compression", "zstd:7"])
    names = fill_with(pool, prose(2 * MIB))
    for name in names[-25:]:
        (pool / name).unlink()
    expected = snapshot(pool.at)
    pool.command("set", "compression=zstd")
    gate = pool.remount_with_gate()
    gate.close_after_reading(pool.daemon, 5 * MIB)
    command = pool.start("rebalance")
    wait_until(gate.is_holding)
    setting = pool.start("set", "compression=off")
    gate.open()
    assert setting.wait(DEADLINE) == 0
    assert outcome(pool, command) == 0 and "keeps its old level" in pool.describe()
    put(pool / "more", noise(MIB // 2))
    (pool / "more").unlink()
    pool.check(expected)


def test_eight_programs_overwrite_frames_while_the_level_changes_and_members_blink(lab):
    pool = lab.pool(6, create=ZSTD)
    text = prose(3 * MIB)
    files = {pool / f"f{n}": bytearray(text) for n in range(8)}
    wrong, is_over = [], threading.Event()

    def work(path, model):
        rng = random.Random(path.name)
        with open(path, "w+b", buffering=0) as file:
            file.write(model)
            while not is_over.wait(0.01):
                at, start, size = rng.randrange(2 * MIB), rng.randrange(MIB), rng.choice([100, 5000, 300_000])
                model[at : at + size] = text[start : start + size]
                os.pwrite(file.fileno(), text[start : start + size], at)
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                if os.pread(file.fileno(), 200_000, start) != model[start : start + 200_000]:
                    wrong.append((path, start))

    with ThreadPoolExecutor(8) as threads:
        working = [threads.submit(work, *item) for item in files.items()]
        try:
            for n, setting in enumerate(["zstd:3", "off", "zstd"]):
                pool.command("set", f"compression={setting}")
                pool.lose(n)
                pool.sync()
                pool.plug(n)
                pool.wait_for_member(n, "online")
                pool.command("rebalance")
        finally:
            is_over.set()
    assert [work.result() for work in working] == [None] * 8 and wrong == []
    pool.remount()
    assert all(path.read_bytes() == model for path, model in files.items())
    pool.unmount()
    xcodefs("check", *pool.members)


def test_past_the_tolerance_exactly_the_files_that_fail_are_named(lab):
    pool = lab.pool(create=ZSTD)
    for n in range(400):
        (pool / f"f{n}").write_bytes(prose(9000, n))
    expected = snapshot(pool.at)
    pool.unmount()
    pool.mount("ro", pool.members[3:])
    failing = set()
    for name, digest in expected.items():
        try:
            assert sha(pool / name) == digest
        except OSError:
            failing.add(name)
    assert set(pool.status(code=4)["damaged_files"]) == failing and 0 < len(failing) < 400
