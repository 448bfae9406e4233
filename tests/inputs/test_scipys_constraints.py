"""SciPy's constraints mean what they mean to SLSQP, or are refused."""

import functools
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxqn
from tests.common import close, enable_x64

V, X0 = np.array([1.0, 2, 3]), np.zeros(3)
A = np.array([[1.0, 2, 0], [0, 1, 3], [1, 0, 1]])
distance = lambda x: ((x - V) ** 2).sum() / 2
slsqp = functools.partial(scipy.optimize.minimize, distance, X0, method="SLSQP", tol=1e-14)
on_host = functools.partial(scipy.optimize.minimize, distance, X0, method=jaxqn.compat.scipy_method)
traced = functools.partial(jaxqn.minimize, distance, X0)


@pytest.mark.parametrize("solve", [on_host, traced], ids=["host", "traced"])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        (LinearConstraint(scipy.sparse.eye(2, 4), 0, 1), "4 columns for 3"),
        (LinearConstraint(scipy.sparse.eye(2), 0, 1), "2 columns for 3"),
        ({"type": "eq", "fun": lambda x: x[3]}, "index 3 is out of bounds"),
        ({"type": "eq", "fun": lambda x, i: jnp.sin(x[i]), "args": [-4]}, "out of bounds"),
        (NonlinearConstraint(lambda x: x[np.array([0, 5])], 0, 1), "index 5 is out of bounds"),
        ({"type": "ineq", "fun": lambda x, a=0: x[0] - a, "arg": (1,)}, "the key 'arg'"),
        ({"type": "ineq", "fun": sum, "lb": 1}, "the key 'lb'"),
        (LinearConstraint(A, 0, 1, keep_feasible=[False, True, False]), "keep_feasible"),
    ],
)
def test_what_would_be_misread_is_refused(solve, given, message):
    with pytest.raises((ValueError, IndexError), match=message):
        solve(constraints=given)


@pytest.mark.parametrize(("rows", "message"), [(2, r"the shape \(2, 3\)"), (3, "is transposed")])
def test_a_transposed_jacobian_is_refused(rows, message):
    given = {"type": "ineq", "fun": lambda x: 1 - A[:rows] @ x}
    with pytest.raises(ValueError, match=message):
        on_host(constraints=given | {"jac": lambda x: -A[:rows].T})
    if rows == 3:
        found = on_host(constraints=given | {"jac": lambda x: -A})
        close(found.x, slsqp(constraints=given).x, 1e-6)


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_the_multipliers_are_slsqps_and_the_result_pickles():
    given = [
        LinearConstraint(A[:2], [-1, 2], [1, 2]),
        {"type": "ineq", "fun": lambda x: x[0] + 5},
        NonlinearConstraint(lambda x: x[::2], [-9, -np.inf], [0.1, 9]),
    ]
    known = slsqp(constraints=given)
    with enable_x64(False):
        result = on_host(constraints=iter(given))
        loaded = pickle.loads(pickle.dumps(result))
        close(loaded.hess_inv @ V, result.hess_inv @ V, 1e-14)
    assert np.count_nonzero(known.multipliers) >= 2
    close(loaded.multipliers, known.multipliers, 1e-5)


def test_args_may_hold_an_index_and_any_collection_will_do():
    total = lambda x, i, most: np.sqrt(most) - x[:i].sum() * V[i]
    given = {i: {"type": "ineq", "fun": total, "args": (i, 4.0)} for i in (1, 2)}
    for constraints in (given.values(), iter(given.values())):
        close(traced(constraints=constraints).x, slsqp(constraints=given.values()).x, 1e-6)


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    "empty",
    [
        LinearConstraint(np.zeros((0, 3)), np.zeros(0), np.zeros(0)),
        {"type": "ineq", "fun": lambda x: []},
        jaxqn.Constraint(lambda x: x[:0], upper=1),
    ],
)
def test_an_empty_constraint_is_taken(empty):
    for result in (on_host(constraints=empty), traced(constraints=empty)):
        assert result.success and np.size(result.multipliers) == 0
        close(result.x, V, 1e-7)
    assert result.violation == 0 and "CONVERGED" in str(result)
