"""Odd inputs work, bad ones are refused clearly, and JAX's strict modes stay quiet."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.common import METHODS, bowl, close, optax_loop, rosenbrock


def distance(tree):
    leaves = jax.tree.leaves(tree)
    return sum(jnp.sum(jnp.abs(leaf - 1.5).astype(jnp.result_type(float)) ** 2) for leaf in leaves)


@pytest.mark.parametrize(
    "x0",
    [
        [0, 0],
        0.0,
        np.zeros(2, int),
        (0.0, 1),
        {"a": None, "b": [np.zeros((0, 3)), np.ones((1, 1))]},
    ],
)
def test_starts_as_people_type_them(x0):
    result = jaxqn.minimize(distance, x0, method="L-BFGS-B")
    assert result.success
    close(result.x, jax.tree.map(lambda leaf: np.full(np.shape(leaf), 1.5), x0), 1e-9)


@pytest.mark.parametrize(
    "dtypes",
    [("float32",), ("bfloat16",), ("float16",), ("float16", "float32", "float64", "complex64")],
)
def test_each_leaf_keeps_its_dtype(dtypes):
    x0 = [jnp.array([0.3, -2.0], dtype) for dtype in dtypes]
    fun = lambda x: sum(
        bowl(jnp.abs(leaf.astype(jnp.complex128) + 4), jnp.array([5.1, 3.3])) for leaf in x
    )
    result = jaxqn.minimize(fun, x0)
    assert result.success
    chex.assert_trees_all_equal_dtypes(result.x, result.grad, x0)
    close(result.fun, fun(result.x), 1e-6)
    tol = max(2 * float(jnp.finfo(dtype).eps) for dtype in dtypes)
    close([np.asarray(leaf, complex) for leaf in result.x], [np.array([1.1, -0.7])] * len(x0), tol)


def test_complex_variables_need_no_conjugation():
    c, z0 = jnp.array([3 - 1j, -2 + 0.5j]), jnp.array([1 + 1j, 2 + 2j])
    fun = lambda z: jnp.sum(jnp.array([1, 5]) * jnp.abs(z - c) ** 2)
    close(jaxqn.minimize(fun, z0).x, c, 1e-9)
    close(jaxqn.multistart(fun, jnp.stack([z0, -z0])).best.x, c, 1e-9)
    close(optax_loop(jaxqn.as_optax("lbfgs"), fun, z0, 20)[0], c, 1e-9)
    early = jaxqn.minimize(fun, z0, max_iter=1)
    close(early.grad, jax.grad(fun)(early.x), 1e-12)


@contextlib.contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
        jax.debug_nans(True),
    ):
        yield


@pytest.mark.parametrize("method", METHODS)
def test_each_method_solves_one_variable_in_strict_mode(method):
    with strict():
        result = jaxqn.minimize(lambda x: x - 10 * jnp.log(x), jnp.float32(1e3), method=method)
        assert result.status == jaxqn.Status.CONVERGED
    close(result.x, 10, 1e-5)


def test_every_entry_point_is_quiet_in_strict_mode():
    c, x0 = jnp.array([0.5, 2.0], jnp.float32), jnp.zeros(2, jnp.float32)
    with strict():
        options = {"bounds": (0, 1), "history": True, "gtol": 1e-5}
        slope = jax.grad(lambda c: jaxqn.minimize(lambda x: bowl(x, c), x0, **options).x[0])(c)
        starts = jaxqn.sample_starts(jax.random.key(0), 4, x0, c)
        found = jaxqn.multistart(bowl, starts, c)
        x, _ = optax_loop(jaxqn.as_optax(), bowl, x0, 30, centre=c)
        other = jaxqn.compat.minimize(bowl, x0, (c,), method="BFGS")
    assert np.isfinite(slope).all()
    close([found.best.x, x, other.x], [c] * 3, 1e-4)


def solving(fun=rosenbrock, x0=(0.0, 0.0), **options):
    return lambda: jaxqn.minimize(fun, np.array(x0) if isinstance(x0, tuple) else x0, **options)


HUGE = jax.ShapeDtypeStruct((10**6,), float)

MISUSES = [
    (solving(lambda x: x**2), "real scalar.*jnp.sum"),
    (solving(lambda x: x[0] * 1j), "complex.*jnp.real"),
    (solving(lambda x: (x[0], x)), "has_aux=True"),
    (solving(lambda x: None), "returned a NoneType"),
    (solving(has_aux=True), r"must return \(value, aux\)"),
    (solving(lambda x: (x[0], x[0]), has_grad=True), "shapes of x0"),
    (solving(fun=3), "fun must be callable"),
    (solving(x0=[0, 0]), r"jnp.array\(x0\)"),
    (solving(x0={"act": jnp.tanh}), r"x0\['act'\].*eqx.partition"),
    (solving(x0={}), "x0 is empty"),
    (solving(method="lbfsg"), "Did you mean 'lbfgs'"),
    (solving(method=jaxqn.LBFGS), r"jaxqn.LBFGS\(\)"),
    (solving(line_search="zoom"), r"jaxqn.Zoom\(\)"),
    (solving(gtol=-1), "gtol must be at least 0"),
    (solving(max_evals=0), "max_evals must be at least 1"),
    (solving(max_iter="ten"), "max_iter must be a single number"),
    (solving(norm=1), "norm must be 2"),
    (solving(hess_inv0=np.ones(3)), "hess_inv0 must be"),
    (solving(hess_inv0=np.eye(2), method="lbfgs"), "Pass its diagonal"),
    (solving(hess_inv0=np.ones(2), method="mmsr1"), "only a scalar"),
    (solving(bounds=(1, 0)), "lower bound is above"),
    (solving(bounds=[(0, 1), (0, 1)]), r"tuple\(jnp.array\(pairs\).T\)"),
    (solving(bounds=((0, 1), (2, 3))), r"could be \(low, high\) pairs"),
    (solving(x0=[2.0, 0.0], bounds=((0, None), (0, None))), "could be"),
    (solving(bounds=(np.zeros(3), 1)), "do not match x0"),
    (solving(x0=[0.0, 0.0], bounds=(np.zeros(2), 1)), "make x0 an array"),
    (solving(lambda p: p["a"], {"a": 0.0, "b": 0.0}, bounds=({"a": 0}, None)), "every key"),
    (solving(lambda x: np.sum(np.asarray(x))), "Write it in jax.numpy"),
    (solving(lambda x, n: x[:n].sum(), args=(2,)), "close over any integer"),
    (lambda: jaxqn.multistart(rosenbrock, np.zeros(2)), r"x of shape \(\)"),
    (solving(lambda z: jnp.abs(z), 1j, bounds=(0, 1)), "real x0"),
    (lambda: jaxqn.LBFGS(memory=0), "at least 1"),
    (lambda: jaxqn.Zoom(c1=0.4, c2=0.3), "c1 < c2"),
    (lambda: jaxqn.PDSR1(factor=1), "above 1"),
    (lambda: jaxqn.PsiSR1(psi=0), "positive"),
    (lambda: jaxqn.step(rosenbrock, np.zeros(2)), "QNState"),
    (lambda: jaxqn.multistart(rosenbrock, {"a": np.zeros(3), "b": np.zeros(4)}), "leading axis"),
    (lambda: jaxqn.sample_starts(jax.random.key(0), 3, 0.0, np.inf), "finite box"),
    (lambda: jax.eval_shape(lambda x: solving(x0=x, method="bfgs")(), HUGE), 'GB.*method="lbfgs"'),
    (
        lambda: jax.eval_shape(lambda x: solving(x0=x, method=jaxqn.LBFGS(memory=10**6))(), HUGE),
        "mmsr1",
    ),
]


@pytest.mark.parametrize(("call", "message"), MISUSES, ids=[message for _, message in MISUSES])
def test_misuse_names_the_cause_and_the_fix(call, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        call()
