"""The modelled disks themselves, since the power cuts and the benchmarks prove nothing if these are wrong."""

import mmap
import os
from pathlib import Path

import pytest
from disks import FILESYSTEMS, SPINNING, Disks, Spindles
from rig import MIB, mounts_under, noise, put, wait_until

SECTOR = 4096


def open_directly(device):
    return open(device, "r+b", buffering=0, opener=lambda path, flags: os.open(path, flags | os.O_DIRECT))


def aligned(data):
    buffer = mmap.mmap(-1, len(data))
    buffer.write(data)
    return buffer


def test_a_cut_keeps_what_was_flushed_and_drops_or_tears_the_rest_by_its_seed():
    def survivors(seed):
        with open_directly(disks.devices[0]) as device:
            device.write(aligned(b"o" * 64 * SECTOR))
            os.fsync(device.fileno())
            for n in range(16):
                os.pwrite(device.fileno(), aligned(b"n" * 4 * SECTOR), n * 4 * SECTOR)
            disks.restart(seed)
            with pytest.raises(OSError, match="Input/output"):
                device.write(aligned(bytes(SECTOR)))
        with disks.devices[0].open("rb") as device:
            sectors = [device.read(SECTOR) for _ in range(64)]
        assert set(sectors) <= {b"o" * SECTOR, b"n" * SECTOR}
        return [sectors[n : n + 4].count(b"n" * SECTOR) for n in range(0, 64, 4)]

    with Spindles([1], None, volatile=True) as disks:
        fates = [survivors(seed) for seed in range(10)]
        assert {count for fate in fates for count in fate} == {0, 1, 2, 3, 4}
        assert [survivors(seed) for seed in range(3)] == fates[:3]


def test_a_scattered_read_costs_a_seek_and_a_sequential_one_does_not():
    with Spindles([1024], None, costs=SPINNING) as disks, open_directly(disks.devices[0]) as device:
        for step, seeks in ((SECTOR, 1), (50 * MIB, 10)):
            (before,) = disks.counters()
            for n in range(10):
                os.preadv(device.fileno(), [aligned(bytes(SECTOR))], MIB + n * step)
            work = disks.counters()[0] - before
            assert (work.reads, work.read_bytes, work.seeks) == (10, 10 * SECTOR, seeks)
            assert work.busy_seconds == pytest.approx(seeks * 0.008 + 10 * SECTOR / 180e6, rel=1e-3)


@pytest.mark.parametrize("filesystem", FILESYSTEMS)
def test_a_filesystem_outlives_a_failing_disk_and_a_cut(filesystem):
    data = noise(MIB)
    with Spindles([320, 320], filesystem, volatile=True) as disks:
        put(disks.paths[0] / "kept", data)
        disks.fail(0)
        with pytest.raises(OSError):
            put(disks.paths[0] / "refused", data)
        put(disks.paths[1] / "kept", data)
        disks.fail(0, False)
        disks.remount(0)
        disks.cut_after(flushes=0)
        with pytest.raises(OSError):
            put(disks.paths[1] / "refused", data)
        assert not disks.is_on()
        disks.restart()
        assert [(path / "kept").read_bytes() for path in disks.paths] == [data, data]


@pytest.mark.parametrize("kind", [Disks, Spindles])
def test_nothing_is_left_behind_by_a_failure_with_a_file_open(kind):
    def attachments():
        """The kernel counts on at each change of a device, so its next user is not mistaken for this one."""
        return {Path("/sys/block", device.name, "diskseq").read_text() for device in devices}

    with pytest.raises(ZeroDivisionError), kind([32, 64]) as disks:
        held = (disks.paths[0] / "held").open("wb")
        devices = disks.devices
        own = attachments()
        raise ZeroDivisionError
    held.close()
    top = disks.paths[0].parent
    assert len(own) == 2 and not mounts_under(top) and not top.exists()
    wait_until(lambda: own.isdisjoint(attachments()))
