"""Planning and running an evaluation: the same episodes for every method."""

import hashlib
import math
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import stenv
from stenv.agents.comparison.journal import Journal
from stenv.agents.comparison.played import Played
from stenv.agents.comparison.results import Comparison
from stenv.agents.comparison.trial import Record, Trial, play
from stenv.agents.methods.custom import own_modules
from stenv.agents.methods.resolution import Method, MethodsLike, resolve_all
from stenv.agents.methods.situation import Options
from stenv.agents.runtime import cluster
from stenv.agents.runtime.progress import progress_bar
from stenv.agents.runtime.workers import run_locally, worker_count
from stenv.optimizers.inner import check_inner_solver
from stenv.optimizers.support.errors import InputError, unknown_name
from stenv.scenario import Scenario
from stenv.simulation.simulator import episode_key
from stenv.simulation.world import build_world

DEFAULT_SLOTS = 1000
DEFAULT_EPISODES = 30
SLOTS_PER_EPISODE = 10
"""Where slots are independent, intervals are tighter from many short episodes than a few long."""
MAX_SLOTS = 10_000_000


@dataclass(frozen=True)
class Design:
    """How many slots to play, which ones, and how to compare."""

    slots: int | None = None
    episodes: int | None = None
    seed: int = 0
    reference: str | None = None
    bound: bool = True
    best_of: int = 1
    options: Options = field(default_factory=Options)
    histories: bool = False  # whether to keep the cost after each iteration

    def __post_init__(self) -> None:
        check_inner_solver(self.options.inner_solver)
        for name, value, low in (("slots", self.slots, 1), ("episodes", self.episodes, 1)):
            if value is not None and not low <= value <= MAX_SLOTS:
                raise InputError(f"{name} is {value}; it must be from {low} to {MAX_SLOTS:,}.")
        for name, amount in (("seed", self.seed), ("time_limit", self.options.time_limit)):
            if not amount >= 0:
                raise InputError(f"{name} is {amount}; it must be 0 or more.")

    def lengths(self, scenario: Scenario) -> list[int]:
        """How many slots of each episode are played, from its start."""
        longest = scenario.episode_slots
        if self.slots and self.episodes:
            if not self.episodes <= self.slots <= self.episodes * longest:
                raise InputError(
                    f"{self.slots} slots do not make {self.episodes} episodes of 1 to {longest}; "
                    "give only one of the two."
                )
            return [len(part) for part in np.array_split(range(self.slots), self.episodes)]
        if scenario.coupled:
            each, slots = longest, self.slots or (self.episodes or DEFAULT_EPISODES) * longest
        else:
            each = min(longest, SLOTS_PER_EPISODE, math.ceil((self.slots or DEFAULT_SLOTS) / 20))
            slots = self.slots or (self.episodes * each if self.episodes else DEFAULT_SLOTS)
        return [min(each, slots - start) for start in range(0, slots, each)]


@dataclass(frozen=True)
class Execution:
    """Where the work runs."""

    workers: int | None = None
    scheduler: str | None = None
    progress: bool = False


class _Entry(NamedTuple):
    method: Method
    trials: dict[int | None, list[Trial]]  # by training seed


class Study:
    """Each point is a scenario with the methods to play on it."""

    def __init__(self, points: Sequence[tuple[Scenario, MethodsLike]], design: Design) -> None:
        self.design = design
        self._run = uuid.uuid4().hex
        self._points = [self._plan(scenario, methods) for scenario, methods in points]

    @property
    def trial_ids(self) -> set[str]:
        """A name for each piece of work, which stays the same from run to run."""
        return {trial.id for trial, _, _ in self._jobs()}

    def run(self, execution: Execution, journal: Journal) -> list[Comparison]:
        """Play what the journal does not hold yet; a comparison for each point."""
        worker_count(execution.workers, 1)
        records = journal.read()
        jobs = {job[0].id: job for job in self._jobs()}
        waiting = [job for name, job in jobs.items() if name not in records]
        total, done = len(jobs), len(jobs) - len(waiting)
        remark = f"(continuing after {done} of {total} finished parts)" if done else ""
        with progress_bar("Evaluating", total, execution.progress) as report:
            report(done, remark)
            for record in self._execute(waiting, execution):
                journal.add(record)
                records[record["id"]], done = record, done + 1
                report(done, remark)
        return [self._gather(*point, records) for point in self._points]

    def _plan(
        self, scenario: Scenario, given: MethodsLike
    ) -> tuple[Scenario, list[_Entry], _Entry | None]:
        design, size = self.design, (scenario.users, scenario.nodes, scenario.coupled)
        methods = resolve_all(given, size, design.best_of)
        names = [method.name for method in methods]
        if design.reference is not None and design.reference not in names:
            raise unknown_name("reference", design.reference, names)
        build_world(scenario)
        contents = b"".join(cluster.PackedScenario.of(scenario).files.values())
        world = hashlib.sha256(scenario.model_dump_json().encode() + contents).hexdigest()
        rng = np.random.default_rng(design.seed)
        episodes = [(episode_key(rng, "evaluation"), slots) for slots in design.lengths(scenario)]

        def entry(method: Method) -> _Entry:
            def trial(seed: int | None, key: int, slots: int) -> Trial:
                player = f"{method.fingerprint} {seed}"
                facts = f"{stenv.__version__} {world} {player} {key} {slots} {design.options}"
                name = hashlib.sha256(facts.encode()).hexdigest()[:24]
                return Trial(
                    name, key, slots, design.options, self._run + player, not method.custom
                )

            return _Entry(method, {s: [trial(s, *e) for e in episodes] for s in method.variants})

        # With coupled slots each method meets its own problems, so no one bound fits them all.
        bounded = design.bound and not scenario.coupled
        bound = entry(resolve_all(["optimal"], size)[0]) if bounded else None
        return scenario, [entry(method) for method in methods], bound

    def _jobs(self) -> Iterator[tuple[Trial, Scenario, Any]]:
        for scenario, entries, bound in self._points:
            for method, trials in entries + ([bound] if bound else []):
                for seed, episodes in trials.items():
                    yield from ((trial, scenario, method.variants[seed]) for trial in episodes)

    def _execute(
        self, jobs: list[tuple[Trial, Scenario, Any]], execution: Execution
    ) -> Iterator[Record]:
        if execution.scheduler is None:
            yield from run_locally(play, jobs, execution.workers)
            return
        with cluster.connect(execution.scheduler) as client:
            if any(entry.method.custom for _, entries, _ in self._points for entry in entries):
                cluster.send_code(client, own_modules())
            parcels = {
                scenario: cluster.PackedScenario.of(scenario) for scenario, _, _ in self._points
            }
            remote = [(trial, parcels[scenario], decide) for trial, scenario, decide in jobs]
            yield from cluster.run_on_cluster(client, play, remote)

    def _gather(
        self,
        scenario: Scenario,
        entries: list[_Entry],
        bound: _Entry | None,
        records: dict[str, Record],
    ) -> Comparison:
        lengths, failures = self.design.lengths(scenario), list[str]()

        def collect(entry: _Entry) -> Played | None:
            method, seeds = entry.method, {}
            for seed, trials in entry.trials.items():
                episodes = [records[trial.id] for trial in trials]
                for episode, record in enumerate(episodes):
                    if "error" in record:
                        slot = sum(lengths[:episode]) + len(record["slots"])
                        where = f"slot {slot} (episode {episode})"
                        failures.append(
                            f"method {method.name} failed on {where}: {record['error']}."
                        )
                        return None
                seeds[seed] = [record["slots"] for record in episodes]
            slots = [[slot for e in episodes for slot in e] for episodes in seeds.values()]
            names = slots[0][0].keys() - {"history"}
            columns = {n: np.array([[s[n] for s in each] for each in slots], float) for n in names}
            first = next(iter(seeds.values())) if self.design.histories else []
            histories = [[slot.get("history", []) for slot in e] for e in first]
            return Played(method.name, method.notes, list(seeds), lengths, columns, histories)

        played = [found for found in map(collect, entries) if found]
        bounds = collect(bound) if bound else None
        names = [each.name for each in played]
        usual = ("optimal",) if scenario.coupled else ("algorithm1", "optimal")
        choices = [self.design.reference] if self.design.reference else [*usual, *names]
        reference = next((name for name in choices if name in names), None)
        return Comparison(
            scenario, played, lengths, bounds, reference, list(dict.fromkeys(failures))
        )
