"""The unit of an evaluation's work: one method playing a few episodes."""

import contextlib
import copy
import hashlib
import itertools
import math
import pickle
import sys
import threading
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from stenv.agents.comparison.journal import Record, code_fingerprint
from stenv.agents.comparison.schedule import Part
from stenv.agents.comparison.walk import Slot, Walk
from stenv.agents.methods.method import checked, finish, scope_of
from stenv.agents.methods.situation import Decide, Options, Situation
from stenv.agents.runtime.isolation import Warnings, own_generators, seed_generators
from stenv.optimizers.answers import load_answer
from stenv.optimizers.compiled import compiled
from stenv.optimizers.problem import Solution
from stenv.optimizers.support.importing import describe
from stenv.scenario import Scenario
from stenv.simulation.simulator import episode_key
from stenv.simulation.source import Edit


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
_WALKS: dict[str, Walk] = {}
_WARM: dict[tuple[str, str], Decide] = {}
_MOST_KEPT = 16


def measure(situation: Situation, solution: Solution) -> dict[str, float]:
    """What is kept of an audited slot. Each name becomes a column of `Played`."""
    row = {"cost": solution.cost, "energy_j": solution.energy_j, "missed": solution.missed}
    if situation.outlook is not None and situation.outlook.battery_j.any():
        charges = situation.outlook.charge_j[situation.problem.base_stations :].tolist()
        row |= {"charge_j": sum(charges) / len(charges), "lowest_charge_j": min(charges)}
    return row


def play(trial: Trial, stage: Stage, player: Player) -> Record:
    """Score each slot by the audit. A method's failure ends the trial, and is recorded."""
    record, heard = Record(trial.id, code_fingerprint()), Warnings()
    # Only users' code draws from the global generators, so only then are they seeded.
    restored = own_generators() if player.custom or stage.edit else contextlib.nullcontext()
    with _ONE_AT_A_TIME, restored, heard.caught(), contextlib.redirect_stdout(sys.stderr):
        walk = walk_for(trial, stage)
        try:
            decide = _warmed(trial, stage, player, walk)
        except Exception as error:
            record.error = f"a worker, which cannot unpickle it: {describe(error)}"
            return record
        with scope_of(decide):
            _play_slots(trial, player, walk, decide, record)
    record.warnings = heard.texts
    return record


def release() -> None:
    """Let go of the methods and simulators that this process has kept."""
    _WALKS.clear()
    _WARM.clear()


def walk_for(trial: Trial, stage: Stage) -> Walk:
    """The way through the stage's slots, or the trial's problem files."""
    if trial.problems or stage.token not in _WALKS:
        _WALKS.clear()
        with Warnings().caught():  # the caller has read the same files, and has warned
            _WALKS[stage.token] = Walk(stage.scenario, stage.edit, trial.problems)
    return _WALKS[stage.token]


def _play_slots(trial: Trial, player: Player, walk: Walk, decide: Decide, record: Record) -> None:
    """Independent slots are drawn, decided and audited a batch at a time.

    Each of the three then runs with the processor's caches warm, which halves the time.
    """
    rows, histories = list[dict[str, float]](), list[list[float]]()
    edits, memory = hashlib.sha256(), dict[str, Any]()
    for batch in walk.batches(trial.part):
        turns = []
        for slot in batch:
            memory = memory if slot.in_episode else {}
            turns.append((slot, *_situation(slot, player, memory)))
        slot, answers = batch[0], []
        try:
            for slot, situation, seed in turns:
                if player.custom:  # it may use the global generators, and should repeat anywhere
                    seed_generators(seed)
                file = trial.answers[slot.number - trial.part.first_slot] if trial.answers else None
                answers.append(_answer(situation, decide, file, player.custom))
            for (slot, situation, _), (claimed, facts) in zip(turns, answers, strict=True):  # noqa: B007
                walk.solution = checked(situation, claimed)
                rows.append(measure(situation, walk.solution) | facts)
                histories += [[] if player.custom else list(claimed.history)] * player.histories
        except (Exception, SystemExit) as error:
            record.error = f"slot {slot.number} (episode {slot.episode}): {describe(error)}"
            return
        record.slots_in_view += sum(slot.in_view for slot in batch)
        for slot in batch if walk.edited else ():
            edits.update(slot.undecided_bytes())
            record.edited = edits.hexdigest()[:16]
    names = dict.fromkeys(itertools.chain.from_iterable(rows))
    record.columns = {n: np.array([row.get(n, math.nan) for row in rows], float) for n in names}
    if player.histories:
        each = iter(histories)
        record.histories = [list(itertools.islice(each, length)) for length in trial.part.lengths]


def _situation(slot: Slot, player: Player, memory: dict[str, Any]) -> tuple[Situation, int]:
    """What the method is shown, and a seed for the global generators."""
    rng = np.random.default_rng([slot.key, slot.in_episode])
    seed = int(rng.integers(2**32))
    compiled(slot.problem)  # preparing the slot is no part of any method's time
    return Situation(slot.problem, rng, slot.outlook, player.options, memory), seed


def _answer(
    situation: Situation, decide: Decide, file: str | None, custom: bool
) -> tuple[Solution, dict[str, float]]:
    """A solution that is yet to be audited, and the columns that the audit does not give."""
    if file is not None:  # the time that it took is not known
        value, mended = load_answer(file, situation.problem)
        return finish(situation, value), {"decision_ms": math.nan, "mended": mended}
    started = time.perf_counter()
    answer = decide(situation)
    solution = finish(situation, answer)
    facts = {"decision_ms": 1000 * (time.perf_counter() - started)}
    if custom and answer is solution:  # the method may write its next answer into the same arrays
        return copy.deepcopy(solution), facts
    if solution.lower_bound is not None:
        facts["lower_bound"] = solution.lower_bound
    return solution, facts


def _warmed(trial: Trial, stage: Stage, player: Player, walk: Walk) -> Decide:
    """Let imports and compilation happen untimed, on a slot of the training split."""
    name = (player.token, stage.token)
    if name not in _WARM:
        if len(_WARM) >= _MOST_KEPT:
            del _WARM[next(iter(_WARM))]
        given = player.decide
        decide = pickle.loads(given) if isinstance(given, bytes) else given
        part = Part(0, 0, np.array([episode_key(np.random.default_rng(0), "train")], "u8"), [1])
        # If a failure or a warning matters, it comes again on a real slot.
        with contextlib.suppress(Exception, SystemExit), Warnings().caught(), scope_of(decide):
            ((slot,),) = walk.batches(part)
            situation, seed = _situation(slot, player, {})
            if player.custom:
                seed_generators(seed)
            finish(situation, decide(situation))
        _WARM[name] = decide
    return _WARM[name]
