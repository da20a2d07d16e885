"""`evaluate.py`, also installed as `stenv-evaluate`."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import tyro

from stenv.agents.cli.shell import command_line, parse, run_command
from stenv.agents.cli.solve import solve_files
from stenv.agents.methods.registry import BUILT_IN
from stenv.agents.methods.resolution import SHIPPED_NAMES
from stenv.agents.methods.situation import Options
from stenv.optimizers.support.errors import InputError, unknown_name
from stenv.readers.scenario_file import load_scenario, parse_settings

_METHODS = (
    f"Any of {', '.join([*BUILT_IN, *SHIPPED_NAMES])}; a training folder; or module:object. Write "
    "LABEL=METHOD to rename one, and AGENT@N for an agent's best of N. By default, most of them."
)


@dataclass(frozen=True)
class _Shared(Options):
    set: tuple[str, ...] = ()
    """Scenario keys to change, as KEY=VALUE."""
    seed: int = 0
    """Picks the episodes. No seed gives one that training or validation can draw."""
    workers: int | None = None
    """Processes; by default one a core. Costs do not depend on it."""
    scheduler: str | None = None
    """Run on the Dask cluster at this address."""

    @property
    def options(self) -> Options:
        return Options(self.inner_solver, self.offloading, self.time_limit)


@dataclass(frozen=True)
class Compare(_Shared):
    """Compare offloading methods on the same slots.

    Also: `solve FILE ...` solves problem files, and `figures` redraws the paper's results. Each
    has its own --help.
    """

    scenario: str = "congested"
    """A preset (paper, congested, overloaded, orbit) or a TOML file."""
    methods: Annotated[tuple[str, ...] | None, tyro.conf.arg(help=_METHODS)] = None
    slots: int | None = None
    """Slots to play; by default 1000, or 30 whole episodes where slots are coupled."""
    episodes: int | None = None
    """Episodes to play."""
    reference: str | None = None
    """The method that paired differences are taken from; by default algorithm1 or optimal."""
    best_of: int = 1
    """Let every trained agent keep the cheapest of this many passes."""
    sweep: str | None = None
    """Repeat for each value of a scenario key, as KEY=a,b,c, and plot it."""
    no_bound: bool = False
    """Skip the lower bound, which takes up to --time-limit a slot on large scenarios."""
    out: Path = Path("results")
    """The folder for the CSV files, the LaTeX table and report.html."""
    wandb: Literal["offline", "online"] | None = None
    """Log the table to Weights & Biases."""
    wandb_project: str = "stenv"
    """The project to log to."""


@dataclass(frozen=True)
class Figures(_Shared):
    """Redraw the paper's six result plots and its Table I, as PNG, PDF and CSV."""

    scenario: str = "paper"
    """A preset or a TOML file."""
    only: tuple[str, ...] = ()
    """Some of convergence, deadline, users, bandwidth, nodes, data-size, runtime."""
    slots: int = 400
    """Slots at each point. The runtime grid takes at most 30, or 3 on sdr."""
    out: Path = Path("figures")
    """The folder to write to."""


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    run_command(_dispatch, argv)


def _dispatch(argv: list[str]) -> int | None:
    commands = {"solve": solve_files, "figures": _figures}
    if not argv or argv[0].startswith("-"):
        return _compare(argv)
    if argv[0] not in commands:
        raise unknown_name("command", argv[0], commands)
    return commands[argv[0]](argv[1:])


def _compare(argv: list[str]) -> int:
    args = parse(Compare, argv)
    scenario, sweep = load_scenario(args.scenario, **parse_settings(args.set)), _sweep(args.sweep)

    from stenv.agents.comparison.evaluation import run_evaluation
    from stenv.agents.comparison.report import heading
    from stenv.agents.comparison.study import Design, Execution

    size = (args.slots, args.episodes, args.seed)
    design = Design(*size, args.reference, not args.no_bound, args.best_of, args.options)
    execution, title = (
        Execution(args.workers, args.scheduler, True),
        ", ".join([args.scenario, *args.set]),
    )
    try:
        report = run_evaluation(
            title, scenario, args.methods, design, execution, sweep, args.out, command_line(argv)
        )
    except KeyboardInterrupt:
        raise KeyboardInterrupt("The same command continues from here.") from None
    print("\n\n".join(f"{heading(at)}\n\n{c}".lstrip() for at, c in report.points if c.summary))
    print(f"Wrote {args.out / 'report.html'}, with CSV and LaTeX beside it.", file=sys.stderr)
    if args.wandb:
        from stenv.agents.runtime.tracking import Tracking

        config = report.settings | {"scenario": scenario.model_dump(mode="json")}
        Tracking(args.wandb, args.wandb_project).log_table(args.out, report.rows("summary"), config)
    for failure in report.failures:
        print(f"error: {failure}", file=sys.stderr)
    return 2 if report.failures else 0


def _sweep(text: str | None) -> tuple[str, list[Any]] | None:
    if text is None:
        return None
    key, _, values = text.partition("=")
    if not all(value.strip() for value in values.split(",")):
        raise InputError(f"--sweep {text!r} is not KEY=a,b,c; write it as in satellites=2,3,4.")
    settings = [parse_settings([f"{key}={value}"]).popitem() for value in values.split(",")]
    return settings[0][0], list(dict.fromkeys(value for _, value in settings))


def _figures(argv: list[str]) -> int:
    args = parse(Figures, argv, "figures")
    scenario = load_scenario(args.scenario, **parse_settings(args.set))

    from stenv.agents.comparison.figures import make_figures
    from stenv.agents.comparison.study import Design, Execution

    design = Design(args.slots, seed=args.seed, bound=False, options=args.options)
    execution, title = (
        Execution(args.workers, args.scheduler, True),
        ", ".join([args.scenario, *args.set]),
    )
    for path in make_figures(
        scenario, f"Scenario: {title}", args.only, design, execution, args.out
    ):
        print(path, flush=True)
    return 0
