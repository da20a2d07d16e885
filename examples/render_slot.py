"""A picture of one slot. For a film, wrap the environment in Gymnasium's RecordVideo."""

import gymnasium
from matplotlib.image import imsave

from stenv.optimizers import search

env = gymnasium.make("stenv:SatOffload-v0", scenario="overloaded", render_mode="rgb_array")
env.reset(seed=4)
*_, info = env.step(search(env.unwrapped.problem))
imsave("slot.png", env.render())
print(f"slot.png shows a slot of cost {info['cost']:.1f} J")
