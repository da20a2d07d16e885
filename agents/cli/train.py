"""`train.py`, also installed as `stenv-train`."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from stenv.agents.cli.shell import command_line, parse, run_command
from stenv.agents.learning.folder import BEST
from stenv.agents.learning.settings import Algo, Expert
from stenv.agents.learning.training import folder_of, run_training
from stenv.optimizers.inner import InnerSolver


@dataclass(frozen=True)
class Train:
    """Train an offloading agent. Then compare it: evaluate.py --methods OUT algorithm1."""

    algo: Algo = "ppo"
    """ppo, dqn, droo and td3 decide one user at a time; ppo-flat and mappo all users at once;
    learned-prices learns what batteries and queues are worth, and lets search decide."""
    scenario: tuple[str, ...] = ("congested",)
    """A preset (paper, congested, overloaded, orbit, dense, devices, queues) or a TOML file;
    several are mixed, of any sizes."""
    set: tuple[str, ...] = ()
    """Scenario keys to change, as KEY=VALUE."""
    edit: str | None = None
    """A function that changes each slot's problem, as MODULE:FUNCTION or FILE.py:FUNCTION."""
    problems: Path | None = None
    """Train on this folder's problem files. The last fifth, at most 1000, is for validation."""
    steps: int | None = None
    """Environment steps: users' turns for ppo and dqn (default 2000000), td3 (1000000) and droo
    (400000); slots for ppo-flat (500000), mappo (300000) and learned-prices (200000)."""
    seeds: tuple[int, ...] = (0,)
    """One run for each, in parallel, in OUT/seed-N."""
    out: Path | None = None
    """The training folder; by default runs/ALGO."""
    resume: bool = False
    """Go on from OUT's last checkpoints, with its settings; start afresh if there are none."""
    overwrite: bool = False
    """Replace the runs in OUT, once the new ones have finished. Other files stay."""
    inner_solver: InnerSolver = "fast"
    """fast, or the paper's sdr, which is thousands of times slower."""
    imitate: Expert | None = None
    """Start by imitating this expert."""
    imitation_slots: int = 10_000
    """Slots that the expert demonstrates; for anneal, 1000 unless you give this."""
    envs: int | None = None
    """Environments stepped together; by default up to 384."""
    network: str | None = None
    """Your own network for ppo, dqn or droo, as MODULE:CLASS or FILE.py:CLASS. For an example, try
    stenv.agents.learning.attention:Attention."""
    width: int = 64
    """Units in each layer of the network; for learned-prices, 32 unless you give this."""
    hyper: tuple[str, ...] = ()
    """Hyperparameters to change, as KEY=VALUE; docs/agents.md lists them with their defaults."""
    checkpoint_every: int | None = None
    """Steps between checkpoints; by default a twentieth of the run, at most 250000."""
    validation_slots: int | None = None
    """Slots of each scenario that the best weights are chosen on; 1000, or 8 coupled episodes."""
    device: str = "cpu"
    """Where torch trains: cpu, cuda, cuda:1, mps or auto. Only cpu has been tried."""
    workers: int | None = None
    """Seeds trained at once; by default one a core."""
    scheduler: str | None = None
    """Train on the Dask cluster at this address."""
    wandb: Literal["offline", "online"] | None = None
    """Log to Weights & Biases, one run for each seed."""
    wandb_project: str = "stenv"
    """The project to log to."""


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    run_command(_train, argv)


def _train(argv: list[str]) -> None:
    values = dataclasses.asdict(parse(Train, argv))
    # Only the flags that were typed: with --resume, the others come from the folder.
    given = {word[2:].partition("=")[0].replace("-", "_") for word in argv if word.startswith("--")}
    flags = {name: value for name, value in values.items() if name in given}
    try:
        runs = run_training(flags | {"progress": True}, command_line(argv))
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"Continue with --resume --out {folder_of(flags)}.") from None
    for run in runs:
        best = run.load(BEST)[1]
        print(
            f"{run.path}: best after {best['steps']:,} steps, at {best['over_expert']:.4f} times "
            f"the cost of {run.settings.expert} on validation slots"
        )
