"""A daemon that is killed while it waits for one of its own answers still ends, and leaves no program waiting."""

import contextlib
import os
import subprocess
from pathlib import Path

import pytest
from mapping import store_and_stay_mapped
from rig import BINARY, DEADLINE, MIB, linger, mounts_under, noise, put, run


@contextlib.contextmanager
def killed_after(lab, pool):
    """Kills the daemon at the end of the block. Should it hang, its connection is cut."""
    connections = lab.directory()
    run("mount", "-t", "fusectl", "none", connections)
    device = pool.at.stat().st_dev
    with open(connections / f"{os.major(device) << 20 | os.minor(device)}/abort", "wb", buffering=0) as abort:
        try:
            yield
            pool.daemon.kill()
            pool.daemon.wait(DEADLINE)
        finally:
            abort.write(b"1")


def test_while_it_drops_the_pages_of_a_refused_write(lab, pool):
    put(pool / "file", noise(4096))
    pool.remount()
    pool.lose(0, 1, 2)
    with killed_after(lab, pool):
        # A small write to a page that is not cached keeps it locked until the answer.
        lab.spawn("sh", "-c", "while :; do echo x | dd of=$0 conv=notrunc; done 2> /dev/null", pool / "file")
        linger(1.05)


@pytest.mark.parametrize("cause", ["umount", "SIGTERM"])
def test_while_it_collects_mapped_pages(lab, pool, cause):
    def bytes_taken():
        return int(Path(f"/proc/{pool.daemon.pid}/io").read_text().split()[1])

    put(pool / "file", bytes(8 * MIB))
    put(lab.path / "source", noise(8 * MIB))
    with store_and_stay_mapped(pool / "file", lab.path / "source"), killed_after(lab, pool):
        start = bytes_taken()
        if cause == "umount":
            lab.spawn("umount.xcodefs", pool.at, "-l", executable=BINARY, stderr=subprocess.DEVNULL)
        else:
            pool.daemon.terminate()
        linger(2, unless=lambda: bytes_taken() > start + MIB // 8, pause=0)


def test_while_it_unmounts_a_mount_that_waits_for_it(lab):
    pool = lab.pool(options="syncfs")
    with killed_after(lab, pool):
        (pool / "file").write_bytes(noise(40 * MIB))
        pool.daemon.terminate()
        linger(2, unless=lambda: not mounts_under(pool.at), pause=0)
