"""The jobs that `first_answer` times, each in a new process. Every answer is checked.

Times include tracing and compiling, but no imports. They use only names that 0.2.0 had.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn

TRUE = np.array([3.0, 1.5, 0.5])

# From the second, a fit is handed over to Levenberg-Marquardt, which must then be compiled too.
STARTS = {"easy": np.ones(3), "hard": np.array([1.0, 6, 1])}


def decay(t, a, k, c, exp=jnp.exp):
    return a * exp(-k * t) + c


# Edits of a model, all in three variables.
MODELS = [
    decay,
    lambda t, a, k, c: a / (1 + k * t) + c,
    lambda t, a, k, c: a * jnp.exp(-k * t**2) + c,
    lambda t, a, k, c: a * jnp.tanh(k * t) + c,
    lambda t, a, k, c: a * jnp.exp(-k * t) + c * t,
]


def data(model, m):
    t = np.linspace(0, 5, m)
    with jax.disable_jit():
        return t, np.asarray(model(t, *TRUE)) + np.random.default_rng(m).normal(0, 0.02, m)


def timed(solve):
    began = time.perf_counter()
    x = np.asarray(solve())
    seconds = time.perf_counter() - began
    assert np.allclose(x, TRUE, atol=0.2), x
    return seconds


def fit_by_jaxqn(residuals, x0):
    fit = jaxqn.least_squares(residuals, x0, covariance=True)
    assert fit.success and np.all(np.isfinite(fit.stderr))
    return fit.x


def fit_by_scipy(residuals, x0):
    value, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    fit = scipy.optimize.least_squares(
        lambda x: np.array(value(x)), x0, lambda x: np.array(jacobian(x))
    )
    assert np.all(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) > 0)
    return fit.x


def fit_by_optimistix(residuals, x0):
    import optimistix

    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    return optimistix.least_squares(lambda x, _: residuals(x), solver, jnp.asarray(x0)).value


def squares(residuals):
    return lambda x: jnp.sum(residuals(x) ** 2)


def minimize_by_jaxqn(residuals, x0):
    return jaxqn.minimize(squares(residuals), x0).x


def minimize_by_scipy(residuals, x0):
    both = jax.jit(jax.value_and_grad(squares(residuals)))
    on_host = lambda x: tuple(map(np.array, both(x)))
    return scipy.optimize.minimize(on_host, x0, jac=True, method="L-BFGS-B").x


def minimize_by_optimistix(residuals, x0):
    import optimistix

    fun, solver = lambda x, _: squares(residuals)(x), optimistix.BFGS(1e-8, 1e-8)
    return optimistix.minimise(fun, solver, jnp.asarray(x0)).value


def job(task, library, model, m, start):
    t, y = data(model, m)
    residuals = lambda x: model(t, *x) - y
    return functools.partial(globals()[f"{task}_by_{library}"], residuals, STARTS[start])


def first(task, library, start, m=30):
    return timed(job(task, library, decay, m, start))


def edits(task, *libraries):
    """The times for a new model or a new length of the data. The libraries take turns."""
    cases = [(model, 30) for model in MODELS] + [(decay, m) for m in range(31, 35)]
    times = [[timed(job(task, name, *case, "easy")) for name in libraries] for case in cases]
    return dict(zip(libraries, np.transpose(times[1:]).tolist(), strict=True))


def groups(count):
    """The time for all groups after the first, of a model in NumPy."""
    model = lambda t, a, k, c: decay(t, a, k, c, np.exp)
    fitters = {"jaxqn": jaxqn.compat.curve_fit, "scipy": scipy.optimize.curve_fit}
    sets = [data(model, m) for m in range(20, 21 + count)]
    times = {}
    for name, fit in fitters.items():
        times[name] = sum([timed(lambda: fit(model, *pair)[0]) for pair in sets][1:])  # noqa: B023
    return times


def repeat(task):
    solve = job(task, "jaxqn", decay, 30, "easy")
    return min(timed(solve) for _ in range(100))


def long_solve(way, evaluations):
    """From its usual start, Rosenbrock's chain takes over four evaluations for each variable."""
    chain = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    solve = lambda x0: jaxqn.minimize(chain, x0, max_evals=evaluations)
    began = time.perf_counter()
    result = (jax.jit(solve) if way == "jit" else solve)(np.tile([-1.2, 1], evaluations // 8))
    assert result.nfev == evaluations and result.fun < evaluations / 4
    return time.perf_counter() - began
