"""Runs the docs' commands. A page's `console` blocks are one shell session, with /mnt, /pool and tank its own."""

import os
import re
import shlex

import pytest
from rig import BINARY, ROOT, run

ALL_PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
PAGES = [path for path in ALL_PAGES if "```console" in path.read_text()]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_commands_work(lab, page):
    blocks = re.findall(r"```console\n(.*?)```", page.read_text(), re.DOTALL)
    commands = [line[2:] for block in blocks for line in block.splitlines() if line.startswith("$ ")]
    for n in range(1, 10):
        lab.directory(f"mnt/disk{n}", size_mib=400)
    lab.directory("pool")
    if not any(re.search(r"xcodefs mount .* /pool\b", command) for command in commands):
        commands[:0] = [
            "xcodefs create --name tank /mnt/disk[1-5]",
            "xcodefs mount pool=tank /pool",
            f"head -c 20M {BINARY} > /pool/xcodefs",
        ]
    environment = {**os.environ, "PATH": f"{BINARY.parent}:{os.environ['PATH']}"}
    for command in commands:
        stated = re.search(r"# exits with (\d)", command)
        command = re.sub(r"(?<=[ '=:])/(mnt|pool)\b", lambda path: shlex.quote(str(lab.path)) + path[0], command)
        command = re.sub(r"\btank\b", lab.name, command)
        run("sh", "-c", command, code=int(stated[1]) if stated else 0, env=environment, cwd=lab.path)


def test_every_link_leads_somewhere():
    for page in ALL_PAGES:
        for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


def test_every_source_path_exists():
    paths = {path for page in ALL_PAGES for path in re.findall(r"\bsrc/[\w/]+(?:\.rs)?", page.read_text())}
    assert paths and [path for path in paths if not (ROOT / path).exists()] == []
