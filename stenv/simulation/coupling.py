"""What ties one slot to the next: satellite batteries and link set-up. Not in the paper."""

from stenv.optimizers.kernels.jit import kernel
from stenv.optimizers.kernels.slot import Slot
from stenv.optimizers.support.arrays import Floats, Ints, Records
from stenv.physics.draws import Key, between, branch
from stenv.simulation.state import State, drain_j

NOBODY = -1


@kernel
def forget(state: State, stations: int) -> None:
    """Start an episode: nobody has been served, and no satellite has been met."""
    for user in range(len(state.user_states)):
        state.user_states[user].served_by = NOBODY
    for node in range(len(state.node_states)):
        node_state = state.node_states[node]
        node_state.identity = NOBODY - 1 - node if node < stations else NOBODY
        node_state.charge_j = node_state.load = node_state.drained_j = node_state.spilled_j = 0.0


@kernel
def meet_satellites(rules: Records, key: Key, sky: Records, slot: Slot, state: State) -> None:
    """Note who is overhead, and offer no more CPU than each battery can pay for.

    With shares summing to at most f, tasks of deadline at most Z spend at most tau Z f^3.
    """
    stations, clock = slot.ground_channel.shape[1], state.clock[0]
    longest_s = 0.0
    for user in range(len(slot.users)):
        longest_s = max(longest_s, slot.users[user].deadline_s)
    for n in range(len(sky)):
        seen, node_state, node = sky[n], state.node_states[stations + n], slot.nodes[stations + n]
        own = branch(key, seen.identity)
        if seen.identity != node_state.identity:
            share = between(own, 0, rules.min_initial_charge, 1.0)
            node_state.charge_j = rules.battery_j * share if seen.identity != NOBODY else 0.0
        node_state.identity, node_state.sunlit, node_state.battery_j = (
            seen.identity,
            seen.sunlit,
            rules.battery_j,
        )
        node_state.sets_in_s = max(seen.sets_at_s - clock.start_s - clock.slot * clock.slot_s, 0.0)
        solar_w = between(own, 1, rules.min_solar_power_w, rules.max_solar_power_w)
        node_state.harvest_j = (
            solar_w * clock.slot_s if seen.sunlit and rules.battery_j > 0 else 0.0
        )
        if rules.battery_j > 0 and node.energy_coefficient > 0:
            cube = node_state.charge_j / (node.energy_coefficient * longest_s)
            node.cpu_hz = min(node.cpu_hz, cube ** (1 / 3))


@kernel
def add_handover(rules: Records, slot: Slot, state: State) -> None:
    """Add the set-up time to every link but the one that served its user in the slot before."""
    for user in range(len(state.user_states)):
        user_state = state.user_states[user]
        user_state.last_target = NOBODY
        for node in range(len(state.node_states)):
            if (
                user_state.served_by != NOBODY
                and state.node_states[node].identity == user_state.served_by
            ):
                user_state.last_target = node
            elif slot.links[user, node].reachable:
                slot.links[user, node].fixed_delay_s += rules.handover_s


@kernel
def remember(slot: Slot, state: State, target: Ints, cpu_hz: Floats) -> None:
    """Close a slot: note who served whom, then drain the batteries, then charge them."""
    nodes = len(state.node_states)
    for node in range(nodes):
        state.node_states[node].load = state.node_states[node].drained_j = 0.0
    for user in range(len(target)):
        node, user_state = target[user], state.user_states[user]
        user_state.last_choice, user_state.served_by = node, NOBODY
        if node < nodes:
            node_state = state.node_states[node]
            user_state.served_by = node_state.identity
            node_state.load += cpu_hz[user] / slot.nodes[node].cpu_hz
            node_state.drained_j += drain_j(slot.users[user], slot.nodes[node], cpu_hz[user])
    for node in range(nodes):
        node_state = state.node_states[node]
        if node_state.battery_j > 0:
            level = node_state.charge_j - node_state.drained_j + node_state.harvest_j
            node_state.spilled_j = max(level - node_state.battery_j, 0.0)
            node_state.charge_j = min(level, node_state.battery_j)
