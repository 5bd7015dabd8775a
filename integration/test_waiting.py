"""No request waits for I/O that it does not need.

Nothing here is timed. A disk is stopped for longer than the deadline, so a request that waits for it never ends.
"""

import contextlib
import os
import random
import signal
import sqlite3
import statistics
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from disks import Spindles
from gate import bytes_read
from rig import DEADLINE, MIB, linger, noise, put, read_afresh, run, through_bindfs, wait_until

PATIENT = f"io_timeout={4 * DEADLINE}"


@contextlib.contextmanager
def hanging(processes, threads=300):
    """Gives threads for what is to wait meanwhile. At the end all of that must succeed."""
    waiting = []
    with ThreadPoolExecutor(threads) as executor:

        def start(work, *arguments):
            waiting.append(executor.submit(work, *arguments))
            return waiting[-1]

        for process in processes:
            process.send_signal(signal.SIGSTOP)
        try:
            yield start
        finally:
            for process in processes:
                process.send_signal(signal.SIGCONT)
    for future in waiting:
        future.result()


def requests_waiting():
    """By the threads of this process that are inside a call to the pool."""
    chains = [path.read_text() for path in Path("/proc/self/task").glob("*/stack")]
    return sum("request_wait_answer" in chain or "fuse_simple_request" in chain for chain in chains)


@pytest.fixture
def hangs(lab):
    """A pool, and the process that serves its first member."""
    view, process = through_bindfs(lab, lab.directory())
    return lab.pool([view, *(lab.directory() for _ in range(4))], options=PATIENT), process


@pytest.mark.parametrize("size", [4096, 256 << 10])
def test_reads_listings_and_stats_are_answered_while_256_writers_wait_for_a_member(hangs, size):
    pool, member = hangs
    data = noise(8 * MIB)
    put(pool / "film", data)
    descriptors = [os.open(pool / f"w{n}", os.O_WRONLY | os.O_CREAT) for n in range(256)]
    pool.sync()

    def write(n):
        # The log may not be on that member. Together they write more than it takes.
        for offset in range(0, max(4 * size, 64 << 10), size):
            os.pwrite(descriptors[n], noise(size, n), offset)
            os.fsync(descriptors[n])
        os.close(descriptors[n])

    with hanging([member]) as start:
        writers = [start(write, n) for n in range(256)]
        wait_until(lambda: requests_waiting() == sum(not writer.done() for writer in writers) > 200)
        assert start(read_afresh, pool / "film").result(DEADLINE) == data
        assert len(start(os.listdir, pool.at).result(DEADLINE)) == 257
        assert start(run, "stat", "--cached=never", "-c%s", pool / "film").result(DEADLINE).stdout == f"{8 * MIB}\n"
        assert start(os.statvfs, pool.at).result(DEADLINE).f_blocks
    assert all(read_afresh(pool / f"w{n}")[-size:] == noise(size, n) for n in range(256))


def test_small_changes_go_on_while_a_sync_packs_a_copy(hangs):
    pool, member = hangs
    with open(pool / "copy", "wb", buffering=0) as copy:
        # Then the members have space allocated for more.
        copy.write(noise(6 * MIB))
        with hanging([member]) as start:
            sync = start(os.fsync, copy.fileno())
            # The flusher's commit comes too.
            linger(5)
            start((pool / "folder").mkdir).result(DEADLINE)
            start((pool / "folder/note").write_bytes, b"small").result(DEADLINE)
            start((pool / "folder").rename, pool / "renamed").result(DEADLINE)
            assert not sync.done()
    pool.sync()
    pool.kill()
    run("umount", "-l", pool.at, code=None)
    pool.mount()
    assert (pool / "renamed/note").read_bytes() == b"small" and (pool / "copy").read_bytes() == noise(6 * MIB)


def test_a_change_of_time_that_waits_holds_up_no_other_open_file(hangs):
    pool, member = hangs
    names = [pool / str(n) for n in range(500)]
    for name in names:
        name.symlink_to("x" * 4000)
    pool.remount(PATIENT)
    with open(pool / "dated", "w+b") as dated, open(pool / "database", "w+b", buffering=0) as database:
        database.write(b"row")
        pool.sync()
        with hanging([member]) as start:
            # The commit reserve has to grow for that, on every member.
            flood = start(lambda: [os.utime(name, follow_symlinks=False) for name in names])

            def a_change_of_time_waits():
                change = start(os.utime, dated.fileno(), (1, 1))
                linger(2)
                return not change.done()

            wait_until(a_change_of_time_waits)
            assert start(os.fstat, database.fileno()).result(DEADLINE).st_size == 3
            assert not flood.done()
    assert (pool / "dated").stat().st_mtime == 1


def test_a_page_that_is_read_from_disk_holds_up_nobody_else(lab):
    views, members = zip(*(through_bindfs(lab, lab.directory()) for _ in range(3)), strict=True)
    pool = lab.pool(views)
    (pool / "cold").mkdir()
    for n in range(100):
        (pool / f"cold/{n}").touch()
        os.setxattr(pool / f"cold/{n}", "user.long", noise(30_000, n))
    (pool / "hot").mkdir()
    (pool / "hot/note").write_bytes(b"hot")
    pool.remount(PATIENT)

    def look_at_hot_files():
        return os.listdir(pool / "hot"), read_afresh(pool / "hot/note")

    assert look_at_hot_files() == (["note"], b"hot")
    with hanging(members) as start:
        cold = start(lambda: [os.getxattr(pool / f"cold/{n}", "user.long") for n in range(100)])
        wait_until(requests_waiting)
        linger(1)
        assert start(look_at_hot_files).result(DEADLINE) == (["note"], b"hot")
        assert not cold.done()
    assert cold.result() == [noise(30_000, n) for n in range(100)]


@pytest.mark.parametrize(("copies", "row_bytes", "most_seconds"), [(1, 1, 1.5), (8, MIB, 4)])
def test_a_commit_behind_copies_waits_for_about_a_second_of_the_disks_work(lab, copies, row_bytes, most_seconds):
    member_bytes_per_second = 5 * MIB
    directories = [lab.directory() for _ in range(5)]
    pool = lab.pool([through_bindfs(lab, path, f"--write-rate={member_bytes_per_second}")[0] for path in directories])

    def written_bytes():
        return sum(path.stat().st_size for path in (directories[0] / "data").iterdir())

    def copied_bytes():
        return sum(path.stat().st_size for path in pool.at.glob("copy*"))

    with contextlib.closing(sqlite3.connect(pool / "db", isolation_level=None)) as database:
        database.execute("pragma journal_mode=wal")
        database.execute("pragma wal_autocheckpoint=0")
        database.execute("create table t(x)")
        words = ["dd", "if=/dev/zero", "bs=1M", "count=2000", "status=none"]
        writers = [lab.spawn(*words, f"of={pool.at}/copy{n}") for n in range(copies)]
        waited_for = []
        for _ in range(5):
            size = copied_bytes()
            wait_until(lambda size=size: copied_bytes() > size + 8 * MIB)
            before = written_bytes()
            database.execute("insert into t values (randomblob(?))", [row_bytes])
            waited_for.append(written_bytes() - before)
        for writer in writers:
            assert writer.poll() is None
            writer.kill()
    assert statistics.median(waited_for) < most_seconds * member_bytes_per_second, waited_for


def test_reads_go_around_a_slow_member_and_status_names_it(lab):
    pool = lab.pool()
    data = noise(120 * MIB)
    put(pool / "film", data)
    pool.unmount()
    view, member = through_bindfs(lab, pool.members[0], "--read-rate=1M", "-o", "direct_io")
    pool.mount(members=[view, *pool.members[1:]])
    before = bytes_read(member)
    assert read_afresh(pool / "film") == data
    # Its share is a third of the file.
    assert bytes_read(member) - before < len(data) // 6

    wait_until(lambda: "member_slow" in pool.events(), pool.describe)
    status = pool.status(code=0)
    slow, *others = status["members"]
    assert slow["slow"] and "slow" in slow["problem"] and str(view) in status["action"]
    assert all(not other["slow"] and 0 < other["latency_seconds"] < slow["latency_seconds"] for other in others)
    metrics = pool.command("status", "--prometheus").stdout.splitlines()
    assert [line.split()[-1] for line in metrics if line.startswith("xcodefs_member_slow")] == list("10000")
    assert sum(line.startswith("xcodefs_member_latency_seconds") for line in metrics) == 5
    # The first release could not read such an event.
    pool.remount()
    assert "member_slow" not in pool.events()


def test_a_slow_member_is_waited_for_if_the_others_cannot_stand_in_and_is_cleared_when_it_recovers(lab):
    disks = lab.devices.enter_context(Spindles([200] * 5))
    pool = lab.pool([lab.directory(path / "member") for path in disks.paths])
    data = noise(24 * MIB)
    put(pool / "film", data)
    pool.remount()
    chance = random.Random(0)

    def reads_until_slow_is(expected):
        with open(os.open(pool / "film", os.O_RDONLY | os.O_DIRECT), "rb", buffering=0) as file:
            for offset in (chance.randrange(len(data) - 4096) for _ in range(20)):
                assert os.pread(file.fileno(), 4096, offset) == data[offset : offset + 4096]
        for n in range(5):
            for column in pool.columns(n):
                run("dd", f"if={column}", "iflag=nocache", "count=0")
        return pool.status()["members"][0]["slow"] == expected

    disks.slow(0, 0.1)
    wait_until(lambda: reads_until_slow_is(True), pool.describe)
    pool.lose(1, 2)
    assert read_afresh(pool / "film") == data
    disks.slow(0, 0)
    pool.plug(1, 2)
    wait_until(lambda: read_afresh(pool / "film") == data and reads_until_slow_is(False), pool.describe)


def test_a_read_waits_for_slow_members_rather_than_for_one_that_hangs(lab):
    pool = lab.pool([lab.directory() for _ in range(7)])
    data = noise(24 * MIB)
    put(pool / "film", data)
    pool.unmount()
    view, member = through_bindfs(lab, pool.members[0], "-o", "direct_io")
    slow = [through_bindfs(lab, path, "--read-rate=100k", "-o", "direct_io")[0] for path in pool.members[1:3]]
    pool.mount(PATIENT, members=[view, *slow, *pool.members[3:]])
    chance = random.Random(0)

    def read_at_random(count):
        with open(os.open(pool / "film", os.O_RDONLY | os.O_DIRECT), "rb", buffering=0) as file:
            for offset in (chance.randrange(len(data) - 4096) for _ in range(count)):
                assert os.pread(file.fileno(), 4096, offset) == data[offset : offset + 4096]
        return True

    wait_until(lambda: read_at_random(10) and all(one["slow"] for one in pool.status()["members"][1:3]), pool.describe)
    with hanging([member]) as start:
        start(read_at_random, 30).result(DEADLINE)


def test_a_download_is_put_in_order_by_itself_under_readers(lab):
    pool = lab.pool()
    piece = 256 << 10
    data = noise(160 * piece)
    with open(pool / "download", "wb", buffering=0) as file:
        for n in random.Random(0).sample(range(160), 160):
            os.pwrite(file.fileno(), data[n * piece : (n + 1) * piece], n * piece)
            os.fsync(file.fileno())
    run("cp", "--reflink=auto", pool / "download", pool / "copy")
    is_moved = threading.Event()

    def keep_reading():
        while not is_moved.wait(0.5):
            assert read_afresh(pool / "download") == data

    with ThreadPoolExecutor() as executor:
        reader = executor.submit(keep_reading)
        try:
            wait_until(lambda: pool.status()["moved_bytes"] > 0.9 * len(data), pause=0.5)
        finally:
            is_moved.set()
    reader.result()
    wait_until(lambda: pool.status()["used_bytes"] < 1.3 * len(data))
    pool.remount()
    assert read_afresh(pool / "download") == read_afresh(pool / "copy") == data
