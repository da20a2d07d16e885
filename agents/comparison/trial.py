"""The unit of an evaluation's work: one method playing a few episodes."""

import contextlib
import hashlib
import math
import pickle
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stenv.agents.comparison.journal import Record, code_fingerprint
from stenv.agents.comparison.schedule import Part
from stenv.agents.comparison.snapshot import Snapshots
from stenv.agents.methods.method import checked, finish, scope_of
from stenv.agents.methods.situation import Decide, Options, Situation
from stenv.agents.runtime.isolation import Warnings, own_generators, seed_generators
from stenv.optimizers.answers import load_answer
from stenv.optimizers.compiled import compiled
from stenv.optimizers.problem import Problem, Solution
from stenv.optimizers.support.importing import describe
from stenv.scenario import Scenario
from stenv.simulation.simulator import Simulator, episode_key
from stenv.simulation.source import Edit, Source, SourceError


@dataclass(frozen=True)
class Trial:
    """What to play."""

    id: str
    part: Part
    problems: tuple[str, ...] = ()  # the study's first file, which sets the sizes; then its own
    answers: tuple[str, ...] = ()  # a file for each slot, in place of a method


@dataclass(frozen=True)
class Stage:
    """Where its slots come from."""

    token: str  # names it, for the processes that keep it between trials
    scenario: Scenario
    edit: Edit | None


@dataclass(frozen=True)
class Player:
    """One seed of one method."""

    name: str
    token: str
    decide: Decide | bytes  # pickled, for a worker
    custom: bool  # whether it is a user's code
    options: Options
    histories: bool


_ONE_AT_A_TIME = threading.RLock()  # trials share the global generators, and what is below
_SIMULATORS: dict[str, Simulator] = {}
_WARM: dict[tuple[str, str], Decide] = {}
_MOST_KEPT = 16


def measure(situation: Situation, solution: Solution, elapsed_ms: float) -> dict[str, float]:
    """What is kept of an audited slot. Each name becomes a column of `Played`."""
    row = {"cost": solution.cost, "energy_j": solution.energy_j, "missed": solution.missed}
    row["decision_ms"] = elapsed_ms
    if situation.outlook is not None and situation.outlook.battery_j.any():
        charges = situation.outlook.charge_j[situation.problem.base_stations :].tolist()
        row |= {"charge_j": sum(charges) / len(charges), "lowest_charge_j": min(charges)}
    return row


def play(trial: Trial, stage: Stage, player: Player) -> Record:
    """Score each slot by the audit. A method's failure ends the trial, and is recorded."""
    record, heard, rows = Record(trial.id, code_fingerprint()), Warnings(), list[dict[str, float]]()
    with _ONE_AT_A_TIME, own_generators(), heard.caught(), contextlib.redirect_stdout(sys.stderr):
        simulator = simulator_for(trial, stage)
        try:
            decide = _warmed(trial, stage, player, simulator)
            with scope_of(decide):
                rows.extend(_play_slots(trial, player, simulator, decide, record))
        except SourceError:
            raise
        except (Exception, SystemExit) as error:
            before = int(np.searchsorted(np.cumsum(trial.part.lengths), len(rows), side="right"))
            slot, episode = trial.part.first_slot + len(rows), trial.part.first_episode + before
            record.error = f"slot {slot} (episode {episode}): {describe(error)}"
    names = dict.fromkeys(name for row in rows for name in row)
    record.columns = {n: np.array([row.get(n, math.nan) for row in rows], float) for n in names}
    record.warnings = heard.texts
    return record


def release() -> None:
    """Let go of the methods and simulators that this process has kept."""
    _SIMULATORS.clear()
    _WARM.clear()


def simulator_for(trial: Trial, stage: Stage) -> Simulator:
    """A simulator of the stage, with the trial's problem files."""
    if trial.problems:
        # Fewer files than an episode has slots would shorten it, so the last is repeated.
        spare = trial.problems[-1:] * (stage.scenario.episode_slots - len(trial.problems))
        return Simulator(stage.scenario, source=Source(stage.edit, trial.problems + spare))
    if stage.token not in _SIMULATORS:
        _SIMULATORS.clear()
        with Warnings().caught():  # the caller has read the same files, and has warned
            _SIMULATORS[stage.token] = Simulator(stage.scenario, source=Source(stage.edit))
    return _SIMULATORS[stage.token]


def slots_of(part: Part, simulator: Simulator, ends: list[Solution]) -> Iterator[tuple[int, int]]:
    """Bring the simulator to each slot, and give its (episode key, number in the episode).

    Before asking for the next, append the slot's solution to `ends`.
    """
    first_file = 1
    for episode, (key, length) in enumerate(zip(part.keys.tolist(), part.lengths, strict=True)):
        for slot in range(length):
            if simulator.source.edit is not None:  # every method must meet the same slots
                seed_generators(int(np.random.SeedSequence([key, slot, 1]).generate_state(1)[0]))
            try:
                if slot:
                    simulator.conclude(0, ends.pop())
                else:
                    simulator.reset(0, key, first_file)
            except SourceError as error:
                raise SourceError(f"episode {part.first_episode + episode}, {error}") from None
            yield key, slot
        first_file += length


def _play_slots(
    trial: Trial, player: Player, simulator: Simulator, decide: Decide, record: Record
) -> Iterator[dict[str, float]]:
    ends, memory = list[Solution](), dict[str, Any]()
    snapshots, answers, edits = Snapshots(simulator), iter(trial.answers), hashlib.sha256()
    in_view = list[bool]()
    for key, slot in slots_of(trial.part, simulator, ends):
        if not slot:
            memory, in_view = {}, (simulator.episodes.track[0]["identity"] >= 0).any(1).tolist()
            record.histories += [[]] * player.histories
        problem = snapshots.take()
        situation = _situation(player, problem, simulator, (key, slot), memory)
        extra: dict[str, float] = {}
        if trial.answers:  # the time that they took is not known
            answer, extra["mended"] = load_answer(next(answers), problem)
            solution, elapsed_ms = finish(situation, answer), math.nan
        else:
            started = time.perf_counter()
            solution = finish(situation, decide(situation))
            elapsed_ms = 1000 * (time.perf_counter() - started)
        ends[:] = [solution := checked(situation, solution)]
        if not player.custom and solution.lower_bound is not None:
            extra["lower_bound"] = solution.lower_bound
        if player.histories:
            record.histories[-1].append([] if player.custom else list(solution.history))
        if simulator.source.edit is not None:
            edits.update(_uncoupled_bytes(problem, simulator.scenario))
            record.edited = edits.hexdigest()[:16]
        record.slots_in_view += in_view[slot]
        yield measure(situation, solution, elapsed_ms) | extra


def _situation(
    player: Player,
    problem: Problem,
    simulator: Simulator,
    place: tuple[int, int],
    memory: dict[str, Any],
) -> Situation:
    rng = np.random.default_rng(place)
    seed = int(rng.integers(2**32))
    if player.custom:  # it may use the global generators, and should repeat on any worker
        seed_generators(seed)
    compiled(problem)  # preparing the slot is no part of any method's time
    return Situation(problem, rng, simulator.outlook(0), player.options, memory)


def _warmed(trial: Trial, stage: Stage, player: Player, simulator: Simulator) -> Decide:
    """Let imports and compilation happen untimed, on a slot of the training split."""
    name = (player.token, stage.token)
    if name not in _WARM:
        if len(_WARM) >= _MOST_KEPT:
            del _WARM[next(iter(_WARM))]
        given = player.decide
        decide = pickle.loads(given) if isinstance(given, bytes) else given
        # If a failure or a warning matters, it comes again on a real slot.
        with contextlib.suppress(Exception), Warnings().caught(), scope_of(decide):
            key = episode_key(np.random.default_rng(0), "train")
            simulator.reset(0, key)
            situation = _situation(player, simulator.problem(0), simulator, (key, 0), {})
            nobody = np.full(situation.problem.users, situation.problem.nodes)
            finish(situation, nobody if trial.answers else decide(situation))
        _WARM[name] = decide
    return _WARM[name]


def _uncoupled_bytes(problem: Problem, scenario: Scenario) -> bytes:
    """All of a slot that no earlier decision has a part in."""
    moved = ("cpu_hz", "fixed_delay_s") if scenario.coupled else ()
    return b"".join(np.asarray(v).tobytes() for n, v in vars(problem).items() if n not in moved)
