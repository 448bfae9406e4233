"""The jobs that `first_answer` times, each in a new process. Every answer is checked.

Times include tracing and compiling, but no imports. They use only names that 0.3.0 had.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn

TRUE = np.array([3.0, 1.5, 0.5])

# From the second, a fit is handed over to Levenberg-Marquardt.
STARTS = {"easy": np.ones(3), "hard": np.array([1.0, 6, 1])}


def decay(t, a, k, c, exp=jnp.exp):
    return a * exp(-k * t) + c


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


def notebook():
    """A peak is fitted, and then edited in the usual ways: (name, fun, x0, options)."""
    t = np.linspace(-5, 5, 200)
    peak = lambda a, at, width, exp=jnp.exp: a * exp(-(((t - at) / width) ** 2))
    y = peak(3, 0.4, 1.1, np.exp) + peak(1, -2.5, 0.5, np.exp) + 0.5 + 0.05 * t
    y += 0.02 * np.sin(9 * t * t)
    one = lambda p: peak(*p[:3]) + p[3] - y
    two = lambda p: one(p) + p[4] * t + peak(*p[5:])
    x0, tied = np.array([2, 0, 1, 0, 0, 1, -2, 1.0]), lambda p: p[2] - 2 * p[7]
    yield "The first fit", one, x0[:4], {}
    yield "Add a parameter", lambda p: one(p) + p[4] * t, x0[:5], {}
    yield "Add a peak", two, x0, {}
    yield "Add a bound", two, x0, {"bounds": (-2.4, np.inf)}
    yield "Add a constraint", two, x0, {"constraints": {"type": "eq", "fun": tied}}
    yield "As a likelihood", lambda p: jnp.sum(jnp.log1p(two(p) ** 2)), x0, {}


def edit_by_jaxqn(is_fit, fun, x0, options):
    solve = jaxqn.least_squares if is_fit else jaxqn.minimize
    result = solve(fun, x0, covariance=True, **options)
    assert result.success and np.all(np.isfinite(result.stderr))
    return float(result.fun), result


def edit_by_scipy(is_fit, fun, x0, options):
    """It compiles the model for each edit, as a rerun cell does. Errors come from J or from H."""
    host = lambda function: lambda x, jitted=jax.jit(function): jax.device_get(jitted(x))  # noqa: B008
    own = lambda x: fun(x)
    if is_fit and "constraints" not in options:
        fit = scipy.optimize.least_squares(host(own), x0, host(jax.jacfwd(own)), **options)
        f, hessian = fit.cost, fit.jac.T @ fit.jac
    else:
        value = (lambda x: jnp.sum(own(x) ** 2) / 2) if is_fit else own
        both = host(jax.value_and_grad(value))
        fit = scipy.optimize.minimize(both, x0, jac=True, tol=1e-9 if is_fit else None, **options)
        f, hessian = fit.fun, host(jax.hessian(value))(fit.x)
    assert np.all(np.diag(np.linalg.inv(hessian)) > 0)
    return float(f), fit


def six_edits(library):
    """For each edit, the seconds and f. Then the seconds of a profile after the third."""
    rows = {}
    for name, fun, x0, options in notebook():
        began = time.perf_counter()
        f, result = globals()[f"edit_by_{library}"](name != "As a likelihood", fun, x0, options)
        rows[name] = time.perf_counter() - began, f
        if name == "Add a peak":
            fit = fun, result
    if library == "jaxqn":
        began = time.perf_counter()
        lower, upper = map(np.asarray, jaxqn.profile(*fit))
        rows["profile"] = time.perf_counter() - began, 0
        assert np.allclose((upper - lower) / 2, fit[1].stderr, rtol=0.05)
    return rows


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
