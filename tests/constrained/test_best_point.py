"""Whatever ends a constrained solve, it returns its best iterate, and can go on from its last."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from jaxqn import Constraint, Status
from tests.common import close, sample

DISC = Constraint(lambda x: x @ x, upper=1.0)
STARTS = np.random.default_rng(0).uniform(-1.5, 1.5, (6, 2))


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def with_aux(x):
    return rosenbrock(x), 2 * x


def best_of(points, rounding=1e-15):
    outside = np.maximum(np.sum(np.square(points), axis=1) - 1 - rounding, 0)
    return points[np.lexsort(([*map(rosenbrock, points)], outside))[0]]


@pytest.mark.parametrize("staged", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("method", sample(["auto", "lbfgs"], "auto"))
def test_a_spent_budget_returns_the_best_iterate_and_resumes_from_the_last(method, staged):
    path, exchanges = [], 0
    options = {"constraints": DISC, "callback": lambda now: path.append(now.x)}

    def first(x0, budget):
        return jaxqn.minimize(with_aux, x0, has_aux=True, max_iter=budget, method=method, **options)

    rest = lambda state, budget: jaxqn.resume(with_aux, state, max_iter=budget, **options)
    first, rest = (jax.jit(f) if staged else f for f in (first, rest))
    for x0 in STARTS:
        path[:] = [x0]
        whole, unbroken = jax.block_until_ready(first(x0, 1000)), np.array(path)
        path[:] = [x0]
        result = first(x0, 1)
        while result.status == Status.MAX_ITER:
            x = best_of(path, float(result.violation) + 3e-16 if result.violation < 1e-14 else 0)
            exchanges += not np.array_equal(x, path[-1])
            close((result.x, result.aux, result.fun), (x, 2 * x, rosenbrock(x)), 1e-12)
            close(result.grad, scipy.optimize.rosen_der(x), 1e-10)
            close(result.violation, max(x @ x - 1, 0), 1e-12)
            result = rest(result.state, 1)
        assert result.success
        assert result.nfev == whole.nfev
        close((np.array(path), result.aux), (unbroken, whole.aux), 1e-9)
    assert exchanges > 10


@pytest.mark.parametrize("through_scipy", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_a_callback_that_stops_at_a_worse_point_gets_the_best(through_scipy):
    path = [np.array([0.3, 0.6])]

    def stop(x):
        path.append(x)
        if not np.array_equal(x, best_of(path)):
            raise StopIteration

    if through_scipy:
        disc, method = {"type": "ineq", "fun": lambda x: 1 - x @ x}, jaxqn.compat.scipy_method
        options = {"constraints": disc, "method": method, "callback": stop}
        result = scipy.optimize.minimize(rosenbrock, path[0], **options)
    else:
        options = {"constraints": DISC, "has_aux": True, "callback": lambda now: stop(now.x)}
        result = jaxqn.minimize(with_aux, jnp.asarray(path[0]), **options)
    assert not result.success
    close(result.x, best_of(path), 0)
