"""Programs with whole coefficients, where more rows meet in a point than there are variables."""

import itertools

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxqn


@jax.jit
def solve(x0, c, Q, A, b, units, row_units):
    f = lambda x: (c + Q @ (x / units) / 2) @ (x / units)
    rows = jaxqn.Constraint(lambda x: row_units * (A @ (x / units)), upper=row_units * b)
    result = jaxqn.minimize(f, x0 * units, bounds=(0, 3 * units), constraints=rows)
    return result.success, result.x / units, result.multipliers[0] * row_units


def program(seed, curved):
    rng = np.random.default_rng(seed)
    A, c, Q = (rng.integers(-2, 3, shape) * 1.0 for shape in [(6, 4), 4, (4, 4)])
    b = A @ rng.integers(0, 2, 4) * (seed % 3 > 0) + rng.integers(0, 2, 6)
    x0, spread = 3 * rng.normal(size=4) * (seed % 2), 4 * (seed % 4 > 1)
    units = (10 ** rng.uniform(-spread, spread, size) for size in (4, 6))
    return x0, c * (not curved or seed % 2), (Q + Q.T) * curved, A, b, *units


@pytest.mark.parametrize("curved", [False, True])
def test_the_answer_is_a_minimum_with_its_multipliers(curved):
    failures = 0
    for seed in range(400):
        _, c, Q, A, b, *_ = case = program(seed, curved)
        success, x, multipliers = map(np.asarray, solve(*case))
        if not success:
            failures += 1
            continue
        assert np.all(A @ x <= b + 1e-9), seed
        force = c + Q @ x - multipliers @ A
        assert np.all(force[x > 1e-7] < 1e-6) and np.all(force[x < 3 - 1e-7] > -1e-6), seed
        assert np.all(multipliers <= 0) and abs(multipliers @ (A @ x - b)) < 1e-6, seed
        assert multipliers.min() > -500, seed  # and so not at a cap
        if not curved:
            assert c @ x <= scipy.optimize.linprog(c, A, b, bounds=(0, 3)).fun + 1e-8, seed
    assert failures <= (3 if curved else 0)  # one indefinite program in 2,000 fails


@pytest.mark.parametrize("seed", [84, 138, 738, 832])
def test_a_way_down_that_a_further_row_shuts_is_not_the_last_one_tried(seed):
    _, c, Q, A, b, *_ = case = program(seed, curved=True)
    success, x, _ = map(np.asarray, solve(*case))
    near = x + np.array([*itertools.product(range(-2, 3), repeat=4)]) / 100
    near = near[np.all(near @ A.T <= b + 1e-12, axis=1) & np.all(abs(near - 1.5) < 1.5 + 1e-12, 1)]
    f = lambda x: np.sum((c + x @ Q / 2) * x, axis=-1)
    assert success
    assert f(near).min() >= f(x) - 1e-9
