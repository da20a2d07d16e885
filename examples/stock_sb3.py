"""Stock Stable-Baselines3 on the registered id. Train for far longer to get a good agent."""

import gymnasium
from stable_baselines3 import PPO

from stenv.agents import evaluate

if __name__ == "__main__":
    env = gymnasium.make("stenv:SatOffload-v0", scenario="congested")
    model = PPO("MlpPolicy", env, n_steps=256, n_epochs=2, gamma=0.0, seed=0).learn(512)
    print(evaluate({"my PPO": model, "ro": "ro"}, "congested", slots=40, workers=1))
