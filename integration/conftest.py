import ctypes
import os
import tempfile
from pathlib import Path

import pytest
from reference import OnExt4, OnPool
from rig import BINARY, ROOT, Lab, run

CLONE_NEWNS = 0x20000


def pytest_sessionstart():
    needs = {
        "root, to make small filesystems and to act as other users": os.geteuid() == 0,
        "/dev/fuse": Path("/dev/fuse").exists(),
        f"the binary at {BINARY}: run `make test`": BINARY.exists(),
    }
    for what, is_there in needs.items():
        if not is_there:
            pytest.exit(f"the integration tests need {what}", returncode=1)
    # A test that makes a mount namespace would otherwise copy, and so hold, the pools of the tests that run beside it.
    if ctypes.CDLL(None).unshare(CLONE_NEWNS):
        pytest.exit("the integration tests need a mount namespace of their own", returncode=1)
    run("mount", "--make-rprivate", "/")


@pytest.fixture
def lab():
    lab = Lab(Path(tempfile.mkdtemp(prefix="xcodefs-")).resolve())
    lab.path.chmod(0o755)
    try:
        yield lab
    finally:
        lab.close()


@pytest.fixture
def pool(lab):
    return lab.pool()


@pytest.fixture(params=[OnPool, OnExt4], ids=["pool", "ext4"])
def subject(request, lab):
    return request.param(lab)


@pytest.fixture
def installed(lab):
    run("make", "-C", ROOT, "install", f"BINARY={BINARY}", f"DESTDIR={lab.path / 'root'}", "PREFIX=/usr")
    return lab.path / "root"


@pytest.fixture
def degraded(lab):
    pool = lab.pool(7)
    pool.lose(1, 4)
    assert pool.status(code=3)["state"] == "degraded"
    return pool
