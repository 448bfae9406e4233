"""Optimal control beside Ipopt through CasADi, whose derivatives are exact expressions.

jaxqn runs under jit with default options, and compiling is left out on both sides. Ipopt has its
default tolerance of 1e-8. Run it on one core, as with `taskset -c 0`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from benchmarks.common import harness
from benchmarks.problems import control

# Ipopt's best for a start near the answer: a small first μ, and no push away from the bounds.
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6}
WARM |= {f"warm_start_{name}_push": 1e-9 for name in ("bound", "slack_bound", "mult_bound")}


def _ipopt(problem, **options):
    solver, inputs = problem.for_ipopt(**options)

    def solve(**changes):
        found = solver(**inputs | changes)
        assert solver.stats()["success"]
        return found | {"nit": solver.stats()["iter_count"]}

    return solve


def _succeeded(result):
    assert np.all(result.success)
    return result


def cold(flags):
    rows = []
    for name, make in control.PROBLEMS.items():
        for steps in [20] if flags.quick else [100, 1000]:
            problem = make()._replace(steps=steps)
            runners = harness.compile_all({"jaxqn": problem.solve}, problem.first)
            times, found = harness.race(runners | {"Ipopt": _ipopt(problem)}, rounds=3)
            ours, its = _succeeded(found["jaxqn"]), found["Ipopt"]
            counts, seconds = [int(ours.nit), its["nit"]], [*times.values()]
            rows.append([name, steps, f"{ours.fun:.6g}", f"{float(its['f']):.6g}", *counts])
            rows[-1] += [1e3 * t for t in seconds] + [seconds[0] / seconds[1]]
            rows[-1].append(1e6 * seconds[0] / counts[0] / steps)
    header = ["Steps", "f", "Ipopt's", "Iterations", "Ipopt's", "ms", "Ipopt's", "Ratio"]
    harness.table(["Problem", *header, "µs an iteration and step"], rows)


def receding(flags):
    """A loop in which the state is disturbed after each step, and the horizon has no fixed end."""
    problems = {"cart-pole": control.cart_pole(), "masses": control.masses()}
    rows = [
        [name, *_closed_loop(each, 3 if flags.quick else 40)] for name, each in problems.items()
    ]
    header = ["Iterations", "ms", "/ a cold solve", "/ Ipopt, shifted", "/ Ipopt, with multipliers"]
    harness.table(["A warm step", *header], rows)


def _closed_loop(problem, count):
    problem, steps = problem._replace(arrives=np.zeros_like(problem.arrives)), problem.steps
    kicks = 0.01 * np.random.default_rng(0).normal(size=(count, len(problem.first)))
    shift = lambda plan: jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), plan)

    def warm(state, kick):
        first, options = state.x["x"][0] + kick, {"constraints": problem.constraints}
        r = jaxqn.resume(problem.objective, state, (first,), x0=shift(state.x), **options)
        return r.state, (first, r.fun, r.success, r.nit - state.nit)

    start = _succeeded(jax.jit(problem.solve)(problem.first))
    runners = harness.compile_all({"warm": lambda s: jax.lax.scan(warm, s, kicks)[1]}, start.state)
    firsts, values, success, nit = map(np.asarray, runners["warm"]())
    assert success.all()
    afresh = lambda firsts: jax.lax.map(problem.solve, firsts).success
    runners |= harness.compile_all({"cold": afresh}, firsts)
    known = _ipopt(problem)(x0=np.hstack([np.ravel(a) for a in jax.tree.leaves(start.x)]))
    rolled = lambda a: np.r_[a.reshape(steps, -1)[1:], a.reshape(steps, -1)[-1:]].ravel()
    parts = lambda a: np.split(a.full().ravel(), [steps * problem.guess.size])
    both = lambda a: np.hstack([*map(rolled, parts(a))])

    def by_ipopt(solve, last=known):
        for first in firsts:
            duals = {"lam_x0": both(last["lam_x"]), "lam_g0": rolled(last["lam_g"].full())}
            last = solve(x0=both(last["x"]), p=first, **duals)
        return float(last["f"])

    for title, options in (("Ipopt", {}), ("Ipopt, warm", WARM)):
        runners[title] = functools.partial(by_ipopt, _ipopt(problem, **options))
    times, found = harness.race(runners, rounds=2)
    assert np.isclose(found["Ipopt, warm"], values[-1], rtol=1e-4, atol=1e-6)
    ratios = [times["warm"] / times[other] for other in ("cold", "Ipopt", "Ipopt, warm")]
    return float(nit.mean()), 1e3 * times["warm"] / count, *ratios


def batch(flags):
    problem = control.masses()
    firsts = np.random.default_rng(0).uniform(-1, 1, (4 if flags.quick else 128, 8))

    def effort(firsts):
        runs = jax.vmap(problem.solve)(firsts)
        return jnp.sum(runs.x["u"] ** 2), jnp.where(runs.success, runs.fun, jnp.nan)

    programs = {"jaxqn": lambda a: effort(a)[1], "with gradients": jax.grad(effort, has_aux=True)}
    runners, solve = harness.compile_all(programs, firsts), _ipopt(problem)
    runners["Ipopt"] = lambda: [float(solve(p=first)["f"]) for first in firsts]
    times, found = harness.race(runners, rounds=2)
    gradient, values = found["with gradients"]
    assert np.allclose(values, found["Ipopt"], rtol=1e-5)
    step = 1e-6 * np.random.default_rng(1).normal(size=firsts.shape)
    total = jax.jit(lambda a: effort(a)[0])
    change = (total(firsts + step) - total(firsts - step)) / 2
    assert np.isclose(np.vdot(gradient, step), change, rtol=1e-4, atol=0)
    row = [
        len(firsts),
        *(1e3 * t for t in times.values()),
        times["with gradients"] / times["Ipopt"],
    ]
    harness.table(["Problems", "ms", "With gradients", "A loop of Ipopt", "Ratio"], [row])


if __name__ == "__main__":
    parts = {"cold": cold, "receding": receding, "batch": batch}
    flags = harness.options(__doc__, only={"choices": parts})
    for name in [flags.only] if flags.only else parts:
        parts[name](flags)
