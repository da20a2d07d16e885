"""`evaluate.py`, also installed as `stenv-evaluate`."""

import pkgutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import tyro

from stenv.agents.cli.flags import StudyFlags
from stenv.agents.cli.shell import command_line, parse, run_command
from stenv.agents.methods.registry import BUILT_IN
from stenv.agents.methods.resolution import SHIPPED_NAMES
from stenv.optimizers.support.errors import InputError, unknown_name
from stenv.readers.scenario_file import load_scenario, parse_settings

_COMMANDS = {"solve": "solve:solve_files", "figures": "figures:figures", "curves": "curves:curves"}
_METHODS = (
    f"Any of {', '.join([*BUILT_IN, *SHIPPED_NAMES])}; a training folder; or module:object. Write "
    "LABEL=METHOD to rename one, and AGENT@N for an agent's best of N. By default, most of them."
)


@dataclass(frozen=True)
class Compare(StudyFlags):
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


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    run_command(_dispatch, argv)


def _dispatch(argv: list[str]) -> int | None:
    if not argv or argv[0].startswith("-"):
        return _compare(argv)
    if argv[0] not in _COMMANDS:
        raise unknown_name("command", argv[0], _COMMANDS)
    status: int | None = pkgutil.resolve_name(f"stenv.agents.cli.{_COMMANDS[argv[0]]}")(argv[1:])
    return status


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
