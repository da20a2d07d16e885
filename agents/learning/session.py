"""Training one seed: learning, validating and checkpointing."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from stenv.agents.learning.adapter import LearningEnv, native
from stenv.agents.learning.algorithms import build_model, network_of
from stenv.agents.learning.curve import save_curve
from stenv.agents.learning.folder import BEST, CURVE, LAST, RUN, Row, Run, Tensors
from stenv.agents.learning.imitation import imitate
from stenv.agents.learning.restoring import load_weights
from stenv.agents.learning.validation import Validation
from stenv.agents.runtime.tracking import Tracking
from stenv.optimizers.support.errors import SolverError

_LOSSES = ("loss", "policy_gradient_loss", "value_loss", "entropy_loss", "approx_kl")


def train_seed(
    run: Run, tracking: Tracking | None = None, on_checkpoint: Callable[[], None] = lambda: None
) -> None:
    """Train a created run to its end, going on from its last checkpoint if it has one."""
    with _plain_torch(), contextlib.ExitStack() as stack:
        listeners: list[Callable[[Row], None]] = [lambda _: on_checkpoint()]
        if tracking:
            config = run.settings.model_dump(mode="json") | {"seed": run.seed}
            name = f"{run.path.parent.name}/{run.path.name}"
            identity = f"{name} {(run.path / RUN).stat().st_mtime_ns}"
            logger = stack.enter_context(tracking.run(run.path, name, identity, config))
            logger.define_metric("*", step_metric="steps")
            listeners.append(logger.log)
        session = _Session(run, listeners)
        stack.callback(session.env.close)
        session.learn()


@contextlib.contextmanager
def _plain_torch() -> Iterator[None]:
    """One thread is fastest for so small a network, and makes weights repeat on any core count."""
    threads, validating = torch.get_num_threads(), torch.distributions.Distribution._validate_args
    torch.set_num_threads(1)
    torch.distributions.Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.distributions.Distribution.set_default_validate_args(validating)


class _Session(BaseCallback):
    """Checkpoints fall between rollouts, when the model has learnt from all it has played."""

    def __init__(self, run: Run, listeners: list[Callable[[Row], None]]) -> None:
        super().__init__()
        self.run, self.settings, self._listeners = run, run.settings, listeners
        saved, facts = run.load(LAST) if (run.path / LAST).exists() else ({}, {})
        self._saved_at = int(facts.get("steps", -1))
        self._started = time.monotonic() - facts.get("seconds", 0.0)
        self._rows = [row for row in run.metrics() if row["steps"] <= self._saved_at]
        self._best = run.load(BEST)[1]["over_expert"] if (run.path / BEST).exists() else math.inf
        settings, each = self.settings, self.settings.envs // len(self.settings.scenarios)
        options = {"inner_solver": settings.inner_solver, "threads": 1}
        self.env = LearningEnv(
            [native(settings.env_id, each, scenario=s, **options) for s in settings.scenarios]
        )
        # Copy i is seeded seed + i, so neighbouring seeds, or a resumed run, would share slots.
        mixed = int(
            np.random.SeedSequence([run.seed, self._saved_at + 1]).generate_state(1)[0] >> 1
        )
        self._model = build_model(
            settings.algo, self.env, settings.hyperparameters, settings.width, mixed
        )
        self._validation = Validation(settings)
        if saved:
            self._restore(saved)

    def learn(self) -> None:
        model, settings = self._model, self.settings
        if self._saved_at < 0:
            extra = {}
            if settings.imitate:
                loss = imitate(model, self.env, settings.imitate, settings.imitation_slots)
                extra["imitation_loss"] = loss
            self._checkpoint(extra)
        if model.num_timesteps < settings.steps:
            remaining = settings.steps - model.num_timesteps
            model.learn(remaining, self, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
            self._refuse_divergence()
            self._checkpoint({})

    def _refuse_divergence(self) -> None:
        if not np.isfinite(self._model.policy.parameters_to_vector()).all():
            raise SolverError(
                f"{self.run.path}: training diverged after {self._model.num_timesteps:,} steps, "
                "and the weights are no longer finite. The earlier checkpoints are kept. Train "
                "again with a lower learning_rate (see --hyper)."
            )

    def _on_rollout_start(self) -> None:
        self._refuse_divergence()
        every = self.settings.checkpoint_every
        if self._model.num_timesteps // every > self._saved_at // every:
            self._checkpoint({})

    def _on_step(self) -> bool:
        return True

    def _checkpoint(self, extra: Row) -> None:
        run, model = self.run, self._model
        steps = self._saved_at = model.num_timesteps
        recorded = model.logger.name_to_value
        row = self._validation.score(network_of(model)) | extra
        row |= {
            name: float(recorded[f"train/{name}"])
            for name in _LOSSES
            if f"train/{name}" in recorded
        }
        row = {"steps": steps, "seconds": round(time.monotonic() - self._started, 1)} | row
        self._rows.append(row)
        if row["over_expert"] <= self._best:
            self._best = row["over_expert"]
            network = getattr(network_of(model), "scorer", model.policy)
            run.save(BEST, _arrays(network.state_dict()), steps=steps, over_expert=self._best)
        run.save_metrics(self._rows)
        save_curve(self._rows, f"{self.settings.algo}, seed {run.seed}", run.path / CURVE)
        state = {f"policy/{name}": value for name, value in model.policy.state_dict().items()}
        for index, moments in model.policy.optimizer.state_dict()["state"].items():
            state |= {f"optimizer/{index}/{name}": value for name, value in moments.items()}
        run.save(LAST, _arrays(state), steps=steps, seconds=row["seconds"])
        for listener in self._listeners:
            listener(row)

    def _restore(self, saved: Tensors) -> None:
        policy, weights = self._model.policy, {}
        moments: dict[int, dict[str, torch.Tensor]] = {}
        for key, value in saved.items():
            kind, _, name = key.partition("/")
            if kind == "optimizer":
                index, _, name = name.partition("/")
                moments.setdefault(int(index), {})[name] = torch.tensor(value)
            else:
                weights[name] = value
        load_weights(policy, weights, self.run.path / LAST)
        policy.optimizer.load_state_dict(policy.optimizer.state_dict() | {"state": moments})
        self._model.num_timesteps = self._saved_at
        if self.settings.algo == "dqn":  # its replay buffer is not kept; refill some of it first
            self._model.learning_starts = self._saved_at + self.settings.steps // 100  # type: ignore[union-attr]


def _arrays(tensors: dict[str, torch.Tensor]) -> Tensors:
    return {name: value.detach().numpy().copy() for name, value in tensors.items()}
