"""The order in which jobs start, for any queue."""

from collections import Counter
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tiledinterp.service.fairness import next_job, shares
from tiledinterp.service.site import Limits

queues = st.lists(st.tuples(st.sampled_from("abcde"), st.integers(0, 3)), min_size=1, max_size=30)


def jobs_of(queue):
    return [
        SimpleNamespace(number=number, id=str(number), user=user, output=f"{user}/{output}.zarr")
        for number, (user, output) in enumerate(queue)
    ]


@given(queues, st.integers(1, 8), st.randoms())
def test_every_job_runs_within_the_limits_and_each_output_keeps_its_order(queue, most, random):
    waiting, running, served, started = jobs_of(queue), [], {}, []
    while waiting or running:
        while job := next_job(waiting, running, served, Limits(running=most)):
            waiting.remove(job)
            running.append(job)
            started.append(job)
            served[job.user] = len(started)
        assert 0 < len({job.output for job in running}) == len(running) <= most
        assert len(running) == most or {job.user for job in waiting} <= {job.user for job in running}
        for_each_user = Counter()
        for job in running:
            for_each_user[job.user] += shares(running)[job.id]
        assert list(for_each_user.values()) == pytest.approx([1 / len(for_each_user)] * len(for_each_user))
        running.remove(random.choice(running))
    assert sorted(started, key=lambda job: job.output) == sorted(jobs_of(queue), key=lambda job: job.output)


def test_users_alternate_whoever_submitted_first():
    waiting, served, order = jobs_of([*(("a", n) for n in range(4)), ("b", 0), ("b", 1), ("c", 0)]), {}, ""
    while job := next_job(waiting, [], served, Limits(running=1)):
        waiting.remove(job)
        order += job.user
        served[job.user] = len(order)
    assert order == "abcabaa"
