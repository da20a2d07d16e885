"""One task on one link: the least CPU it needs, and its best power at given prices.

The unknown is the spectral efficiency x = ln(1 + SINR). With a = d ln 2 / B it fixes the rest:
send time t = a / x, power p = (e^x - 1) / gain, and CPU share f = w / (window - t), because the
deadline is tight at any optimum. This is the substitution of eq. (37).
"""

import math
from typing import NamedTuple

from stenv.optimizers.kernels.jit import kernel


class Task(NamedTuple):
    """A task, a link and a node, as plain numbers."""

    airtime_s: float  # a: the send time at one nat per second per hertz
    cycles: float  # w
    window_s: float  # the deadline less the fixed delay
    max_power_w: float
    weight: float
    coefficient: float  # tau
    gain: float  # SINR per watt


@kernel
def cpu_hz(task: Task, power_w: float) -> float:
    """The share that just meets the deadline at this power; infinite if none does."""
    left_s = task.window_s - task.airtime_s / math.log1p(power_w * task.gain)
    return task.cycles / left_s if left_s > 0 else math.inf


@kernel
def need_hz(task: Task) -> float:
    """The least share that meets the deadline: the one at full power."""
    return cpu_hz(task, task.max_power_w)


@kernel
def energy_j(task: Task, power_w: float, share_hz: float) -> float:
    """Weighted energy to send and compute, eq. (13), (15) and (17), with the deadline tight."""
    sending_s = task.window_s - task.cycles / share_hz
    if sending_s < 1e-4 * task.window_s:  # the subtraction has lost too many digits
        sending_s = task.airtime_s / math.log1p(power_w * task.gain)
    return task.weight * (power_w * sending_s + task.coefficient * task.cycles * share_hz**2)


@kernel
def time_value_w(task: Task, share_hz: float, price: float) -> float:
    """What one more second of computing would save, at `price` joules per hertz."""
    slope = 2 * task.weight * task.coefficient * task.cycles * share_hz + price
    return slope * share_hz**2 / task.cycles


@kernel
def _haste_cost_w(task: Task, x: float, sinr: float, harm: float) -> float:
    """What sending one second sooner would cost, at `harm` joules per watt of interference."""
    # e^x (x - 1) + 1 cancels for small x, where its series takes over.
    curve = x * x * (0.5 + x / 3 + x * x / 8) if x < 1e-3 else (1 + sinr) * x - sinr
    return (task.weight * curve + harm * (1 + sinr) * x * x / task.airtime_s) / task.gain


@kernel
def full_power_price(task: Task, harm: float) -> float:
    """The price per hertz from which the task sends at full power; negative if it always does."""
    sinr = task.max_power_w * task.gain
    share = need_hz(task)
    haste = _haste_cost_w(task, math.log1p(sinr), sinr, harm)
    return (haste - time_value_w(task, share, 0.0)) * task.cycles / share**2


@kernel
def best_response(task: Task, limit_hz: float, price: float, harm: float) -> tuple[float, float]:
    """The (power, share) of least energy + price * share + harm * power, with share <= limit.

    A task that needs more than the limit gets full power and its need.
    """
    sinr = task.max_power_w * task.gain
    high = math.log1p(sinr)
    left_s = task.window_s - task.airtime_s / high
    need = task.cycles / left_s if left_s > 0 else math.inf
    if need >= limit_hz:
        return task.max_power_w, need
    haste, value = _haste_cost_w(task, high, sinr, harm), time_value_w(task, need, price)
    if haste <= value:
        return task.max_power_w, need
    low = task.airtime_s / (task.window_s - task.cycles / limit_hz)
    x = low if value == 0 else _root(task, low, high, high - math.log(haste / value), price, harm)
    left_s = task.window_s - task.airtime_s / x
    return math.expm1(x) / task.gain, task.cycles / max(left_s, task.cycles / limit_hz)


@kernel
def _root(task: Task, low: float, high: float, x: float, price: float, harm: float) -> float:
    """Where haste costs what it saves. Newton on the log of their ratio, kept in a bracket."""
    for _ in range(100):
        if not low < x < high:
            x = math.sqrt(low * high)
        sinr = math.expm1(x) if x < 1 else math.exp(x) - 1
        sending_s = task.airtime_s / x
        share = task.cycles / (task.window_s - sending_s)
        haste, value = _haste_cost_w(task, x, sinr, harm), time_value_w(task, share, price)
        if haste > value:
            high = x
        else:
            low = x
        rise = (1 + sinr) * x * (task.weight + harm * (x + 2) / task.airtime_s) / task.gain
        fall = (3 * value - price * share**2 / task.cycles) * share / task.cycles * sending_s / x
        step = math.log(haste / value) / (rise / haste + fall / value)
        x -= step
        # Convergence is quadratic, so the error left is about the square of this step.
        if abs(step) < 1e-6 * x * task.cycles / (share * task.window_s) or high - low < 1e-15 * x:
            break
    return min(max(x, low), high) if math.isfinite(x) else high
