"""The test functions, against tabulated values at their starts and their known minima."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxqn import problems

# f(start) at n = 12 (n = 2 for the first three), in the order of each paper's rows.
SPECTRAL = [
    6420.833333, 2047.916667, 800, 13.40259826, 20.61938194, 1100, 4494.2304, 55, 22, 2403,
    58.973214, 2910991166, 6.542848594, 14.5759044, -33.01535487, 19.51, 303, 14.46099984,
    32.61938194, -3.380618058, -3.380618058, 9963.9011, 3.37037735, 12, 17.45644669, 33, 36,
    9.653408181, 5.273680925, 140.6193819, 12, 24.08630974, 0.75, 3.360627115, 526.1162889, 2,
    8, 7020, 2496, 1588, 6890.0304, 422560.0625, 649, 650, 18090, 55,
]  # fmt: skip
RANK_ONE = [
    57576, 4494.2304, 145.2, 645, 25334, 4444, 10000, 3.798547534, 5, 58.973214, 2403,
    136.4444444, 270, 7.547786355,
]  # fmt: skip
FURTHER = [
    0.4040237611, 2565.2, 6914.2304, 19.86, 36.195, 21.375, 39, 74, 4.4, 23, 636, 964.4371,
    35.64, 1.50000006e+10, 38, 21.4375, 143.25, 7744.276446, 96, 108.0598324, 34.425, 650, 650,
    1808, 77, 4404, 14, 9.676916325, 203, 8611457.542, 0.6561, 4403.999961, 47.71495465,
    5335.818885, 281861.8637, 0.81, 422175.0676, 115, 181, 313, 598.12, 91.41666667,
    158.2083333, 289.4166667, 572.8266667, 83.15972222, 150.1076389, 281.1597222, 564.2322222,
]  # fmt: skip

AT_START = {
    **dict(zip(problems.names("spectral"), SPECTRAL, strict=True)),
    **dict(zip(problems.names("rank-one"), RANK_ONE, strict=True)),
    **dict(zip(problems.names()[-len(FURTHER) :], FURTHER, strict=True)),
}


@pytest.mark.parametrize("name", AT_START)
def test_value_at_the_start_and_at_the_minimum(name):
    problem = problems.get(name)
    value_and_grad = jax.jit(jax.value_and_grad(problem.fun))
    assert value_and_grad(problem.x0)[0] == pytest.approx(AT_START[name], rel=1e-9)
    if problem.x_min is not None:
        f, g = value_and_grad(problem.x_min)
        assert f == pytest.approx(problem.f_min, rel=1e-7, abs=1e-12)
        assert np.abs(g).max() < 1e-3  # some minimisers are tabulated to five digits


def test_the_papers_lists_and_other_sizes():
    assert [len(problems.names(p)) for p in ("spectral", "rank-one", "memoryless")] == [46, 14, 91]
    assert {problems.get(name).name for name in AT_START} == set(problems.names())
    for name in problems.names("memoryless") + problems.names("rank-one"):
        problem = problems.get(name, 1001)
        assert jax.eval_shape(problem.fun, problem.x0).shape == ()
    wood = problems.get("wood", 5)  # the fifth variable is left over
    assert wood.fun(wood.x0) == pytest.approx(57576 / 3)


def test_bad_requests():
    with pytest.raises(ValueError, match="Did you mean 'Ext. Wood'"):
        problems.get("Ext. Woods")
    with pytest.raises(ValueError, match="needs n = 2"):
        problems.get("Brent", 3)


def test_importing_jaxqn_loads_no_problem_and_changes_no_configuration():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxqn;"
        "assert 'jaxqn.problems' not in sys.modules and 'tqdm' not in sys.modules;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert jaxqn.problems.names()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
