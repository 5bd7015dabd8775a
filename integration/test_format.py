"""docs/format.md is enough: a reader written from it alone gets everything back from the released pools."""

import ast
import hashlib
import json
import os
import stat
from pathlib import Path

import pytest
from reader import Reader, Unreadable
from rig import run

FIXTURES = Path(__file__).parent / "fixtures"


def described(entry):
    """The entry as `rig.snapshot` has it."""
    kinds = {stat.S_IFREG: hashlib.sha256(entry.contents).hexdigest(), stat.S_IFLNK: os.fsdecode(entry.contents)}
    what = kinds.get(stat.S_IFMT(entry.mode), entry.rdev)
    links = None if stat.S_ISDIR(entry.mode) else entry.links
    xattrs = {os.fsdecode(name): value for name, value in entry.xattrs.items()}
    flags = [(), ("i",), ("a",), ("ia",)][entry.flags]
    return what, entry.mode, entry.uid, entry.gid, entry.mtime_ns, links, xattrs, *flags


@pytest.mark.parametrize("archive", sorted(FIXTURES.glob("*/*.tar.xz")), ids=lambda path: path.name)
def test_the_page_is_enough_to_read_a_pool_whole_and_degraded(tmp_path, archive):
    run("tar", "-xf", archive, "-C", tmp_path)
    listed = json.loads((tmp_path / "expected.json").read_text())
    expected = {path: ast.literal_eval(what) for path, what in listed.items()}
    members = sorted(tmp_path.glob("member*"))
    key = (tmp_path / "key").read_bytes() if archive.parent.name == "encryption" else None
    for given in (members, members[3 if archive.parent.name == "xicode" else 2 :]):
        reader = Reader(given, key=key)
        found = {str(path): described(entry) for path, entry in reader.walk() if path != Path()}
        for name in reader.snapshots():
            reader.show(name)
            top = Path(".snapshots", os.fsdecode(name))
            found |= {str(top / path): described(entry) for path, entry in reader.walk() if path != Path()}
        assert found == expected, f"with {len(given)} of {len(members)} members"


@pytest.mark.parametrize(
    ("archive", "key", "refusal"),
    [
        ("encryption/encrypted", None, "needs a key"),
        ("encryption/encrypted", b"another", "is wrong"),
        ("format-1/mirror", b"any", "not encrypted"),
    ],
)
def test_the_reader_refuses_a_key_that_does_not_fit(tmp_path, archive, key, refusal):
    run("tar", "-xf", FIXTURES / f"{archive}.tar.xz", "-C", tmp_path)
    with pytest.raises(Unreadable, match=refusal):
        Reader(tmp_path.glob("member*"), key=key)
