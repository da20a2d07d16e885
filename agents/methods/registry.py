"""The built-in methods that need no weights. A new one is one line here."""

from stenv import optimizers
from stenv.agents.methods.budget import budget
from stenv.agents.methods.lyapunov import lyapunov
from stenv.agents.methods.max_weight import max_weight, size_weight
from stenv.agents.methods.packing import packing
from stenv.agents.methods.situation import Decide

BUILT_IN: dict[str, Decide] = {
    "optimal": lambda s: optimizers.optimal(
        s.problem, s.options.inner_solver, s.options.time_limit
    ),
    "search": lambda s: optimizers.search(s.problem),
    "algorithm1": lambda s: optimizers.algorithm1(
        s.problem, s.options.inner_solver, s.options.offloading
    ),
    "algorithm1-printed": lambda s: optimizers.algorithm1_printed(
        s.problem, s.options.inner_solver
    ),
    "ftp": lambda s: optimizers.ftp(s.problem, s.options.inner_solver),
    "zfbf": lambda s: optimizers.zfbf(s.problem, s.options.inner_solver),
    "ro": lambda s: optimizers.random_offloading(s.problem, s.rng),
    "acr": lambda s: optimizers.acr(s.problem, s.options.inner_solver),
    "hco": lambda s: optimizers.hco(s.problem, s.rng),
    "greedy": lambda s: optimizers.greedy(s.problem),
    "first-fit": lambda s: optimizers.first_fit(s.problem),
    "masked-random": lambda s: optimizers.masked_random(s.problem, s.rng),
    "anneal": lambda s: optimizers.anneal(s.problem, s.rng),
    "anneal-30": lambda s: optimizers.anneal(s.problem, s.rng, 30),
    "anneal-100": lambda s: optimizers.anneal(s.problem, s.rng, 100),
    "anneal-300": lambda s: optimizers.anneal(s.problem, s.rng, 300),
    "all-local": lambda s: optimizers.all_local(s.problem),
    "all-offload": lambda s: optimizers.all_offload(s.problem),
    "lyapunov": lambda s: lyapunov(s.problem, s.outlook),
    "packing": lambda s: packing(s.problem, s.outlook),
    "budget": lambda s: budget(s.problem, s.outlook, s.memory),
    "max-weight": lambda s: max_weight(s.problem, s.outlook),
    "size-weight": lambda s: size_weight(s.problem, s.outlook),
}
