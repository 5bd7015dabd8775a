"""How a key is given, and how keys are changed."""

import fcntl
import json
import os
import pty
import select
import shutil
import signal
import socket
import subprocess
import termios
import zlib
from pathlib import Path

import pytest
from rig import BINARY, DEADLINE, noise, put, snapshot, wait_until, xcodefs

PHRASE = "zwölf Boxkämpfer jagen Viktor"
KEY = PHRASE.encode()
NO_TERMINAL = {"stdin": subprocess.DEVNULL, "env": {"PATH": os.environ["PATH"]}}


def typing(lab, words, answers):
    """Runs xcodefs on a terminal, and gives an answer to each prompt. Returns its exit code and all that was shown."""
    outer, inner = pty.openpty()
    process = lab.spawn(
        BINARY, *words, stdin=inner, stdout=inner, stderr=inner, start_new_session=True,
        preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
    )  # fmt: skip
    shown = bytearray()

    def has_shown(prompts):
        while select.select([outer], [], [], 0)[0]:
            shown.extend(os.read(outer, 4096))
        return process.poll() is not None or shown.count(b": \r\n") == prompts - 1 and shown.endswith(b": ")

    for n, answer in enumerate(answers):
        wait_until(lambda n=n: has_shown(n + 1), shown.decode)
        os.write(outer, answer.encode())
    code = process.wait(DEADLINE)
    has_shown(0)
    assert termios.tcgetattr(outer)[3] & termios.ECHO
    os.close(outer)
    os.close(inner)
    return code, shown.decode()


def opens(lab, members, key):
    done = xcodefs("status", "--key-file", lab.key_file(key), *members, code=None)
    assert done.returncode in (0, 3, 4) or done.returncode == 1 and "wrong key" in done.stderr, done.stderr
    return done.returncode != 1


def slots(*words):
    return [key["slot"] for key in json.loads(xcodefs("key", "list", "--json", *words).stdout)["keys"]]


def test_a_typed_passphrase_is_the_same_as_one_in_a_file(lab):
    members = [lab.directory() for _ in range(3)]
    for answers, why in [([f"{PHRASE}\n", "another\n"], "differ"), (["\n"], "empty"), (["up\x1b[A\n"], "control")]:
        code, shown = typing(lab, ["create", "--encrypt", *members], answers)
        assert code == 1 and why in shown
    assert typing(lab, ["create", "--encrypt", *members], ["half\x03"])[0] == -signal.SIGINT
    assert "--key-file" in xcodefs("create", "--encrypt", *members, code=1, **NO_TERMINAL).stderr
    assert typing(lab, ["create", "--encrypt", *members[:2]], [])[0] == 2
    assert not any(members[0].iterdir())

    code, shown = typing(lab, ["create", "--encrypt", *members], [f"{PHRASE}\n"] * 2)
    assert code == 0 and "lost key cannot be recovered" in shown and "Viktor" not in shown
    same = [KEY, KEY + b"\n", KEY + b"\r\n", b"\xef\xbb\xbf" + KEY, PHRASE.replace("ö", "o\u0308").encode()]
    assert all(opens(lab, members, key) for key in same)
    assert not any(opens(lab, members, key) for key in (KEY + b" ", KEY + b"\nmore", KEY.upper()))

    at = lab.directory()
    assert typing(lab, ["mount", *members, at], ["no\n"] * 3)[0] == 1
    code, shown = typing(lab, ["mount", *members, at], ["no\n", f"{PHRASE}\n"])
    assert code == 0 and "try again" in shown and "Viktor" not in shown
    put(at / "file", b"typed")
    assert typing(lab, ["key", "add", at], ["a second passphrase\n"] * 2)[0] == 0
    assert typing(lab, ["key", "remove", at], [f"{PHRASE}\n"])[0] == 0
    xcodefs("unmount", at)
    assert typing(lab, ["check", *members], ["a second passphrase\n"])[0] == 0
    assert not opens(lab, members, KEY)


def test_a_binary_key_is_taken_whole_and_a_useless_file_is_named(lab):
    key = b"\0" + noise(30) + b"\r\n"
    pool = lab.pool(3, key=key)
    pool.unmount()
    assert not any(opens(lab, pool.members, part) for part in (key[:-1], key[:-2], key[1:], key + b"\n"))
    xcodefs("check", "--key-file", "/dev/stdin", *pool.members, input=key)
    useless = {lab.key_file(b"\n"): "empty", "/dev/zero": "larger", lab.path / "none": "No such", lab.path: "directory"}
    for path, why in useless.items():
        assert why in xcodefs("check", "--key-file", path, *pool.members, code=1).stderr


def test_a_wrong_key_or_none_changes_nothing(lab):
    pool = lab.pool(key=KEY)
    put(pool / "file", b"only in the log")
    pool.kill()
    before = [snapshot(member, attributes=True) for member in pool.members]
    wrong = lab.key_file(b"something else entirely")
    commands = [["check"], ["status"], ["extract", "--to", lab.path / "out"], ["key", "remove"]]
    for words in [*commands, ["key", "add", "--new-key-file", wrong]]:
        assert "wrong key" in xcodefs(*words, "--key-file", wrong, *pool.members, code=1).stderr
        assert "--key-file" in xcodefs(*words, *pool.members, code=1, **NO_TERMINAL).stderr
    assert "wrong key" in xcodefs("mount", "-o", f"key_file={wrong}", *pool.members, pool.at, code=1).stderr
    assert "wrong key" in xcodefs("mount", "--key-file", wrong, *pool.members, pool.at, code=1).stderr
    assert "key_file=" in xcodefs("mount", *pool.members, pool.at, code=1, **NO_TERMINAL).stderr
    assert [snapshot(member, attributes=True) for member in pool.members] == before

    for member in pool.members:
        (member / "meta/keys").write_bytes(noise(8192))
    assert "intact copy" in xcodefs("check", *pool.key_words(), *pool.members, code=1).stderr


def test_a_unit_asks_through_systemd(lab):
    """This is the agent. The mount has a /run/systemd of its own, so that no other one hears of the question."""
    pool = lab.pool(3, key=KEY)
    put(pool / "file", b"at boot")
    pool.unmount()
    questions = lab.directory()
    script = (
        'mount -t tmpfs tmpfs /run; mkdir -p /run/systemd/ask-password; mount --bind "$0" /run/systemd/ask-password'
    )
    script += '; "$@"; cat "$MOUNTPOINT/file"; "$1" unmount "$MOUNTPOINT"'
    environment = {**NO_TERMINAL["env"], "INVOCATION_ID": "1", "MOUNTPOINT": str(pool.at)}
    unit = lab.spawn(
        "unshare", "-m", "sh", "-ec", script, questions, BINARY, "mount", *pool.members, pool.at,
        stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, env=environment, start_new_session=True,
    )  # fmt: skip
    answered = set()
    for answer in (b"wrong", KEY):
        (question,) = wait_until(lambda: set(questions.glob("ask.*")) - answered)
        answered.add(question)
        fields = dict(line.split("=", 1) for line in question.read_text().splitlines() if "=" in line)
        assert "xcodefs pool" in fields["Message"]
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as agent:
            agent.sendto(b"+" + answer, str(questions / Path(fields["Socket"]).name))
    assert (unit.communicate(timeout=DEADLINE)[0], unit.returncode) == (b"at boot", 0)


@pytest.mark.parametrize("is_mounted", [True, False], ids=["mounted", "not mounted"])
def test_keys_change_without_rewriting_data_and_with_a_member_away(lab, is_mounted):
    pool = lab.pool(key=KEY)
    expected = pool.fill(large_mib=2)
    pool.remount()
    columns = [snapshot(member / "data") for member in pool.members]
    pool.lose(0)
    if not is_mounted:
        pool.unmount()
    target = [pool.at] if is_mounted else pool.members
    old, new = pool.key_file, lab.key_file(noise(32))

    assert "last key" in xcodefs("key", "remove", "--key-file", old, *target, code=1).stderr
    xcodefs("key", "add", "--key-file", new, "--new-key-file", new, *target, code=1)
    for _ in range(2):
        xcodefs("key", "add", "--key-file", old, "--new-key-file", new, *target)
    assert slots(*target) == [1, 2]
    assert "no slot 7" in xcodefs("key", "remove", "--key-file", new, "--slot", "7", *target, code=1).stderr
    assert str(pool.members[0]) in xcodefs("key", "remove", "--key-file", old, *target).stderr
    assert "last key" in xcodefs("key", "remove", "--key-file", new, "--slot", "2", *target, code=1).stderr
    if is_mounted:
        pool.kill()

    pool.plug(0)
    assert slots(*pool.members) == [2] and slots(pool.members[0]) == [1]
    assert not opens(lab, pool.members, KEY)
    pool.key_file = new
    pool.mount()
    pool.wait_for("healthy")
    pool.check(expected)
    pool.unmount()
    assert not opens(lab, pool.members[:1], KEY) and opens(lab, pool.members[:1], noise(32))
    assert [snapshot(member / "data") for member in pool.members] == columns


def test_the_slots_of_a_copy_of_the_pool_do_not_displace_its_own(lab):
    pool = lab.pool(3, key=KEY)
    pool.unmount()
    copy = [shutil.copytree(member, lab.directory() / "copy") for member in pool.members]
    own, *others = (noise(32, n) for n in range(3))
    for members, key in [(pool.members, own), *((copy, key) for key in others)]:
        xcodefs("key", "add", *pool.key_words(), "--new-key-file", lab.key_file(key), *members)
    shutil.copy(copy[0] / "meta/keys", pool.members[0] / "meta/keys")
    assert opens(lab, pool.members, own) and slots(*pool.members) == [1, 2]
    pool.mount()
    pool.unmount()
    assert opens(lab, pool.members[:1], own) and not any(opens(lab, pool.members, key) for key in others)


def test_a_key_from_after_the_metadata_joins_the_others_and_a_renumbered_one_does_not(lab):
    pool = lab.pool(3, key=KEY)
    pool.unmount()
    first = (pool.members[0] / "meta/keys").read_bytes()
    copy = [shutil.copytree(member, lab.directory() / "copy") for member in pool.members]
    own, *_, later = keys = [noise(32, n) for n in range(4)]
    for members, key in zip([pool.members, copy, copy, copy], keys, strict=True):
        xcodefs("key", "add", *pool.key_words(), "--new-key-file", lab.key_file(key), *members)
    xcodefs("key", "remove", *pool.key_words(), *pool.members)

    # The CRC, the pool's id, the cipher, the serial and the count come before the first slot's number.
    ring = first[4:23] + b"\x63" + first[24:4096]
    for member, contents in zip(
        pool.members, [first, *[2 * (zlib.crc32(ring).to_bytes(4, "little") + ring)] * 2], strict=True
    ):
        (member / "meta/keys").write_bytes(contents)
    assert slots(*pool.members) == [99]
    pool.mount()
    pool.unmount()
    assert slots(*pool.members) == [2] and not opens(lab, pool.members, KEY)

    shutil.copy(copy[0] / "meta/keys", pool.members[0] / "meta/keys")
    for key in (later, own):
        pool.key_file = lab.key_file(key)
        pool.mount()
        pool.unmount()
        assert slots(*pool.members) == [2, 4]


def test_a_forgotten_key_can_be_replaced_while_the_pool_is_mounted(lab):
    pool = lab.pool(3, key=KEY)
    pool.key_file = lab.key_file(b"one that is remembered")
    inside = shutil.copy(pool.key_file, pool.at)
    for source in ([pool.at], pool.members):
        assert "inside the pool" in xcodefs("key", "add", "--new-key-file", inside, *source, code=1).stderr
    xcodefs("key", "add", "--new-key-file", pool.key_file, pool.at, **NO_TERMINAL)
    xcodefs("key", "remove", "--slot", "1", pool.at, **NO_TERMINAL)
    pool.remount("ro")
    assert "-o ro" in xcodefs("key", "add", "--new-key-file", lab.key_file(KEY), pool.at, code=1).stderr
    assert slots(pool.at) == [2]
    assert "not encrypted" in xcodefs("key", "list", lab.pool(3).at, code=1).stderr
