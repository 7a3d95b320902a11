"""Starting the jobs that wait, following those that run, and trying again after a failure that is not the job's."""

from __future__ import annotations

import logging
import threading
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from tiledinterp.jobs.delivery import is_store
from tiledinterp.service import fairness
from tiledinterp.service.children import ENDED, Child, Message
from tiledinterp.service.drivers import Drivers
from tiledinterp.service.job_table import ACTIVE, STATUSES, JobRecord, JobTable, timestamp
from tiledinterp.service.site import Site

_FRUITLESS_TRIES = 4  # in a row that store no tile, after which a job fails
_PAUSE, _LONGEST_PAUSE = 1.0, 30.0  # seconds before another try
_LOG_EVERY = 5.0  # seconds between two lines about progress
_FITTED, _FILLED = 5, 95  # per cent
_log = logging.getLogger("tiledinterp.service")


@dataclass
class _Run:
    """One try at a job. Its `job` has the latest progress, which is not written to the table."""

    job: JobRecord
    driver: Child
    tiles: tuple[int, int] | None = None
    """The number of tiles that were stored when it began, and the number by now."""
    is_interrupted: bool = False
    """Whether the service has stopped it, so that its end says nothing about the job."""
    logged: float = 0.0

    def interrupt(self) -> None:
        self.is_interrupted = True
        self.driver.interrupt()


class Dispatcher:
    """Keeps the workers busy with the jobs of a `table`. A thread of its own starts them, and another follows each."""

    def __init__(self, site: Site, table: JobTable, drivers: Drivers) -> None:
        self._site, self._table, self._drivers = site, table, drivers
        self._changed = threading.Condition()
        self._runs: dict[str, _Run] = {}
        self._reasons: dict[str, str] = {}
        self._served: dict[str, float] = {}
        self._not_before: dict[str, float] = {}
        self._fruitless: Counter[str] = Counter()
        self._is_closed = False
        self._own_cluster: Child | None = None
        self._cluster: Message | None = site.cluster if site.cluster.get("scheduler") else None
        (site.records / "logs").mkdir(exist_ok=True)
        for job in table.active():
            if job.status == "running":
                self._put_back(job, "The service was stopped. The job will go on where it was.")
        threading.Thread(target=self._dispatch, daemon=True).start()
        if self._cluster is None:
            threading.Thread(target=self._keep_own_cluster, daemon=True).start()

    def wake(self) -> None:
        """Look at the table now, since it has a new job."""
        with self._changed:
            self._changed.notify_all()

    def current(self, job: JobRecord) -> JobRecord:
        """Return a row of the table with the progress and the message of this moment."""
        if job.status == "running" and (run := self._runs.get(job.id)):
            return replace(job, progress=run.job.progress, message=run.job.message)
        if job.status == "accepted" and not job.message:
            return replace(job, message=self._reasons.get(job.id, "Waiting to start."))
        return job

    def dismiss(self, job: JobRecord, user: str) -> None:
        """Cancel a job. Whatever it has stored stays, so that the same job can resume."""
        with self._changed:
            message = f"Cancelled by {user}." if job.status in ACTIVE else f"Dismissed by {user}. The output stays."
            ending = {
                "message": message,
                "finished": job.finished or timestamp(),
                "progress": self.current(job).progress,
            }
            self._table.change(job.id, among=STATUSES[:-1], status="dismissed", **ending)
            if run := self._runs.get(job.id):
                run.interrupt()
            self._changed.notify_all()
        self.note(job, message)
        if run is None:
            self._release_if_empty(job.output)

    def log_of(self, job: JobRecord) -> Path:
        return self._site.records / "logs" / f"{job.id}.log"

    def note(self, job: JobRecord, text: str) -> None:
        """Add a line to a job's log."""
        try:
            with self.log_of(job).open("a", encoding="utf-8", errors="replace") as file:
                print(timestamp(), text, file=file)
        except OSError as error:
            _log.error(f"The log of job {job.id} cannot be written: {error}")

    def close(self) -> None:
        """Stop all work. The jobs go on when the service is started again."""
        with self._changed:
            self._is_closed = True
            for run in self._runs.values():
                run.interrupt()
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._runs, timeout=1.5)
        if self._own_cluster is not None:
            self._own_cluster.end()

    def _keep_own_cluster(self) -> None:
        setup = {"cluster": self._site.cluster, "records": str(self._site.records)}
        while not self._is_closed:
            self._own_cluster = host = Child("tiledinterp.service.own_cluster", self._site.root, setup)
            while (address := host.receive()) is not ENDED:
                with self._changed:
                    self._cluster = address
                    self._changed.notify_all()
            with self._changed:
                self._cluster = None
                for run in self._runs.values():  # they would wait for the old scheduler to come back
                    run.is_interrupted = True
                    run.driver.end()
                if not self._changed.wait_for(lambda: self._is_closed, _PAUSE):
                    _log.warning("The scheduler has ended, and is started again.")

    def _dispatch(self) -> None:
        with self._changed:
            while not self._is_closed:
                try:
                    self._start_what_may()
                except Exception:  # as on a full disk, which may be cleared
                    _log.exception("Jobs cannot be started now.")
                self._changed.wait(_PAUSE)

    def _start_what_may(self) -> None:
        waiting = [job for job in self._table.active() if job.id not in self._runs]
        running = [run.job for run in self._runs.values()]
        resting = {job.output for job in waiting if self._not_before.get(job.id, 0) > time.monotonic()}
        ready = [job for job in waiting if job.output not in resting] if self._cluster else []
        while job := fairness.next_job(ready, running, self._served, self._site.limits):
            ready.remove(job)
            waiting.remove(job)
            running.append(job)
            self._start(job)
        for name, share in fairness.shares(running).items():
            self._runs[name].driver.send({"share": share})
        self._reasons = fairness.reasons_to_wait(waiting, running)
        if self._cluster is None:
            self._reasons = dict.fromkeys(self._reasons, "Waiting for the workers to start.")

    def _start(self, job: JobRecord) -> None:
        message = "Reading the input."
        self._table.change(job.id, status="running", message=message, started=job.started or timestamp())
        self._served[job.user] = time.monotonic()
        self._runs[job.id] = run = _Run(replace(job, message=message), self._drivers.take())
        threading.Thread(target=self._follow, args=(run, self._cluster), daemon=True).start()

    def _follow(self, run: _Run, cluster: Message) -> None:
        job, answer = run.job, ENDED
        try:
            answer = self._await_answer(run, cluster)
        except Exception as error:  # the output's storage may not answer
            answer = {"outcome": "broken", "message": f"{error}."}
        with self._changed:
            self._drivers.give_back(run.driver, None if run.is_interrupted else answer)
            try:
                self._settle(run, answer)
            finally:  # a job that is still active in the table is then tried again
                del self._runs[job.id]
                self._changed.notify_all()
        self._release_if_empty(job.output)

    def _release_if_empty(self, output: str) -> None:
        """Take back a name under which nothing was stored, so that it gives no right to what others put there."""
        with suppress(OSError):
            if not self._site.holds(output, or_begun=True):
                self._table.release(output)

    def _await_answer(self, run: _Run, cluster: Message) -> Message:
        job, is_repeated = run.job, run.job.started is not None
        self.note(job, "Started again." if is_repeated else "Started.")
        if not is_repeated and not self._site.holds(job.output):
            self._table.change(job.id, may_replace=True)
        request = {"action": "run", "settings": job.settings, "output": job.output, "cluster": cluster}
        run.driver.send(request | {"is_repeated": is_repeated, "may_replace": job.may_replace})
        while (message := run.driver.receive()) is not ENDED and message is not None:
            if "outcome" in message:
                return message
            self._hear(run, message)
        return {"outcome": "broken", "message": "The job's process was killed, perhaps for lack of memory."}

    def _hear(self, run: _Run, message: Message) -> None:
        if "log" in message:
            text, progress = message["log"], run.job.progress
        else:
            done, total = message["done"], message["total"]
            run.tiles = run.tiles[0] if run.tiles else done, done
            text = f"{done:,} of {total:,} tiles are done." if done > run.tiles[0] else "Fitting."
            text = "Writing the file." if done == total and not is_store(run.job.output) else text
            progress = _FITTED + (_FILLED - _FITTED) * done // total
        run.job = replace(run.job, message=text, progress=max(progress, run.job.progress))
        if time.monotonic() - run.logged > _LOG_EVERY or text.startswith("Waiting"):
            run.logged = time.monotonic()
            self.note(run.job, text)

    def _settle(self, run: _Run, answer: Message) -> None:
        job, outcome = run.job, answer["outcome"]
        if outcome == "done":
            summary = answer["summary"]
            self._end(
                job, answer, status="successful", progress=100, summary=summary, message=f"Made {summary['grid']}."
            )
            return
        if run.is_interrupted:
            self._put_back(job, "The run was interrupted. The job will go on where it was.")
            return
        has_stored = run.tiles is not None and run.tiles[1] > run.tiles[0]
        self._fruitless[job.id] = 0 if has_stored else self._fruitless[job.id] + (outcome != "no scheduler")
        if outcome in ("refused", "forbidden") or self._fruitless[job.id] >= _FRUITLESS_TRIES:
            self._end(job, answer, status="failed", progress=job.progress, message=answer["message"])
            return
        self._not_before[job.id] = time.monotonic() + min(_PAUSE * 3 ** self._fruitless[job.id] / 3, _LONGEST_PAUSE)
        cause = "The scheduler does not answer." if outcome == "no scheduler" else answer["message"]
        self._put_back(job, f"The job will be tried again. {cause}")

    def _end(self, job: JobRecord, answer: Message, **changes: object) -> None:
        for text in (*(f"note: {notice}" for notice in answer.get("notices", ())), str(changes["message"])):
            self.note(job, text)
        self._table.change(job.id, among=ACTIVE, finished=timestamp(), **changes)
        self._fruitless.pop(job.id, None)
        self._not_before.pop(job.id, None)
        _log.info(f"Job {job.id} of {job.user} has ended as {changes['status']}.")

    def _put_back(self, job: JobRecord, message: str) -> None:
        self._table.change(job.id, status="accepted", message=message, progress=job.progress)
        if (now := self._table.get(job.id)) and now.status in ACTIVE:
            self.note(job, message)
