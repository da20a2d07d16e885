"""`train.py`, also installed as `stenv-train`."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from stenv.agents.cli.shell import command_line, parse, run_command
from stenv.agents.learning.folder import BEST, RUN, open_runs
from stenv.agents.learning.settings import Algo, Expert, Settings, changed
from stenv.agents.learning.training import resolve_settings, run_training
from stenv.agents.runtime.tracking import Tracking
from stenv.optimizers.inner import InnerSolver
from stenv.readers.scenario_file import load_scenario, parse_settings


@dataclass(frozen=True)
class Train:
    """Train an offloading agent. Then compare it: evaluate.py --methods OUT algorithm1."""

    algo: Algo = "ppo"
    """ppo and dqn decide one user at a time, with masks; ppo-flat is stock PPO on whole slots."""
    scenario: tuple[str, ...] = ("congested",)
    """A preset (paper, congested, overloaded, orbit) or a TOML file; several are mixed."""
    set: tuple[str, ...] = ()
    """Scenario keys to change, as KEY=VALUE."""
    steps: int | None = None
    """Environment steps: users for ppo and dqn (default 2000000), slots for ppo-flat (500000)."""
    seeds: tuple[int, ...] = (0,)
    """One run for each, in parallel, in OUT/seed-N."""
    out: Path | None = None
    """The training folder; by default runs/ALGO."""
    resume: bool = False
    """Go on from OUT's last checkpoints, with its settings; start afresh if there are none."""
    overwrite: bool = False
    """Replace the runs in OUT."""
    inner_solver: InnerSolver = "fast"
    """fast, or the paper's sdr, which is thousands of times slower."""
    imitate: Expert | None = None
    """Start by imitating this expert."""
    imitation_slots: int = 10_000
    """Slots that the expert demonstrates."""
    envs: int | None = None
    """Environments stepped together; by default up to 192."""
    width: int = 64
    """Units in each layer of ppo's and dqn's network."""
    hyper: tuple[str, ...] = ()
    """Hyperparameters to change, as KEY=VALUE; run.json lists them."""
    checkpoint_every: int | None = None
    """Steps between checkpoints; by default a twentieth of the run, at most 250000."""
    validation_slots: int | None = None
    """Slots of each scenario that the best weights are chosen on; 1000, or 8 coupled episodes."""
    workers: int | None = None
    """Seeds trained at once; by default one a core."""
    scheduler: str | None = None
    """Train on the Dask cluster at this address."""
    wandb: Literal["offline", "online"] | None = None
    """Log to Weights & Biases, one run for each seed."""
    wandb_project: str = "stenv"
    """The project to log to."""


_SETTINGS = [name for name in Settings.model_fields if name in Train.__dataclass_fields__]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    run_command(_train, argv)


def _train(argv: list[str]) -> None:
    args = parse(Train, argv)
    out = args.out or Path("runs", args.algo)
    if args.resume and (out / RUN).exists():  # one seed's folder
        args, out = dataclasses.replace(args, seeds=(open_runs(out)[0].seed,)), out.resolve().parent
        argv = [*argv, "--seeds", str(args.seeds[0])]
    given = {word[2:].partition("=")[0].replace("-", "_") for word in argv if word.startswith("--")}
    values: dict[str, Any] = {name: getattr(args, name) for name in _SETTINGS}
    keys, hyper, seeds = parse_settings(args.set), parse_settings(args.hyper), args.seeds
    scenarios = [load_scenario(name, **keys) for name in args.scenario]
    if args.resume and any(out.glob(f"seed-*/{RUN}")):
        earlier = open_runs(out)
        kept = earlier[0].settings
        if "scenario" not in given:
            scenarios = [scenario.replace(**keys) for scenario in kept.scenarios]
        changes = {name: value for name, value in values.items() if name in given}
        changes["hyperparameters"] = changed(kept.hyperparameters, hyper)
        settings = Settings(**dict(kept) | changes | {"scenarios": scenarios})
        seeds = seeds if "seeds" in given else tuple(run.seed for run in earlier)
    else:
        settings = resolve_settings(scenario=scenarios, hyper=hyper, **values)
    try:
        runs = run_training(
            out,
            settings,
            seeds,
            resume=args.resume,
            overwrite=args.overwrite,
            workers=args.workers,
            scheduler=args.scheduler,
            tracking=Tracking(args.wandb, args.wandb_project) if args.wandb else None,
            command=command_line(argv),
            progress=True,
        )
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"Continue with --resume --out {out}.") from None
    for run in runs:
        best = run.load(BEST)[1]
        print(
            f"{run.path}: best after {best['steps']:,} steps, at {best['over_expert']:.4f} times "
            "the expert's cost on validation slots"
        )
