"""An evaluation from end to end, for the command and for Python."""

import dataclasses
import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import stenv
from stenv.agents.comparison.journal import Journal
from stenv.agents.comparison.report import Report
from stenv.agents.comparison.results import Comparison
from stenv.agents.comparison.study import Design, Execution, Study
from stenv.agents.comparison.sweep import swept
from stenv.agents.methods.resolution import MethodsLike
from stenv.agents.methods.situation import Options
from stenv.optimizers.inner import InnerSolver
from stenv.optimizers.support.text import FilePath
from stenv.readers.scenario_file import ScenarioLike, load_scenario
from stenv.scenario import Scenario

DEFAULT_METHODS = (
    *("optimal", "search", "ppo", "dqn", "algorithm1"),
    *("ftp", "zfbf", "ro", "acr", "hco", "first-fit", "masked-random", "greedy"),
)
COUPLED_METHODS = ("ppo", "lyapunov", "optimal", "first-fit", "masked-random")


def run_evaluation(
    title: str,
    scenario: Scenario,
    methods: MethodsLike | None,
    design: Design,
    execution: Execution,
    sweep: tuple[str, list[Any]] | None,
    out: Path | None,
    command: str,
) -> Report:
    """Play, and write the results to `out` if there is one."""
    scenarios = swept(scenario, [{sweep[0]: value} for value in sweep[1]]) if sweep else [scenario]
    if methods is None:
        methods = COUPLED_METHODS if any(s.coupled for s in scenarios) else DEFAULT_METHODS
    elif not isinstance(methods, str | os.PathLike | Mapping):
        methods = list(methods)
    study, journal = Study([(each, methods) for each in scenarios], design), Journal(out)
    comparisons = study.run(execution, journal)
    settings = dataclasses.asdict(design)
    settings |= settings.pop("options") | {"stenv": stenv.__version__}
    settings |= {
        name: comparisons[0].summary[0][name]
        for name in ("slots", "episodes")
        if comparisons[0].summary
    }
    names = [row["method"] for row in comparisons[0].summary]
    work = f"{sorted(study.trial_ids)} {names} {design}"
    identity = hashlib.sha256(work.encode()).hexdigest()[:16]
    report = Report(title, scenario, comparisons, sweep, command, settings, identity)
    if out is not None:
        report.write(out)
    if not report.failures:  # otherwise a second try need not play the other methods again
        journal.close(study.trial_ids)
    return report


def evaluate(
    methods: Sequence[Any] | Mapping[str, Any] | None = None,
    scenario: ScenarioLike = "congested",
    *,
    slots: int | None = None,
    episodes: int | None = None,
    seed: int = 0,
    inner_solver: InnerSolver = "fast",
    reference: str | None = None,
    bound: bool = True,
    best_of: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    out: FilePath | None = None,
    progress: bool = False,
) -> Comparison:
    """Compare methods on the same slots, as `evaluate.py` does; the arguments are its flags.

    A method is a name as on the command line, a function of the `Problem`, or a `Policy`. A
    mapping gives the names to show. A method that fails is listed in the result's `failures`.
    """
    design = Design(slots, episodes, seed, reference, bound, best_of, Options(inner_solver))
    title = "a custom scenario" if isinstance(scenario, Scenario) else os.fspath(scenario)
    shown = list(methods) if isinstance(methods, Mapping) else methods
    call = f"stenv.agents.evaluate({shown!r}, 'scenario.toml', ...)  # with the settings below"
    folder = None if out is None else Path(out)
    execution = Execution(workers, scheduler, progress)
    loaded = load_scenario(scenario)
    return run_evaluation(
        title, loaded, methods, design, execution, None, folder, call
    ).comparisons[0]
