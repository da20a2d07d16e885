"""What ties one slot to the next: satellite batteries and link set-up. Not in the paper."""

from stenv.optimizers.kernels.jit import kernel
from stenv.optimizers.kernels.slot import Slot
from stenv.optimizers.support.arrays import Floats, Ints, Records
from stenv.physics.draws import Key, between, branch
from stenv.simulation.state import Board, drain_j

NOBODY = -1


@kernel
def forget(board: Board, stations: int) -> None:
    """Start an episode: nobody has been served, and no satellite has been met."""
    for user in range(len(board.seats)):
        board.seats[user].served_by = NOBODY
    for node in range(len(board.stock)):
        stock = board.stock[node]
        stock.identity = NOBODY - 1 - node if node < stations else NOBODY
        stock.charge_j = stock.load = stock.drained_j = stock.spilled_j = 0.0


@kernel
def meet_satellites(rules: Records, key: Key, sky: Records, slot: Slot, board: Board) -> None:
    """Note who is overhead, and offer no more CPU than each battery can pay for.

    With shares summing to at most f, tasks of deadline at most Z spend at most tau Z f^3.
    """
    stations, clock = slot.ground_channel.shape[1], board.clock[0]
    for n in range(len(sky)):
        seen, stock, node = sky[n], board.stock[stations + n], slot.nodes[stations + n]
        own = branch(key, seen.identity)
        if seen.identity != stock.identity:
            share = between(own, 0, rules.min_initial_charge, 1.0)
            stock.charge_j = rules.battery_j * share if seen.identity != NOBODY else 0.0
        stock.identity, stock.sunlit, stock.battery_j = seen.identity, seen.sunlit, rules.battery_j
        stock.sets_in_s = max(seen.sets_at_s - clock.start_s - clock.slot * clock.slot_s, 0.0)
        solar_w = between(own, 1, rules.min_solar_power_w, rules.max_solar_power_w)
        stock.harvest_j = solar_w * clock.slot_s if seen.sunlit and rules.battery_j > 0 else 0.0
        if rules.battery_j > 0 and node.energy_coefficient > 0:
            cube = stock.charge_j / (node.energy_coefficient * rules.longest_deadline_s)
            node.cpu_hz = min(rules.satellite_cpu_hz, cube ** (1 / 3))


@kernel
def charge_handover(rules: Records, slot: Slot, board: Board) -> None:
    """Add the set-up time to every link but the one that served its user in the slot before."""
    for user in range(len(board.seats)):
        seat = board.seats[user]
        seat.last_target = NOBODY
        for node in range(len(board.stock)):
            if seat.served_by != NOBODY and board.stock[node].identity == seat.served_by:
                seat.last_target = node
            elif slot.links[user, node].reachable:
                slot.links[user, node].fixed_delay_s += rules.handover_s


@kernel
def remember(slot: Slot, board: Board, target: Ints, cpu_hz: Floats) -> None:
    """Close a slot: note who served whom, then drain the batteries, then charge them."""
    nodes = len(board.stock)
    for node in range(nodes):
        board.stock[node].load = board.stock[node].drained_j = 0.0
    for user in range(len(target)):
        node, seat = target[user], board.seats[user]
        seat.last_choice, seat.served_by = node, NOBODY
        if node < nodes:
            stock = board.stock[node]
            seat.served_by = stock.identity
            stock.load += cpu_hz[user] / slot.nodes[node].cpu_hz
            stock.drained_j += drain_j(slot.users[user], slot.nodes[node], cpu_hz[user])
    for node in range(nodes):
        stock = board.stock[node]
        if stock.battery_j > 0:
            level = stock.charge_j - stock.drained_j + stock.harvest_j
            stock.spilled_j = max(level - stock.battery_j, 0.0)
            stock.charge_j = min(level, stock.battery_j)
