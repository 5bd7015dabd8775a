"""Power cuts under the real binary, on real filesystems, on disks that lose what was not flushed.

`make soak` raises CUTS. SEED chooses other operations and other moments.
"""

import contextlib
import itertools
import json
import os
import random
import shutil
import subprocess
import time
from collections import Counter
from pathlib import Path

import pytest
from disks import Costs, Spindles
from model import Clock, Violation
from rig import BINARY, CODECS, run, xcodefs
from workload import Workload

CUTS = int(os.environ.get("CUTS", "5"))
SEED = int(os.environ.get("SEED", "0"))
MEMBERS = 5
# Enough that the members' flushes end at different moments, so that a cut can fall between them.
COSTS = Costs(seek_ms=0.5, mb_per_s=500)
OPTIONS = "io_timeout=600"
# In this order they need one spare disk, and end with as many members as they began with.
CHANGES = ["add", "remove", "replace", "replace a dead one", "remove --force", "add"]


class Machine:
    """A pool on disks that share one power supply, and a workload on it."""

    def __init__(self, lab, disks, **codecs):
        self.lab = lab
        self.disks = disks
        self.random = random.Random(f"{SEED} {disks.filesystem}")
        self.counts = Counter()
        self.directories = [path / "member" for path in disks.paths]
        for directory in self.directories:
            directory.mkdir()
        run("sync", *disks.paths)
        self.pool = lab.pool(self.directories[:MEMBERS], options=OPTIONS, **codecs)
        self.load = Workload(self.pool.at, Clock(), self, threads=4, archive_mib=8, seed=SEED)

    def has_crashed(self):
        return not self.disks.is_on()

    def was_past_tolerance(self, since):
        return False

    def work_until_cut(self):
        """Half of the cuts fall in a flush, when most is at stake, and the others anywhere."""
        self.load.start()
        self.load.go_on(self.random.randrange(50, 500))
        job = self.random.choice([None, "scrub", "rebalance"])
        command = job and self.lab.spawn(BINARY, job, self.pool.at, stdout=subprocess.DEVNULL)
        if self.random.random() < 0.5:
            self.disks.cut_after(self.random.randrange(80))
            self.load.wait_until("the cut", self.has_crashed)
        else:
            self.load.go_on(self.random.randrange(100))
            self.disks.cut()
        # The daemon outlives the disks for a moment, and whatever it still acknowledges counts too.
        time.sleep(self.random.choice([0, 0.1]))
        self.pool.kill()
        self.load.stop()
        if command:
            command.wait()

    def boot(self, drops_all=False):
        self.counts["cuts"] += 1
        self.counts["writes dropped or torn"] += self.disks.restart(self.random.getrandbits(64), drops_all)

    def cut_during_recovery(self):
        self.disks.cut_after(self.random.randrange(40))
        daemon = self.lab.spawn(
            BINARY, "mount", "-f", "-o", self.pool.with_key(OPTIONS), *self.pool.members, self.pool.at
        )
        self.load.wait_until("the mount", lambda: self.has_crashed() or self.pool.is_served())
        self.disks.cut()
        daemon.kill()
        daemon.wait()

    def verify_without_two(self):
        """Read-only, so that the recovery that follows still finds what the cut left.

        A cut among the commit records can leave the newest on one or two members. `check` then promises fewer losses,
        but nothing acknowledged may depend on those members, so every pair is tried.
        """
        choices = list(itertools.combinations(self.pool.members, MEMBERS - 2))
        if self.check()["losses_tolerated"] == 2:
            choices = [self.random.choice(choices)]
        for members in choices:
            self.pool.mount(f"ro,{OPTIONS}", members)
            self.load.verify_after_crash()
            self.pool.unmount()
            self.counts["pairs left out"] += 1

    def recover(self):
        """One time in three, two members turn up only after the others have settled what survived."""
        late = self.random.sample(range(MEMBERS), self.random.choice([0, 0, 2]))
        self.pool.unplug(*late)
        self.pool.mount(OPTIONS)
        self.load.recover()
        self.pool.plug(*late)
        # Or else the next cut could undo the renames that plugged them in.
        run("sync", *self.disks.paths)
        self.load.wait_until("a healthy pool", lambda: self.pool.status()["state"] == "healthy")

    def plan(self, change):
        """Returns the words of a command, and the members that it leads to."""
        members = self.pool.members
        old = self.random.choice(members)
        others = [member for member in members if member != old]
        if change.startswith("remove"):
            return [*change.split(), old], others
        new = next(directory for directory in self.directories if directory not in members)
        if change == "add":
            return ["add", new], [*members, new]
        if change == "replace a dead one":
            old.rename(old.with_name(f"dead {self.counts['cuts']}"))
            run("sync", old.parent)
        return ["replace", old, new], [*others, new]

    def command_until_cut(self, words):
        """Half of the commands run on an idle pool, where every flush that the cut can fall in is their own."""
        self.load.start()
        self.load.go_on(self.random.randrange(20, 100))
        if self.random.random() < 0.5:
            self.load.stop()
        self.disks.cut_after(self.random.randrange(self.random.choice([30, 80, 200])))
        command = self.pool.start(*words)
        self.load.wait_until("the cut", lambda: self.has_crashed() or command.poll() is not None)
        self.counts["commands cut short"] += self.has_crashed()
        self.disks.cut()
        self.pool.kill()
        self.load.stop()
        command.wait()

    def verify_without(self, losses):
        """A directory that was joining or leaving is named too, as it would be by a pattern."""
        labelled = [directory for directory in self.directories if (directory / "label").exists()]
        self.pool.mount(f"ro,{OPTIONS}", self.random.sample(labelled, len(labelled) - losses))
        self.load.verify_after_crash()
        self.pool.unmount()

    def finish(self, words, members):
        """The owner cannot know how far the command got, and gives it again. It is refused if it had finished."""

        def is_finished():
            status = self.pool.status()
            paths = {Path(member["path"]) for member in status["members"]}
            return (status["state"], status["activities"], paths) == ("healthy", [], set(members))

        self.pool.mount(OPTIONS, self.directories)
        self.load.recover()
        self.pool.command(*words, code=None)
        self.load.wait_until(f"the end of {words}", is_finished)
        self.pool.members = members
        self.pool.unmount()
        assert self.check()["state"] == "healthy"
        for spare in set(self.directories) - set(members):
            shutil.rmtree(spare, ignore_errors=True)
            spare.mkdir()
        run("sync", "--file-system", *self.disks.paths)
        self.pool.mount(OPTIONS)

    def check(self):
        done = xcodefs("check", "--json", *self.pool.key_words(), *self.pool.members, code=None)
        assert done.returncode in (0, 3), done
        report = json.loads(done.stdout)
        assert (report["problems"], report["corrupt"], report["unrepairable"]) == ([], 0, 0), report["members"]
        assert [member["state"] for member in report["members"]] == ["online"] * len(self.pool.members)
        return report


@contextlib.contextmanager
def machine_on(lab, filesystem, spares=0, **codecs):
    with Spindles([1024] * (MEMBERS + spares), filesystem, costs=COSTS, volatile=True) as disks:
        machine = Machine(lab, disks, **codecs)
        try:
            with machine.load:
                yield machine
        finally:
            machine.pool.kill()


@pytest.mark.parametrize(
    ("filesystem", "codecs"), [("ext4", {}), ("xfs", {}), ("ext4", CODECS)], ids=["ext4", "xfs", "codecs"]
)
def test_what_was_acknowledged_outlives_power_cuts_and_the_loss_of_two_members(lab, filesystem, codecs):
    with machine_on(lab, filesystem, **codecs) as machine:
        for cut in range(CUTS):
            machine.work_until_cut()
            machine.boot()
            if cut % 3 == 1:
                machine.cut_during_recovery()
                machine.boot()
            machine.verify_without_two()
            machine.recover()
        machine.pool.unmount()
        assert machine.check()["state"] == "healthy"
        print(dict(machine.counts + machine.load.counts()))


def test_a_change_of_members_that_the_power_cuts_short_loses_nothing_and_can_be_finished(lab):
    with machine_on(lab, "ext4", spares=1) as machine:
        for change in itertools.islice(itertools.cycle(CHANGES), max(CUTS, len(CHANGES))):
            words, members = machine.plan(change)
            machine.command_until_cut(words)
            machine.boot()
            machine.verify_without(1 if change == "replace a dead one" else 2)
            machine.finish(words, members)
        print(dict(machine.counts + machine.load.counts()))


def test_disks_that_ignore_flushes_are_caught(lab):
    with machine_on(lab, "ext4") as machine:
        machine.disks.ignore_flushes()
        machine.load.start()
        machine.load.go_on(100)
        machine.load.stop()
        machine.load.sync()
        machine.disks.cut()
        machine.pool.kill()
        machine.boot(drops_all=True)
        with pytest.raises(Violation, match="in none of the .* states that it has had"):
            machine.recover()
