"""Training several seeds into one folder, here or on a cluster."""

import contextlib
import shutil
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from stenv.agents.learning.folder import RUN, Run, open_run, open_runs
from stenv.agents.learning.remote import train_on_cluster
from stenv.agents.learning.settings import Algo, Expert, Settings, changed
from stenv.agents.runtime import cluster
from stenv.agents.runtime.progress import progress_bar
from stenv.agents.runtime.tracking import Tracking
from stenv.agents.runtime.workers import run_locally, worker_count
from stenv.layout import Layout
from stenv.optimizers.inner import InnerSolver
from stenv.optimizers.support.errors import InputError
from stenv.optimizers.support.text import FilePath
from stenv.readers.scenario_file import ScenarioLike, load_scenario
from stenv.scenario import Scenario
from stenv.simulation.world import build_world

DEFAULT_STEPS = {"ppo": 2_000_000, "dqn": 2_000_000, "ppo-flat": 500_000}
CHECKPOINTS = 20
LONGEST_INTERVAL = 250_000
POLL_S = 0.5


def resolve_settings(
    algo: Algo = "ppo",
    scenario: ScenarioLike | Sequence[ScenarioLike] = "congested",
    steps: int | None = None,
    inner_solver: InnerSolver = "fast",
    envs: int | None = None,
    width: int = 64,
    imitate: Expert | None = None,
    imitation_slots: int = 10_000,
    checkpoint_every: int | None = None,
    validation_slots: int | None = None,
    hyper: Mapping[str, float] | None = None,
) -> Settings:
    """Settings with every default worked out. Several scenarios are trained on together."""
    from stenv.agents.learning.algorithms import hyperparameters

    several = isinstance(scenario, Sequence) and not isinstance(scenario, str)
    given: Any = scenario if several else [scenario]
    scenarios = [load_scenario(each) for each in given]
    steps = DEFAULT_STEPS.get(algo, 0) if steps is None else steps
    first = scenarios[0] if scenarios else Scenario()
    if envs is None:
        # A short run needs many small rollouts; `sdr` steps one copy at a time anyway.
        most = 1 if inner_solver == "sdr" else 128 if algo == "ppo-flat" else 192
        envs = max(1, min(most, steps // 2000)) if steps else most
    envs += -envs % len(scenarios or [0]) if envs > 0 else 0  # the same number for each scenario
    if validation_slots is None:
        validation_slots = 8 * first.episode_slots if first.coupled else 1000
    if checkpoint_every is None:
        checkpoint_every = max(min(steps // CHECKPOINTS, LONGEST_INTERVAL), 1000)
    layout = Layout(first.users, first.nodes, algo != "ppo-flat", first.coupled)
    values = changed(hyperparameters(algo, layout, max(envs, 1)), hyper or {})
    # MaskablePPO divides by each mini-batch's standard deviation, which is NaN for one step.
    if algo == "ppo" and values["n_steps"] * envs % values["batch_size"] == 1:
        raise InputError(
            f"batch_size {values['batch_size']} leaves a mini-batch of one step from a rollout of "
            f"{values['n_steps'] * envs} (n_steps times envs). Choose a size that divides it."
        )
    return Settings(
        algo=algo,
        scenarios=scenarios,
        steps=steps,
        inner_solver=inner_solver,
        envs=envs,
        width=width,
        imitate=imitate,
        imitation_slots=imitation_slots,
        checkpoint_every=checkpoint_every,
        validation_slots=validation_slots,
        hyperparameters=values,
    )


def run_training(
    out: FilePath,
    settings: Settings,
    seeds: Sequence[int] = (0,),
    *,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    tracking: Tracking | None = None,
    command: str = "",
    progress: bool = False,
) -> list[Run]:
    """Train each seed into `out/seed-N`."""
    if not seeds or len(set(seeds)) < len(seeds) or min(seeds) < 0:
        raise InputError(f"seeds are {list(seeds)}; give distinct whole numbers, 0 or more.")
    worker_count(workers, 1)
    for scenario in settings.scenarios:
        build_world(scenario)  # a bad file must fail before any folder is touched
    with cluster.connect(scheduler) if scheduler else contextlib.nullcontext() as client:
        runs = _prepare(Path(out), settings, seeds, resume, overwrite, command)
        with _watched(runs, progress):
            if client is None:
                from stenv.agents.learning.session import train_seed

                list(run_locally(train_seed, [(run, tracking) for run in runs], workers))
            else:
                train_on_cluster(client, runs, tracking)
    return runs


def train(
    out: FilePath, seeds: Sequence[int] = (0,), *, resume: bool = False, **settings: Any
) -> Path:
    """Train as `train.py` does; the folder, which `evaluate` takes as a method.

    `settings` are `algo`, `scenario`, `steps` and the other flags, with underscores.
    """
    run_training(out, resolve_settings(**settings), seeds, resume=resume)
    return Path(out)


def _prepare(
    out: Path, settings: Settings, seeds: Sequence[int], resume: bool, overwrite: bool, command: str
) -> list[Run]:
    if resume and overwrite:
        raise InputError("--resume and --overwrite contradict each other; give one.")
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file; give a folder as --out.")
    earlier = [file.parent for file in out.glob(f"seed-*/{RUN}")]
    if resume and earlier:
        for run in open_runs(out):
            _check_same(run, settings)
    elif overwrite:
        for folder in earlier:
            shutil.rmtree(folder)
    elif out.exists() and any(not (resume and p.name.startswith("seed-")) for p in out.iterdir()):
        raise InputError(
            f"{out} already holds files. Continue its training with --resume, replace that with "
            "--overwrite, or choose another --out."
        )
    runs = [Run(out / f"seed-{seed}", settings, seed) for seed in seeds]
    for run in runs:
        if not (run.path / RUN).exists() or open_run(run.path).settings != settings:
            run.create(command)
    return runs


def _check_same(run: Run, settings: Settings) -> None:
    """A run may be given more steps, or fewer; anything else would make it another run."""
    before, now = run.settings.model_dump(), settings.model_dump()
    pairs = [(name, before[name], now[name]) for name in now if name != "steps"]
    for old, new in zip(before["scenarios"], now["scenarios"], strict=False):
        pairs = [(key, old[key], new[key]) for key in new] + pairs
    for name, old, new in pairs:
        if old != new:
            raise InputError(
                f"{run.path} was trained with {name} = {old!r:.60}, not {new!r:.60}; resume it "
                "with its own settings, or choose another --out."
            )


@contextlib.contextmanager
def _watched(runs: list[Run], shown: bool) -> Iterator[None]:
    """A bar that follows the folders, wherever the training runs."""
    settings, done = runs[0].settings, threading.Event()
    total = max(settings.steps, 1)
    with progress_bar(f"Training {settings.algo}", total * len(runs), shown) as report:

        def look() -> None:
            with contextlib.suppress(InputError):  # the training itself will say so
                if rows := [row for run in runs for row in run.metrics()[-1:]]:
                    ratio = sum(row["over_expert"] for row in rows) / len(rows)
                    steps = sum(min(row["steps"], total) for row in rows)
                    report(steps, f"{ratio:.3f} x the expert's cost")

        def watch() -> None:
            while not done.wait(POLL_S):
                look()

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()
        look()
