"""jaxqn and its peers behind one signature: solver(fun, x0, gtol, budget) -> (x, evaluations).

Each stops at max|g| ≤ gtol and at nothing else, with its default memory and line search.
"""

import contextlib
import functools
import time
import warnings

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import optimistix
import scipy.optimize

import jaxqn
from benchmarks.common.basic import optax_lbfgs, unsolved
from benchmarks.common.basic import ours as ours

with warnings.catch_warnings(action="ignore"):  # it announces that it is no longer maintained
    import jaxopt

# SciPy's BFGS multiplies n × n matrices, and would take hours on the largest problems.
HOST_SECONDS = 10


def optimistix_solver(base, gtol):
    class OnGradient(base):
        def terminate(self, fn, y, args, options, state, tags):
            done = ~state.first_step & ~(jnp.max(jnp.abs(state.f_info.grad)) > gtol)
            return done, optimistix.RESULTS.successful

    return OnGradient(rtol=0.0, atol=0.0)


def _optimistix(base, fun, x0, gtol, budget):
    solver = optimistix_solver(base, gtol)
    found = optimistix.minimise(lambda x, _: fun(x), solver, x0, max_steps=budget, throw=False)
    return found.value, found.stats["num_steps"]


def _jaxopt(base, fun, x0, gtol, budget):
    solver = base(fun, tol=0.0)
    going = lambda c: unsolved(c.state.grad, gtol, c.state.num_fun_eval, budget)
    first = jaxopt.OptStep(x0, solver.init_state(x0))
    x, state = jax.lax.while_loop(going, lambda c: solver.update(*c), first)
    return x, state.num_fun_eval


def jax_scipy(fun, x0, gtol, budget):
    options = {"gtol": gtol, "maxiter": budget}
    found = jax.scipy.optimize.minimize(fun, x0, method="BFGS", options=options)
    return found.x, found.nfev


LIMITED_MEMORY = {
    "optax L-BFGS": optax_lbfgs,
    "optimistix LBFGS": functools.partial(_optimistix, optimistix.LBFGS),
    "jaxopt LBFGS": functools.partial(_jaxopt, jaxopt.LBFGS),
}
COMPILED = LIMITED_MEMORY | {
    "optimistix BFGS": functools.partial(_optimistix, optimistix.BFGS),
    "jaxopt BFGS": functools.partial(_jaxopt, jaxopt.BFGS),
    "jax.scipy BFGS": jax_scipy,
}


class _Stop(Exception):
    pass


def _on_host(drive, value_and_grad, x0, gtol, budget, bounds=None):
    """Run a host solver on a jitted objective, and end it at the first point that passes."""
    seen = {"count": 0, "x": np.array(x0), "start": None}
    deadline = time.perf_counter() + HOST_SECONDS

    def watched(x):
        f, g = map(np.array, value_and_grad(x))
        seen.update(count=seen["count"] + 1, x=np.array(x))
        seen["start"] = f if seen["start"] is None else seen["start"]
        step = g if bounds is None else np.clip(x - g, *bounds) - x
        passed = np.max(np.abs(step)) <= gtol and f <= seen["start"]
        if passed or seen["count"] >= budget or time.perf_counter() > deadline:
            raise _Stop
        return float(f), g

    with warnings.catch_warnings(action="ignore"), contextlib.suppress(_Stop):
        drive(watched, np.array(x0), bounds and scipy.optimize.Bounds(*bounds))
    return seen["x"], seen["count"]


def _scipy(method, options, watched, x0, bounds):
    options = options | {"gtol": 0, "maxiter": 10**6}
    scipy.optimize.minimize(watched, x0, jac=True, method=method, bounds=bounds, options=options)


def _cg_descent(watched, x0, _):
    import pycgdescent

    def both(g, x):
        f, g[:] = watched(x)
        return f

    def gradient(g, x):
        both(g, x)

    pycgdescent.minimize(lambda x: watched(x)[0], x0, jac=gradient, funjac=both, tol=1e-300)


scipy_lbfgsb = functools.partial(_on_host, functools.partial(_scipy, "L-BFGS-B", {"ftol": 0}))
through_scipy = functools.partial(
    _on_host, functools.partial(_scipy, jaxqn.compat.scipy_method, {})
)

# These take the jitted value and gradient in place of `fun`.
ON_HOST = {
    "SciPy L-BFGS-B": scipy_lbfgsb,
    "SciPy BFGS": functools.partial(_on_host, functools.partial(_scipy, "BFGS", {})),
    "CG_DESCENT": functools.partial(_on_host, _cg_descent),
}
