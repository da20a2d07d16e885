"""Tianshou, TorchRL and Minari take the environments as they come."""

import re
import runpy
from pathlib import Path

import gymnasium
import numpy as np
import pytest

import stenv.env
from stenv.wrappers import ContinuousActions, MaskInInfo, MaskInObservation

EXAMPLES = Path(__file__).parents[2] / "examples" / "libraries"
IDS = ("SatOffload-v0", "SatOffloadSequential-v0")
SMALL = {"ground_users": 2, "space_users": 1, "episode_slots": 2}


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_the_example_takes_no_masked_action(name, capsys, monkeypatch):
    pytest.importorskip(name.split("_")[0])
    monkeypatch.setenv("MINARI_DATASETS_PATH", "restored afterwards")
    step, masks, allowed = stenv.env.SatOffloadEnv.step, [], []

    def watched(env, action):
        masks.append(env.action_masks())
        allowed.append(masks[-1][action])
        return step(env, action)

    monkeypatch.setattr(stenv.env.SatOffloadEnv, "step", watched)
    runpy.run_path(str(EXAMPLES / name))
    assert re.match(r"0 masked actions in 400 steps\nmean cost \d", capsys.readouterr().out)
    assert len(allowed) == 400
    assert all(allowed)
    assert np.mean(masks) < 0.7  # so there was much to get wrong


@pytest.mark.parametrize("env_id", IDS)
def test_torchrl_makes_the_environment_by_its_id(env_id):
    envs = pytest.importorskip("torchrl.envs")
    env = envs.GymEnv(f"stenv:{env_id}", categorical_action_encoding=True, **SMALL)
    envs.check_env_specs(env)
    assert len(env.rollout(100)) == (6 if "Sequential" in env_id else 2)


@pytest.mark.parametrize(
    ("mode", "wrap"),
    [
        ("SameStep", lambda env: env),
        ("Disabled", MaskInObservation),
        ("Disabled", ContinuousActions),
    ],
)
@pytest.mark.parametrize("env_id", IDS)
def test_torchrl_wraps_the_native_vector_environment(env_id, mode, wrap):
    envs = pytest.importorskip("torchrl.envs")
    native = gymnasium.make_vec(env_id, 3, autoreset_mode=mode, **SMALL)
    env = envs.GymWrapper(wrap(native), categorical_action_encoding=True)
    steps = env.rollout(12, break_when_any_done=False)
    assert steps.shape == (3, 12)
    assert steps["next", "truncated"].sum() == (6 if "Sequential" in env_id else 18)


def test_torchrl_wraps_the_pettingzoo_environment_with_its_masks():
    envs = pytest.importorskip("torchrl.envs")
    agents = stenv.parallel_env(scenario="overloaded", episode_slots=5)
    env = envs.PettingZooWrapper(
        agents, group_map={"users": agents.possible_agents}, use_mask=False
    )
    steps = env.rollout(10)["users"]
    assert steps.shape == (5, 20)
    assert not steps["action_mask"].all()
    assert steps["action_mask"].gather(-1, steps["action"][..., None]).all()


@pytest.mark.filterwarnings("ignore:.* is set to None")
@pytest.mark.parametrize("env_id", IDS)
def test_minari_records_infos_and_recovers_the_environment(env_id, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = MaskInObservation(MaskInInfo(gymnasium.make(env_id, **SMALL)), "obs", "mask")
    env = minari.DataCollector(env, record_infos=True)
    (first, info), costs = env.reset(seed=0), []
    while len(costs) < 2:
        *_, info = env.step(env.action_space.sample(info["action_mask"]))
        costs += [info["cost"]] * info["slot_ended"]
    dataset = env.create_dataset("test-v0")
    infos = dataset[0].infos
    assert infos["cost"][infos["slot_ended"]].tolist() == costs
    np.testing.assert_equal(dataset.recover_environment().reset(seed=0)[0], first)
