"""Many threads and a model on a real mount, under unplugs, every job and `kill -9`.

A round starts one job, and strikes twice: members go for a moment, or the daemon is killed. Then all members are back,
and the job must finish, the pool be healthy, and every byte be as the model has it, even with two members unplugged.
All the while, snapshots are taken, restored and deleted.

`make soak` raises CHECKER_ROUNDS. SEED chooses other operations and other faults.
"""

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
from model import Clock, Violation
from outages import Outages
from rig import BINARY, CODECS, xcodefs
from snapshotter import Snapshotter
from workload import Workload

JOBS = ["add", "replace", "replace a dead member", "remove", "rebalance", "scrub"]
# A kill makes a job begin again, which would hide what an unplug has done to it. So each job has rounds without one.
STRIKES = [("unplug_too_many", "unplug_a_few"), ("kill", "unplug_any")]
ROUNDS = int(os.environ.get("CHECKER_ROUNDS", len(JOBS) * len(STRIKES)))
SEED = int(os.environ.get("SEED", "0"))
TOLERANCE = 2
# With two removed before any is added, five are left, and those can still be written without two.
MEMBERS = 7
# A slow machine must not count as a fault.
OPTIONS = "io_timeout=600"


class Job:
    """A command, and the members that it takes out of the pool and brings in."""

    def __init__(self, checker, verb, old=None, new=None):
        self.verb = verb
        self.old = old
        self.new = new
        self.words = [verb, checker.pool.at, *filter(None, [old, new])]
        self.checker = checker
        self.start = None
        self.process = None

    def ensure_started(self):
        if not self.process:
            self.checker.say(" ".join(map(str, self.words)))
            self.start = self.checker.clock.tick()
            self.process = self.checker.lab.spawn(BINARY, *self.words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)

    def has_exited(self):
        return self.process.poll() is not None

    def is_at_work(self):
        if self.verb == "replace":
            return any((self.new / "data").glob("*"))
        return bool(self.checker.pool.status()["activities"])

    def was_accepted(self, status):
        """A scrub or a rebalance leaves no mark on the members, and is simply asked for again."""
        staying = {Path(member["path"]) for member in status["members"] if not member["leaving"]}
        return self.new in staying if self.new else self.old is not None and self.old not in staying

    def has_succeeded(self):
        """A failure needs a reason."""
        outages = self.checker.outages
        output = self.process.communicate()[0].decode()
        code = self.process.returncode
        out = outages.were_out(self.start)
        reasons = {
            0: True,
            1: outages.has_crashed(self.start)
            or outages.was_past_tolerance(self.start)
            or (self.new or self.old) in out
            or (out and "It carries on by itself" in output),
            3: self.verb == "scrub" and out,
            4: self.verb == "scrub" and outages.was_past_tolerance(self.start),
        }
        if not reasons.get(code):
            raise Violation(f"{self.verb} ended with {code} for no reason: {output}")
        return code == 0


class Checker:
    def __init__(self, lab, threads=8, archive_mib=64, **codecs):
        self.lab = lab
        self.random = random.Random(SEED)
        self.clock = Clock()
        self.outages = Outages(self.clock, TOLERANCE)
        self.pool = lab.pool(MEMBERS, options=OPTIONS, **codecs)
        self.load = Workload(
            self.pool.at, self.clock, self.outages, threads=threads, archive_mib=archive_mib, seed=SEED
        )
        self.snapshotter = Snapshotter(BINARY, self.load, self.outages)
        self.job = None
        self.counts = Counter()

    def say(self, what):
        """pytest shows it after a failure, between the daemon's own lines."""
        os.write(2, f"checker: {what}\n".encode())

    def start(self):
        self.load.start()
        self.snapshotter.start()

    def stop(self):
        self.load.stop()
        self.snapshotter.stop()

    def play_round(self, kind, strikes):
        self.start()
        self.load.go_on(200)
        job = self.job = self.prepare_job(kind)
        # Otherwise the command is given in the middle of the first strike.
        if self.random.random() < 0.75:
            job.ensure_started()
            self.load.wait_until("the job", lambda: job.has_exited() or job.is_at_work())
        for strike in strikes:
            getattr(self, strike)()
            self.counts[strike] += 1
            # Otherwise the next strike meets members that are still catching up.
            if self.random.random() < 0.7:
                self.await_members()
                self.load.go_on(50)
        self.await_members()
        self.load.go_on(200)
        self.stop()
        self.finish_job()
        self.verify_without_two()

    def prepare_job(self, kind):
        verb = kind.split()[0]
        old = self.random.choice(self.pool.members) if verb in ("replace", "remove") else None
        new = self.lab.directory() if verb in ("replace", "add") else None
        if old and new:
            self.outages.pair(old, new)
        if "dead" in kind:
            self.unplug([old])
            self.pool.members.remove(old)
        if new:
            self.pool.members.append(new)
        return Job(self, verb, old, new)

    def finish_job(self):
        job = self.job
        is_old_dead = job.old and job.old not in self.pool.members
        self.load.wait_until(f"{job.verb} to exit", job.has_exited)
        if not job.has_succeeded() and not job.was_accepted(self.pool.status()):
            # A second scrub must not be what clears a false alarm.
            if not is_old_dead:
                self.await_health()
            self.say(f"{job.verb} again")
            xcodefs(*job.words)
        status = self.await_health()
        if is_old_dead:
            shutil.rmtree(f"{job.old}.away")
        elif job.old:
            self.pool.members.remove(job.old)
            shutil.rmtree(job.old)
        self.outages.come_back(*self.outages.out)
        self.outages.unpair()
        assert {Path(member["path"]) for member in status["members"]} == set(self.pool.members)

    def verify_without_two(self):
        members = self.random.sample(self.pool.members, TOLERANCE)
        self.unplug(members)
        self.load.wait_until("the loss to be noticed", lambda: self.pool.states().count("missing") == TOLERANCE)
        self.load.verify()
        self.snapshotter.verify()
        if self.random.random() < 0.3:
            self.snapshotter.restore_everything()
        self.plug(members)
        self.await_members()

    def unplug(self, members):
        self.outages.go_out(*members)
        for member in members:
            self.say(f"unplug {member.name}")
            self.pool.unplug(self.pool.members.index(member))

    def plug(self, members):
        """One by one, in any order."""
        for member in self.random.sample(members, len(members)):
            self.say(f"plug {member.name}")
            self.pool.plug(self.pool.members.index(member))
            time.sleep(self.random.choice([0, 0, 0.1]))

    def unplug_for_a_moment(self, least, most):
        """The daemon may notice it in its own I/O, in its watch on the paths, or not at all."""
        # A job that loses its target just stops. One that keeps it has to decide what to write there.
        spared = self.random.choice([self.job.new, self.job.new, None])
        candidates = [member for member in self.pool.members if member != spared]
        members = self.random.sample(candidates, self.random.randint(least, min(most, len(candidates))))
        self.unplug(members)
        self.job.ensure_started()
        time.sleep(self.random.choice([0.02, 0.3, 1]))
        self.load.go_on(self.random.choice([0, 100]))
        self.plug(members)

    def unplug_a_few(self):
        self.unplug_for_a_moment(1, TOLERANCE)

    def unplug_too_many(self):
        self.unplug_for_a_moment(TOLERANCE + 1, len(self.pool.members))

    def unplug_any(self):
        self.unplug_for_a_moment(1, len(self.pool.members))

    def kill(self):
        """Members may go before it or after it, and they return only after the next mount."""
        steady = [member for member in self.pool.members if member not in (self.job.old, self.job.new)]
        away = self.random.sample(steady, self.random.choice([0, 1, 2, 2, len(steady) - 1]))
        early = self.random.randint(0, len(away))
        self.unplug(away[:early])
        self.job.ensure_started()
        self.load.go_on(self.random.randrange(50))
        self.say("kill")
        self.outages.crash()
        self.pool.kill()
        self.stop()
        self.load.wait_until(f"{self.job.verb} to exit", self.job.has_exited)
        self.unplug(away[early:])
        self.pool.mount(OPTIONS)
        self.outages.restart()
        if self.outages.was_past_tolerance():
            self.plug(away)
            away = []
            self.await_members()
        self.snapshotter.verify()
        self.load.recover()
        self.start()
        self.load.go_on(50)
        self.plug(away)

    def await_members(self):
        """A replacement is not called online before its rebuild ends, and so stays out until then."""

        def are_there():
            status = self.pool.status()
            states.clear()
            states.update({Path(member["path"]): member["state"] for member in status["members"]})
            late = {(m, states[m]) for m in self.pool.members if states.get(m, "online") != "online"}
            return not status["read_only"] and late <= {(self.job.new, "rebuilding")}

        states = {}
        # The first answer can be older than the daemon's notice of a short absence.
        self.load.wait_until("the members to rejoin", lambda: are_there() and are_there())
        self.outages.come_back(*(member for member, state in states.items() if state == "online"))

    def await_health(self):
        def has_settled():
            status.update(self.pool.status())
            if stuck := [activity for activity in status["activities"] if activity["is_stuck"]]:
                raise Violation(f"all members are back, and a job is stuck: {stuck}")
            return not status["activities"] and status["state"] != "degraded"

        status = {}
        self.load.wait_until("the jobs to end and the protection to return", has_settled)
        if status["state"] != "healthy":
            raise Violation(f"all members are back, and the pool is damaged: {status['meaning']}")
        assert status["losses_tolerated"] == TOLERANCE and not status["read_only"]
        # No byte of a member was ever touched, so every report of harm is a false alarm or the daemon's own work.
        assert not [event["message"] for event in status["events"] if event["event"] == "data_lost"]
        assert not [member for member in status["members"] if member["errors"]["checksum"]]
        if scrub := status["last_scrub"]:
            assert (scrub["corrupt"], scrub["unrepairable"]) == (0, 0)
        return status

    def verify_at_rest(self):
        """Each member is left out once, with another, so none can be standing in for what a second one lacks."""
        self.pool.unmount()
        report = json.loads(xcodefs("check", "--json", *self.pool.key_words(), *self.pool.members).stdout)
        assert (report["problems"], report["corrupt"], report["unrepairable"]) == ([], 0, 0)
        members = self.pool.members
        for n in range(0, len(members), TOLERANCE):
            self.pool.mount(f"ro,{OPTIONS}", (members[n:] + members[:n])[TOLERANCE:])
            self.load.verify()
            self.pool.unmount()


@pytest.mark.parametrize(("rounds", "codecs"), [(ROUNDS, {}), (ROUNDS // 2, CODECS)], ids=["plain", "codecs"])
def test_every_error_has_a_reason_and_nothing_is_lost_under_unplugs_jobs_and_kills(lab, rounds, codecs):
    checker = Checker(lab, **codecs)
    deck = list(itertools.product(JOBS, STRIKES))
    decks = (checker.random.sample(deck, len(deck)) for _ in itertools.count())
    with checker.load, checker.snapshotter:
        for kind, strikes in itertools.islice(itertools.chain.from_iterable(decks), rounds):
            checker.play_round(kind, strikes)
        checker.verify_at_rest()
    print(f"{rounds} rounds, {dict(checker.counts)}, {dict(checker.load.counts())}, {dict(checker.snapshotter.counts)}")
    assert checker.snapshotter.counts["compared"] > 0


def test_an_error_with_no_reason_on_record_is_caught(lab):
    checker = Checker(lab, threads=2, archive_mib=4)
    with checker.load, pytest.raises(Violation, match="for no reason"):
        checker.load.start()
        checker.pool.unplug(0, 1, 2)
        checker.load.wait_until("an error", lambda: False)


def test_a_byte_that_the_model_does_not_know_is_caught(lab):
    checker = Checker(lab, threads=2, archive_mib=4)
    with checker.load:
        checker.load.start()
        checker.load.go_on(100)
        checker.load.stop()
        checker.load.verify()
        with next(checker.pool.at.glob("thread*/*/*")).open("ab") as file:
            file.write(b"\0")
        with pytest.raises(Violation, match="and the model differ"):
            checker.load.verify()
