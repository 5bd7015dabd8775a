"""The model's verdicts, on histories that are small enough to judge by eye."""

import itertools
from pathlib import Path

from model import Clock, File, History, Violation, judge_crash
from outages import Outages


def tree(version):
    return {"file": File(b"%d" % version)}


def survivors(histories):
    """The pairs of versions that the model accepts after a crash."""
    accepted = set()
    for versions in itertools.product(range(4), repeat=2):
        try:
            judge_crash(histories, [tree(version) for version in versions])
        except Violation:
            continue
        accepted.add(versions)
    return accepted


def test_a_crash_may_cut_the_operations_of_all_threads_only_at_one_point_after_the_last_sync():
    clock = Clock()
    first, second = histories = [History(name, clock, tree(0)) for name in ("first", "second")]
    first.record("write", clock.tick(), tree(1))
    second.record("write", clock.tick(), tree(1))
    first.record("write", clock.tick(), tree(2))
    assert survivors(histories) == {(0, 0), (1, 0), (1, 1), (2, 1)}
    clock.acknowledge(clock.tick())
    assert survivors(histories) == {(2, 1)}


def test_operations_that_overlap_each_other_or_a_sync_may_survive_in_any_order():
    clock = Clock()
    first, second = histories = [History(name, clock, tree(0)) for name in ("first", "second")]
    starts = [clock.tick(), clock.tick()]
    clock.acknowledge(clock.tick())
    first.record("write", starts[0], tree(1))
    second.record("write", starts[1], tree(1), is_answered=False)
    assert survivors(histories) == {(0, 0), (0, 1), (1, 0), (1, 1)}
    clock.acknowledge(clock.tick())
    assert survivors(histories) == {(1, 0), (1, 1)}


def test_only_an_operation_that_overlaps_a_third_loss_is_excused():
    clock = Clock()
    outages = Outages(clock, tolerance=2)
    old, new, second, third = map(Path, "abcd")
    outages.pair(old, new)
    before = clock.tick()
    outages.go_out(old, new, second)
    assert not outages.was_past_tolerance(before)
    outages.go_out(third)
    during = clock.tick()
    outages.come_back(second)
    assert outages.was_past_tolerance(before) and outages.was_past_tolerance(during)
    assert not outages.was_past_tolerance(clock.tick())
