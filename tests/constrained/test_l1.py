"""An L1 penalty with constraints, against the conditions of optimality and a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.common import close, positive_definite

BALANCED = jaxqn.Constraint(lambda x, *_: jnp.sum(x), equals=0.0)
quadratic = lambda x, Q, c: x @ Q @ x / 2 - c @ x


LARGE = [(8, "lbfgs"), (60, "auto"), (140, "auto")]


@pytest.mark.parametrize(
    ("n", "method"),
    [(8, "auto"), (8, "interior-point")]
    + [pytest.param(*case, marks=pytest.mark.exhaustive) for case in LARGE],
)
def test_trades_are_optimal_and_their_zeros_exact(n, method, dtype):
    zeros = 0
    for seed in range(12 if n < 10 else 2):
        rng = np.random.default_rng(seed)
        units, Q, c = 10 ** rng.uniform(-1, 1, n), positive_definite(rng, n), rng.normal(size=n)
        Q, c, cost = units[:, None] * Q * units, units * c, units * rng.choice([0, 0.5, 1], n)
        lower = -rng.choice([0, 0.3, np.inf], n) / units
        start = rng.normal(size=n) * (seed % 2) / units
        options = {"bounds": (lower, None), "l1": cost, "constraints": BALANCED, "method": method}
        r = jaxqn.minimize(quadratic, start, (Q, c), **options)
        x, tol = np.array(r.x, float), 10 * np.finfo(dtype).eps ** 0.5
        force = Q @ x - c - r.multipliers[0]
        up, down = force + np.where(x >= 0, cost, -cost), np.where(x > 0, cost, -cost) + force
        at_bound = r.x <= lower.astype(dtype)
        assert r.success and abs(x.sum()) < tol and np.array_equal(r.active == -1, at_bound)
        assert np.all(up > -tol * units) and np.all((down < tol * units) | at_bound)
        close(r.fun, quadratic(x, Q, c) + cost @ np.abs(x), tol)
        zeros += np.sum((x == 0) & (lower < 0))
    assert zeros > 10


def test_a_constraint_may_lead_out_of_the_first_orthant_and_no_trade_may_be_best():
    total = jaxqn.Constraint(jnp.sum, equals=-3.0)
    r = jaxqn.minimize(
        lambda x: x @ x / 100, jnp.ones(2), l1=jnp.array([1.0, 2]), constraints=total
    )
    assert r.success and r.x[1] == 0 and r.grad[1] == 0 and r.hess_inv().shape == (2, 2)
    close((r.x[0], r.fun, r.multipliers[0], r.grad[0]), (-3, 3.09, -1.06, -1.06), 1e-9)
    still = jaxqn.minimize(
        quadratic, np.ones(3), (np.eye(3), np.arange(3.0)), l1=2, constraints=BALANCED
    )
    assert still.success and not still.x.any()


V = np.array([3.0, -2, 0.7, 0.3])


def nearest(cost, misfit=lambda x: x - V, **options):
    """For a cost from 0.2 to 2.5, that is (2.5 − cost)·(1, −1, 0, 0)."""
    return jaxqn.least_squares(misfit, np.ones(4), l1=cost, constraints=BALANCED, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "interior-point"},
        {"jac": lambda x: np.eye(4)},
        {"misfit": lambda x: np.asarray(x) - V},
        {"max_step": 0.3},
    ],
    ids=lambda options: "-".join(options),
)
def test_a_fit(options, dtype):
    r = nearest(1.0, **options)
    assert r.success and not r.x[2:].any()
    close((r.x[:2], r.fun), (np.array([1.5, -1.5]), 4.54), np.finfo(dtype).eps ** 0.5)


def test_fixed_entries_callbacks_and_resume():
    seen = []
    options = {"fixed": np.arange(4) == 3, "method": "interior-point", "callback": seen.append}
    part = nearest(1.0, max_iter=2, **options)
    for r in (part, *seen):
        close(r.fun, np.sum((r.x - V) ** 2) / 2 + np.abs(r.x).sum(), 1e-12)
    for x0 in (None, np.array([-5.0, 5, 5, 1])):
        rest = jaxqn.resume(lambda x: x - V, part.state, x0=x0, constraints=BALANCED)
        close(rest.x, np.array([1, -2, 0, 1]), 1e-9)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("method", ["auto", "interior-point"])
def test_batches_and_derivatives(method):
    both = lambda cost: jax.jvp(
        lambda c: ((r := nearest(c, method=method)).x, r.fun), (cost,), (1.0,)
    )
    costs = np.array([0.5, 2.0])
    (x, _), (dx, df) = jax.jit(jax.vmap(both))(costs)
    way = np.array([1.0, -1, 0, 0])
    close((x, dx, df), (np.outer(2.5 - costs, way), np.stack([-way] * 2), 5 - 2 * costs), 1e-9)


@pytest.mark.exhaustive
def test_multistart():
    starts = np.random.default_rng(0).normal(size=(5, 4))
    found = jaxqn.multistart(quadratic, starts, (np.eye(4), V), l1=1.0, constraints=BALANCED)
    close(found.runs.x, np.tile([1.5, -1.5, 0, 0], (5, 1)), 1e-9)
