"""Training seeds on a Dask cluster."""

import dataclasses
import shutil
import threading
import time
import uuid
from pathlib import Path
from typing import Any

from stenv.agents.learning.folder import FILES, LAST, Run
from stenv.agents.runtime import cluster
from stenv.agents.runtime.tracking import Tracking
from stenv.optimizers.support.errors import InputError
from stenv.optimizers.support.text import write_atomically

POLL_S = 0.5


def _read_files(folder: Path) -> dict[str, bytes]:
    return {name: (folder / name).read_bytes() for name in FILES if (folder / name).exists()}


def _write_files(folder: Path, files: dict[str, bytes]) -> None:
    for name in FILES:
        if name in files:
            write_atomically(folder / name, files[name])


def train_on_cluster(client: Any, runs: list[Run], tracking: Tracking | None) -> None:
    """Checkpoints pass through the scheduler: to this folder, and to whoever takes over a seed."""
    if tracking and tracking.mode == "offline":
        raise InputError("offline wandb logs would stay on the workers; use --wandb online.")
    parcels = [cluster.PackedScenario.of(scenario) for scenario in runs[0].settings.scenarios]
    keys = {run.seed: f"stenv-{uuid.uuid4().hex}" for run in runs}
    for run in runs:
        client.set_metadata(keys[run.seed], _read_files(run.path))
    futures = [
        client.submit(_train_remotely, _Errand(run, parcels, keys[run.seed], tracking), pure=False)
        for run in runs
    ]
    seen: dict[int, bytes | None] = {}
    try:
        finished = False
        while not finished:
            time.sleep(POLL_S)
            finished = all(future.done() for future in futures)
            for run in runs:
                files = client.get_metadata(keys[run.seed])
                if files.get(LAST) != seen.get(run.seed):
                    _write_files(run.path, files)
                    seen[run.seed] = files[LAST]
        client.gather(futures)
    finally:
        for key in keys.values():
            client.set_metadata(key, None)


class _Errand:
    """What a worker needs to train a seed."""

    def __init__(
        self, run: Run, parcels: list[cluster.PackedScenario], key: str, tracking: Tracking | None
    ) -> None:
        self.run, self.parcels, self.key, self.tracking = run, parcels, key, tracking


_ONE_AT_A_TIME = threading.Lock()
"""SB3 draws from global generators, so seeds must not share a process."""


def _train_remotely(errand: _Errand) -> None:
    from distributed import get_client

    from stenv.agents.learning.session import train_seed

    client, run = get_client(), errand.run
    scenarios = tuple(packed.unpack() for packed in errand.parcels)
    root = cluster.scratch() / errand.key
    path = root / run.path.parent.name / run.path.name
    run = dataclasses.replace(
        run, path=path, settings=run.settings.model_copy(update={"scenarios": scenarios})
    )

    def send() -> None:
        if client.get_metadata(errand.key) is None:
            raise InterruptedError("the caller has stopped")
        client.set_metadata(errand.key, _read_files(path))

    try:
        with _ONE_AT_A_TIME:
            _write_files(path, client.get_metadata(errand.key))
            train_seed(run, errand.tracking, send)
    finally:
        shutil.rmtree(root, ignore_errors=True)
