"""`evaluate.py figures`."""

from dataclasses import dataclass
from pathlib import Path

from stenv.agents.cli.flags import StudyFlags
from stenv.agents.cli.shell import parse
from stenv.readers.scenario_file import load_scenario, parse_settings


@dataclass(frozen=True)
class Figures(StudyFlags):
    """Redraw the paper's six result plots and its Table I, as PNG, PDF and CSV."""

    scenario: str = "paper"
    """A preset or a TOML file."""
    only: tuple[str, ...] = ()
    """Some of convergence, deadline, users, bandwidth, nodes, data-size, runtime."""
    slots: int = 400
    """Slots at each point. The runtime grid takes at most 30, or 3 on sdr."""
    out: Path = Path("figures")
    """The folder to write to."""


def figures(argv: list[str]) -> int:
    """Run the command."""
    args = parse(Figures, argv, "figures")
    scenario = load_scenario(args.scenario, **parse_settings(args.set))

    from stenv.agents.comparison.figures import make_figures
    from stenv.agents.comparison.study import Design, Execution

    design = Design(args.slots, seed=args.seed, bound=False, options=args.options)
    execution = Execution(args.workers, args.scheduler, True)
    title = f"Scenario: {', '.join([args.scenario, *args.set])}"
    for path in make_figures(scenario, title, args.only, design, execution, args.out):
        print(path, flush=True)
    return 0
