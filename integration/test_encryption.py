"""What the members of an encrypted pool show, what comes of tampering with them, and that every job still works."""

import json
import os
import random
import re
import resource
import shutil
import signal
import zlib
from pathlib import Path

import pytest
from rig import BINARY, CELL, KEEPS_THE_CRC, MIB, flip, noise, prose, put, run, snapshot, xcodefs

KEY = b"correct horse battery staple\n"
BLOCK = 4096
SIZE = 0x1A2B3C


@pytest.fixture
def pool(lab):
    return lab.pool(key=KEY)


def files_of(members):
    return [path for member in members for path in member.rglob("*") if path.is_file()]


def leave_traces(pool):
    """In stripes, inline, in freed pages, and in the log. Returns what must not show."""
    for stage in ("freed", "committed", "logged"):
        directory = pool / f"secret-directory-{stage}"
        directory.mkdir()
        put(directory / "secret-large", (b"secret-contents " * MIB)[:SIZE])
        put(directory / "secret-small", b"secret-inline")
        os.symlink("secret-target", directory / "secret-link")
        os.setxattr(directory, "user.secret-name", b"secret-value")
        if stage == "freed":
            pool.remount()
            shutil.rmtree(directory)
        elif stage == "committed":
            xcodefs("snapshot", "create", pool.at, "secret-snapshot")
            pool.lose(4)
            pool.plug(4)
            pool.wait_for("healthy")
            pool.remount()
    pool.sync()
    pool.kill()
    words = "directory-freed directory-logged large contents small inline target link name value snapshot".split()
    return [*(f"secret-{word}".encode() for word in words), bytes(pool.members[4]), b"is back", b"inodes"]


def test_nothing_shows_on_the_members_after_a_kill(lab):
    def found(pool):
        traces = leave_traces(pool)
        contents = [path.read_bytes() for path in files_of(pool.members)]
        return traces, [trace for trace in traces if any(trace in some for some in contents)]

    traces, in_plain = found(lab.pool())
    assert in_plain == traces, "the search would miss some"
    pool = lab.pool(key=KEY)
    assert found(pool)[1] == []

    # All that is not zeros looks random, block by block, so neither a size nor the end of a log entry can be read off.
    for path in files_of(pool.members):
        data = path.read_bytes()
        assert SIZE.to_bytes(8, "little") not in data and KEY.strip() not in data
        if path.name not in ("label", "keys"):
            blocks = {data[at : at + BLOCK] for at in range(0, len(data), BLOCK)} - {bytes(BLOCK)}
            assert all(len(zlib.compress(block, 1)) > BLOCK for block in blocks), path


def forge_stripe(pool, columns):
    """Changes the first data cell, and its parity on `columns`, so that the equations and every CRC hold."""
    for column in columns:
        row = {0: 0, 3: 3, 2: 4}[column]
        flip(pool.columns(column)[0], row * CELL + 100, KEEPS_THE_CRC)


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "encrypted"])
def test_a_forgery_with_matching_parity_is_not_served(lab, key):
    pool = lab.pool(key=key)
    data = noise(2 * MIB)
    put(pool / "file", data)
    pool.unmount()
    forge_stripe(pool, [0, 3, 2])
    pool.mount()
    if not key:
        assert pool.scrub()["corrupt"] == 0 and (pool / "file").read_bytes() != data, "it is no perfect forgery"
        return
    with pytest.raises(OSError, match="Input/output"):
        (pool / "file").read_bytes()
    assert pool.scrub(code=4)["damaged_files"] == ["file"]
    pool.lose(1)
    assert pool.scrub(code=4)["damaged_files"] == ["file"]


@pytest.mark.parametrize("columns", [[0], [0, 3], [0, 2], [3, 2]], ids=str)
def test_a_forgery_on_two_members_is_repaired(pool, columns):
    put(pool / "file", noise(2 * MIB))
    expected = snapshot(pool.at)
    pool.unmount()
    before = [pool.columns(n)[0].read_bytes() for n in range(5)]
    forge_stripe(pool, columns)
    pool.mount("ro")
    pool.check(expected)
    pool.remount()
    assert pool.scrub()["repaired"] == len(columns)
    assert [pool.columns(n)[0].read_bytes() for n in range(5)] == before


def change(data, _, rng):
    data = bytearray(data)
    for at in range(0, len(data) - BLOCK + 1, BLOCK):
        start = at + rng.randrange(BLOCK - 5)
        data[start : start + 5] = bytes(a ^ b for a, b in zip(data[start : start + 5], KEEPS_THE_CRC, strict=True))
    return data


def swap(data, _, __):
    return data[BLOCK:] + data[:BLOCK]


def replay(_, old, __):
    return old


@pytest.mark.parametrize("tamper", [change, swap, replay])
def test_tampered_pages_records_logs_and_cells_are_repaired_or_refused(lab, pool, tamper):
    def tamper_with(members, names):
        for path in (path for path in files_of(members) if re.fullmatch(names, path.name)):
            old = lab.path / "old" / path.relative_to(lab.path)
            path.write_bytes(tamper(path.read_bytes(), old.read_bytes() if old.exists() else b"", random.Random(1)))

    put(pool / "note", b"first")
    pool.fill("old", large_mib=2)
    for member in pool.members:
        shutil.copytree(member, lab.path / "old" / member.name)
    pool.fill("new", large_mib=2)
    pool.remount()
    put(pool / "note", b"only in the log")
    expected = snapshot(pool.at)
    pool.kill()

    shutil.copytree(lab.path, lab.path / "all", ignore=shutil.ignore_patterns("old", "all", pool.at.name))
    tamper_with(pool.members[:2], r"pages|sums|commit|log|keys|\w{8}-\w{8}")
    pool.mount()
    pool.check(expected)
    pool.scrub()
    assert pool.scrub()["corrupt"] == 0
    pool.check_without([3, 4], expected)

    # On all members, nothing is served in place of what was changed.
    everywhere = [lab.path / "all" / member.name for member in pool.members]
    old_pages = (lab.path / "old" / pool.members[0].name / "meta/pages").read_bytes()
    for path in (member / "meta/pages" for member in everywhere):
        path.write_bytes(tamper(path.read_bytes(), old_pages, random.Random(1)))
    xcodefs("extract", *pool.key_words(), "--to", lab.path / "out", *everywhere, code=1)


def test_a_plain_pool_in_its_place_is_refused(lab):
    plain = lab.pool(3)
    plain.unmount()
    for option in (f"key_file={lab.key_file(KEY)}", "encrypted"):
        assert "not encrypted" in xcodefs("mount", "-o", option, *plain.members, plain.at, code=1).stderr


def test_a_forged_name_does_not_lead_to_another_pool_with_the_same_key(lab):
    other = lab.pool([lab.member(50) for _ in range(3)], key=KEY, name=f"{lab.name}-other")
    pool_id = int(other.status()["pool"], 16).to_bytes(16, "little")
    other.unmount()
    name = bytes([9, len(lab.name)]) + lab.name.encode()
    for command in (["mount", "-o", f"key_file={other.key_file}"], ["check", *other.key_words()]):
        (other.members[0] / "meta/name").write_bytes(name + zlib.crc32(pool_id + name).to_bytes(4, "little"))
        at = [other.at] if command[0] == "mount" else []
        assert "is not called" in xcodefs(*command, f"pool={lab.name}", *at, code=1).stderr


def test_features_that_are_taken_out_of_the_labels_still_hold(lab):
    pool = lab.pool(3, key=KEY, create=["--compression", "zstd"])
    put(pool / "file", b"kept")
    run("chattr", "+i", pool / "file")
    features = pool.status()["features"]
    pool.unmount()
    for path in (path for path in files_of(pool.members) if path.name == "label"):
        label = bytearray(path.read_bytes()[:44])
        label[12] = 1 << 4
        path.write_bytes(label + zlib.crc32(label).to_bytes(4, "little"))
    pool.mount()
    status = pool.status()
    assert (status["features"], status["compression"]["setting"]) == (features, "zstd") and len(features) == 3
    with pytest.raises(PermissionError):
        open(pool / "file", "r+b").close()


def test_every_job_and_command_works_with_compression_too(lab):
    members = [lab.member(100) for _ in range(7)]
    pool = lab.pool(members[:5], key=KEY, create=["--compression", "zstd", "--cipher", "chacha20-poly1305"])
    put(pool / "text", prose(8 * MIB))
    pool.fill()
    xcodefs("snapshot", "create", pool.at, "one")
    before = snapshot(pool.at)
    put(pool / "text", prose(3 * MIB, 1))
    expected = snapshot(pool.at)
    status = pool.status(code=0)
    assert (status["encryption"], status["compression"]["ratio"] > 1.2) == ("chacha20-poly1305", True)

    pool.lose(1, 3)
    pool.check(expected)
    pool.plug(3)
    pool.command("replace", pool.members[1], members[5])
    pool.command("add", members[6])
    pool.command("rebalance", "--code", "xicode")
    pool.command("remove", pool.members[0])
    pool.members = members[2:]
    pool.remount()
    assert pool.scrub()["corrupt"] == 0
    pool.check_without([0, 1, 2], expected)
    pool.unmount()

    assert json.loads(xcodefs("check", "--json", *pool.key_words(), *pool.members).stdout)["problems"] == []
    xcodefs("status", *pool.key_words(), *pool.members)
    # The new members alone have the slots.
    xcodefs("extract", *pool.key_words(), "--snapshot", "one", "--to", lab.path / "out", *members[5:])
    assert snapshot(lab.path / "out") == before
    (listed,) = json.loads(xcodefs("list", "--json", *pool.members).stdout)["pools"]
    assert listed["encrypted"] and len(listed["paths"]) == 5


def test_send_encrypts_an_old_pool(lab, pool):
    old = lab.pool(3)
    old.fill()
    xcodefs("snapshot", "create", old.at, "move")
    run("sh", "-c", '"$0" send "$1" move | "$0" receive "$2"', BINARY, old.at, pool.at)
    pool.remount()
    assert snapshot(pool.at, attributes=True) == snapshot(old.at, attributes=True)


def memory_of(pid):
    """Each readable mapping, and whether a core dump would have it."""
    with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
        for mapping in re.findall(r"(?ms)^(\w+)-(\w+) rw.*?^VmFlags:(.*?)$", Path(f"/proc/{pid}/smaps").read_text()):
            start, end = int(mapping[0], 16), int(mapping[1], 16)
            yield os.pread(memory.fileno(), end - start, start), "dd" not in mapping[2].split()


def test_the_daemon_keeps_no_passphrase_and_dumps_no_core(lab, pool, capfd):
    pool.unmount()
    pool.mount(through=["env", "RUST_LOG=trace", "prlimit", "--core=unlimited"])
    other = b"another one, for the second slot"
    xcodefs("key", "add", "--new-key-file", lab.key_file(other), pool.at)
    pid = pool.daemon.pid
    pool.daemon.send_signal(signal.SIGSTOP)
    os.waitpid(pid, os.WUNTRACED)
    try:
        mappings = list(memory_of(pid))
    finally:
        pool.daemon.send_signal(signal.SIGCONT)
    assert any(bytes(pool.at) in data for data, _ in mappings), "the search would find nothing"
    assert not any(KEY.strip() in data or other in data for data, _ in mappings)
    assert not all(is_dumped for _, is_dumped in mappings)
    assert resource.prlimit(pid, resource.RLIMIT_CORE) == (0, 0)
    assert "horse" not in capfd.readouterr().err


def test_an_ordinary_user_can_have_one(lab):
    """The daemon cannot be dumped, which gives its /proc/self to root."""
    script = """
        user mkdir a b c d e pool
        user sh -c 'umask 77; echo the first passphrase > one; echo the second passphrase > two'
        user ./xcodefs create --name "$1" --encrypt --key-file one a b c d
        user ./xcodefs mount -o key_file=one "pool=$1" pool
        trap 'umount -l pool || true' EXIT
        user cp xcodefs pool/copy
        user ./xcodefs key add --new-key-file two pool
        user ./xcodefs replace pool a e
        user ./xcodefs scrub pool
        user ./xcodefs status pool
        user ./xcodefs unmount pool
        user ./xcodefs mount -o key_file=two e b pool
        user cmp xcodefs pool/copy
        user ./xcodefs unmount pool
    """
    lab.run_with_a_user(script)
