"""The flags of every command that plays a study."""

from dataclasses import dataclass

from stenv.agents.methods.situation import Options


@dataclass(frozen=True)
class StudyFlags(Options):
    """Which world, which episodes, and where the work runs."""

    set: tuple[str, ...] = ()
    """Scenario keys to change, as KEY=VALUE."""
    seed: int = 0
    """Picks the episodes. No seed gives one that training can draw."""
    workers: int | None = None
    """Processes; by default one a core. Costs do not depend on it."""
    scheduler: str | None = None
    """Run on the Dask cluster at this address."""

    @property
    def options(self) -> Options:
        """The settings that methods may read."""
        return Options(self.inner_solver, self.offloading, self.time_limit)
