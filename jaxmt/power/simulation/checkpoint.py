"""Keeps a study's progress in a folder, and makes sure that the folder is still that study's."""

import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from jaxmt._host.atomic import create_once, users_path
from jaxmt._host.runtime import warn
from jaxmt._host.text import first_line, listing
from jaxmt.power.simulation import records, stored_sums
from jaxmt.power.simulation.closures import outside_values
from jaxmt.power.simulation.duplicates import are_the_same_values
from jaxmt.power.simulation.engine import first_outcomes, set_up
from jaxmt.power.simulation.measures import Outcomes
from jaxmt.power.simulation.pieces import FIRST_REPLICATES, Piece, joined, replicates_in
from jaxmt.power.simulation.run import Run
from jaxmt.power.simulation.scenario import Scenario
from jaxmt.power.simulation.summary import Summary, summaries_of

_SECONDS_BETWEEN_WRITES = 3.0

Record = dict[str, Any]


def refuse_shared_names(scenarios: Sequence[Scenario]) -> None:
    """Refuse scenarios that a checkpoint could not tell apart, since it stores them by their values."""
    known: dict[str, Scenario] = {}
    for scenario in scenarios:
        first = known.setdefault(records.key_of(scenario.values, "", 0), scenario)
        if first is not scenario and not are_the_same_values(first.values, scenario.values):
            names = [name for name, value in first.values.items() if value is not scenario.values[name]]
            raise ValueError(
                f"a checkpoint cannot tell the values of {listing(names)} apart, since they are no plain data; sweep "
                "over names or numbers, and look the objects up in the function that makes the model"
            )


def _read_by_host_rules(run: Run) -> dict[str, str]:
    """Digests of the plain values that rules on the host close over, by how a message names them."""
    return {
        f"the value of {name!r}, which the rule {method.name!r} in place {place} reads,": digest
        for place, method in enumerate(run.methods)
        if method.rule is not None and method.runs_on_the_host
        for name, digest in outside_values(method.rule.function).items()
    }


class Checkpoint:
    """The stored progress of a study.

    Each scenario has files of its own, so processes that work on different ones need no lock.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        seed: np.ndarray,
        se: float | None,
        most_reps: int,
        rebuild: Callable[[dict[str, object]], Run],
    ) -> None:
        """Open the folder. `rebuild` gives the scenario that the present study has at some values."""
        self.folder, self.seed, self.se, self.most_reps, self.rebuild = users_path(folder), seed, se, most_reps, rebuild
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {self.folder} is a file")
        self.folder.mkdir(parents=True, exist_ok=True)
        self.files, self.writes = records.listed(self.folder), jax.process_index() == 0
        self.began, self.written_at, self.count = time.time_ns(), time.monotonic(), 0
        self.headers: dict[Run, Record] = {}
        self.read_at_first: dict[Run, dict[str, str]] = {}
        self.unsaved: dict[Run, int] = {}  # and the replicates that each is on its way to
        self.finished: set[Run] = set()  # those whose last record is on the disk already
        self.witness: Record | None = None  # a stored scenario that is yet to be replayed
        self.is_claimed = self.has_replayed = self.has_warned = False

    def _refuse(self, changed: str) -> ValueError:
        return ValueError(
            f"the checkpoint in {self.folder} belongs to another study: {changed} has changed. Nothing was mixed or "
            "deleted; undo the change, or give another folder"
        )

    def _rebuilt(self, record: Record) -> Run | None:
        """The scenario at a record's values; None if those are no plain data."""
        if any(
            isinstance(value, records.Described)
            for value in jax.tree.leaves(record["values"], lambda value: isinstance(value, records.Described))
        ):
            return None
        try:
            return set_up(self.rebuild(record["values"]), record["sampler"], record["strata"])
        except ValueError as error:
            raise self._refuse(f"the model, which no longer fits a stored scenario ({first_line(error)}),") from None

    def _replay(self, record: Record, run: Run) -> None:
        stored = Outcomes(**record["first"])
        now = first_outcomes(run, stored.rejections.shape[-1], self.seed)
        if not np.array_equal(now.effects, stored.effects):  # type: ignore[arg-type]
            raise self._refuse("the model, whose first replicates now have another truth,")
        for place, method in enumerate(run.methods):
            if not all(
                np.array_equal(ours[place], theirs[place]) for ours, theirs in zip(now[:2], stored[:2], strict=True)
            ):
                raise self._refuse(f"the model or {method.name!r}, which now decides the first replicates otherwise,")
        for name, values in now.metrics.items():
            if not np.allclose(values, stored.metrics[name], 1e-4, 1e-7, equal_nan=True):
                raise self._refuse(f"the metric {name!r}, which now has other values on the first replicates,")
        self.has_replayed = True

    def _verify(self, record: Record, run: Run, header: Record) -> None:
        """Check that a record belongs to this study.

        The replay decides where digests cannot: after an upgrade, or where an int has become a float.
        """
        is_current = record["version"] == records.FORMAT.version and record["versions"] == header["versions"]
        are_comparable = is_current and all(
            type(value) is type(header["values"][name])
            for name, value in record["values"].items()
            if type(value) in (int, float)
        )
        for part in ("facts", "programs") if are_comparable else ("facts",):
            for name, digest in header[part].items():
                if record[part].get(name) != digest:
                    raise self._refuse(name)
        stored = record.get("reads", {})
        for name, digest in _read_by_host_rules(run).items() if stored else ():
            if stored.get(name, digest) != digest:
                raise self._refuse(name)
        if not are_comparable and record["first"] is not None:
            self._replay(record, run)

    def _header(self, run: Run) -> Record:
        return {
            "versions": records.versions(),
            "values": run.scenario.values,
            "sampler": run.sampler,
            "strata": run.strata,
            "facts": records.facts_of(run, self.seed),
            "programs": records.programs_of(run),
            "first": None,
        }

    def _check_against(self, record: Record, own: Record) -> None:
        """Check the study against a stored scenario.

        Any stored scenario shows whether the study is the same, even one that this call does not ask for.
        """
        run = self._rebuilt(record)
        if run is not None:
            self._verify(record, run, self._header(run))
        for name in ("the seed", "the list of methods", "the list of metrics", "a metric's shape", "the plan of looks"):
            if record["facts"].get(name) != own["facts"][name]:
                raise self._refuse(name)

    def _claim(self, own: Record) -> None:
        """Mark the folder as this study's.

        The first process to come leaves its first scenario, against which all others check themselves.
        """
        path = self.folder / records.CLAIM
        stored = (records.read(paths[0], quietly=True) for paths in self.files.values())
        if (record := next(filter(None, stored), None)) is not None:
            self._check_against(record, own)
            self.witness = record
        if not path.exists() and self.writes:
            create_once(path, records.FORMAT.encoded(records.encoded(own)))
        if (claim := records.read(path)) is not None:
            self._check_against(claim, own)
        elif self.writes:
            records.FORMAT.write(path, records.encoded(own))
        self.is_claimed = True

    def restore(self, run: Run) -> int:
        """Give a run its stored replicates. Returns how many it was on its way to."""
        self.headers[run] = header = self._header(run) | {"order": [self.began, self.count]}
        self.count += 1
        self.read_at_first[run] = _read_by_host_rules(run)
        if not self.is_claimed:
            self._claim(header)
        stored = list(filter(None, map(records.read, self.files.get(self._key(run), ()))))
        for record in stored:
            self._verify(record, run, header)
            header["order"], self.witness = record["order"], self.witness or record
        usable = [record for record in stored if record["state"]["reps"] <= self.most_reps]
        if not usable:
            return 0
        # A run that has ended at this very precision gives its result again, even if a finer one followed.
        record = max(usable, key=lambda each: (each["goal"] is None and each["se"] == self.se, each["state"]["reps"]))
        if self.se is None:
            record = max(usable, key=lambda each: each["state"]["reps"])
        stored_sums.restore(run, record)
        if record["goal"] is None:
            self.finished.add(run)
        return int(record["goal"] if record["se"] == self.se and record["goal"] else run.reps)

    def replay(self) -> None:
        """Recompute some stored replicates first.

        Digests miss what a host function reads, and what helpers have cached.
        """
        if not self.has_replayed and self.witness is not None:
            fresh = self._rebuilt(self.witness)
            if fresh is not None:
                self._replay(self.witness, fresh)
            self.has_replayed = True

    def _key(self, run: Run) -> str:
        return records.key_of(run.scenario.values, run.sampler, run.strata)

    def _write(self, run: Run, ending: object, goal: int | None, summary: Summary) -> bool:
        """Write a record, and return whether that worked. A failure must not end the study."""
        assert run.first is not None
        progress = {
            "se": self.se,
            "goal": goal,
            "first": run.first._asdict(),
            "state": stored_sums.state_of(run),
            # What the calls themselves change, such as a list of them, says nothing of the rule.
            "reads": dict(sorted(self.read_at_first[run].items() & _read_by_host_rules(run).items())),
        }
        record = self.headers[run] | progress | {"summary": summary._asdict()}
        try:
            if self.writes:
                path = self.folder / f"{self._key(run)}-{ending}.json"
                records.FORMAT.write(path, records.encoded(record), durably=False)
        except OSError as error:
            if not self.has_warned:
                warn(f"the checkpoint could not be written ({error}). The study goes on, but would resume from less")
            self.has_warned = True
            return False
        return self.writes

    def note(self, piece: Piece, start: int, goal: int) -> None:
        """Take note of new replicates, from the number `start`. Every few seconds, all that is new is written."""
        for run, outcomes in piece.by_run() if start < FIRST_REPLICATES else ():
            if start == 0 or (run.first is not None and run.first.rejections.shape[-1] == start):
                parts = [run.first, outcomes] if start and run.first else [outcomes]
                run.first = jax.tree.map(np.copy, replicates_in(joined(parts), 0, FIRST_REPLICATES))
        self.unsaved |= dict.fromkeys(piece.runs, goal)
        self.finished -= set(piece.runs)
        if time.monotonic() > self.written_at + _SECONDS_BETWEEN_WRITES:
            self.flush()

    def flush(self) -> None:
        summaries = summaries_of(list(self.unsaved), self.se is not None)
        for (run, goal), summary in zip(self.unsaved.items(), summaries, strict=True):
            self._write(run, "running", goal, summary)
        self.unsaved, self.written_at = {}, time.monotonic()

    def finish(self, run: Run, summary: Summary) -> None:
        if run not in self.finished:
            is_written = self._write(run, summary.reps, None, summary)
            running = self.folder / f"{self._key(run)}-running.json"
            if (
                is_written
                and running.exists()
                and ((record := records.read(running, quietly=True)) is None or record["state"]["reps"] <= summary.reps)
            ):
                with suppress(OSError):  # the record with more replicates prevails anyway
                    running.unlink()
        for known in (self.headers, self.unsaved, self.read_at_first):
            known.pop(run, None)
        self.finished.discard(run)
