"""Who goes next, and what share of the workers each job gets."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

from tiledinterp.errors import counted
from tiledinterp.service.job_table import JobRecord
from tiledinterp.service.site import Limits


def next_job(
    waiting: Sequence[JobRecord], running: Sequence[JobRecord], served: Mapping[str, float], limits: Limits
) -> JobRecord | None:
    """Return the job to start, or None if all must wait. `served` has the time at which each user last got a start.

    It is the oldest free job of the user who has the fewest running, and then of the user who has waited longest.
    """
    counts, firsts = Counter(job.user for job in running), first_for_each_output(waiting, running)
    # The last places are kept for users who have nothing running, so that they need not wait for long jobs of others.
    most_each = limits.running_each if 2 * len(running) < limits.running else 1
    free = [job for job in waiting if firsts[job.output.casefold()] is job and counts[job.user] < most_each]
    if len(running) >= limits.running or not free:
        return None
    return min(free, key=lambda job: (counts[job.user], served.get(job.user, 0), job.number))


def first_for_each_output(waiting: Sequence[JobRecord], running: Sequence[JobRecord]) -> dict[str, JobRecord]:
    """Return the job whose turn it is at each output."""
    return {job.output.casefold(): job for job in reversed([*running, *waiting])}


def shares(running: Sequence[JobRecord]) -> dict[str, float]:
    """Divide the workers evenly among the users, and each user's part among that user's jobs."""
    counts = Counter(job.user for job in running)
    return {job.id: 1 / (len(counts) * counts[job.user]) for job in running}


def reasons_to_wait(waiting: Sequence[JobRecord], running: Sequence[JobRecord]) -> dict[str, str]:
    """Say why each job is waiting."""
    firsts, ahead, reasons = first_for_each_output(waiting, running), Counter(job.user for job in running), {}
    for job in waiting:
        if (first := firsts[job.output.casefold()]) is not job:
            reasons[job.id] = f"Waiting for job {first.id}, which writes the same output."
        elif ahead[job.user]:
            reasons[job.id] = f"Waiting behind {counted(ahead[job.user], 'job')} of your own."
        else:
            reasons[job.id] = f"Waiting for a turn, while others have {counted(len(running), 'job')} running."
        ahead[job.user] += 1
    return reasons
