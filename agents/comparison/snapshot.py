"""A simulator's slots as `Problem`s, without checking again what the simulator itself drew."""

import numpy as np

from stenv.optimizers.problem import NODE_RANGES, USER_RANGES, Problem
from stenv.simulation.simulator import Simulator


class Snapshots:
    """Of a simulator's first episode. Slots from an edit or a file are always checked."""

    def __init__(self, simulator: Simulator) -> None:
        scenario, batch = simulator.scenario, simulator.episodes
        users, nodes, links = batch.users[0], batch.nodes[0], batch.links[0]
        self._simulator = simulator
        self._checked: Problem | None = None
        self._views = {name: users[name] for name in USER_RANGES}
        self._views |= {name: nodes[name] for name in NODE_RANGES}
        self._views |= {
            "ground_channel": batch.ground_channel[0],
            "satellite_channel": batch.satellite_channel[0],
            "optical_gain": links["gain"][scenario.ground_users :, scenario.base_stations :],
            "reachable": links["reachable"],
            "fixed_delay_s": links["fixed_delay_s"],
        }

    def take(self) -> Problem:
        """The present slot. The first is checked in full, and gives the fields that never vary."""
        if self._checked is None or self._simulator.source:
            self._checked = self._simulator.problem(0)
            return self._checked
        fields = dict(vars(self._checked))
        for name, view in self._views.items():
            fields[name] = np.array(view, fields[name].dtype, order="C")
            fields[name].setflags(write=False)
        problem = object.__new__(Problem)
        vars(problem).update(fields)
        return problem
