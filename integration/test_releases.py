"""Pools that released versions wrote. They must open, whole, for ever: add to fixtures/, and never change it."""

import json
from pathlib import Path

import pytest
from rig import Pool, describe_with_snapshots, run, xcodefs

FIXTURES = Path(__file__).parent / "fixtures"


def test_there_is_a_pool_for_each_code():
    assert len(list(FIXTURES.glob("format-1/*.tar.xz"))) == 10


@pytest.mark.parametrize("archive", sorted(FIXTURES.glob("*/*.tar.xz")), ids=lambda path: path.name)
def test_a_released_pool_opens_whole_and_degraded(lab, archive):
    run("tar", "-xf", archive, "-C", lab.path)
    expected = json.loads((lab.path / "expected.json").read_text())
    pool = Pool(lab, sorted(lab.path.glob("member*")), lab.directory("pool"))
    pool.key_file = next(lab.path.glob("key"), None)
    tolerance = json.loads(xcodefs("check", "--json", *pool.key_words(), *pool.members).stdout)["losses_tolerated"]
    for options, members in [("ro", pool.members[tolerance:]), ("ro", pool.members[:-tolerance]), ("rw", pool.members)]:
        pool.mount(options, members)
        assert describe_with_snapshots(pool.at) == expected
        pool.unmount()
    pool.mount()
    pool.check_without([0, 1], pool.fill("new", large_mib=2))
    assert archive.parent.name != "format-1" or pool.status()["features"] == []


def test_a_released_pool_is_found_by_its_name_and_has_its_spare(lab):
    run("tar", "-xf", FIXTURES / "chattr/flags-name-and-spare.tar.xz", "-C", lab.path)
    (lab.path / "member00/meta/commit").rename(lab.path / "commit")
    (found,) = json.loads(xcodefs("list", "--json", lab.path / "member00").stdout)["pools"]
    assert found["name"] == "fixture" and found["problem"]
    assert len(json.loads(xcodefs("status", "--json", *lab.path.glob("member0[1-3]"), code=3).stdout)["spares"]) == 1


@pytest.mark.parametrize("archive", ["snapshots/snapshots.tar.xz", "chattr/flags-name-and-spare.tar.xz"])
def test_released_streams_are_received(lab, pool, archive):
    run("tar", "-xf", FIXTURES / archive, "-C", lab.path)
    expected = json.loads((lab.path / "expected.json").read_text())
    for name in ("one", "three"):
        pool.command("receive", input=(lab.path / f"{name}.stream").read_bytes())
    sent = (".snapshots/one/", ".snapshots/three/")
    found = {path: what for path, what in describe_with_snapshots(pool.at).items() if path.startswith(sent)}
    assert found and found == {path: what for path, what in expected.items() if path.startswith(sent)}
