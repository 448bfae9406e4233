"""Bad input is refused clearly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.common import rosenbrock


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
    (solving(x0={"act": jnp.tanh}), "no number to vary"),
    (solving(x0={}), "x0 is empty"),
    (solving(method="lbfsg"), "Did you mean 'lbfgs'"),
    (solving(method=jaxqn.LBFGS), r"jaxqn.LBFGS\(\)"),
    (solving(line_search="zoom"), r"jaxqn.Zoom\(\)"),
    (solving(gtol=-1), "gtol must be at least 0"),
    (solving(max_evals=0), "max_evals must be at least 1"),
    (solving(max_iter="ten"), "max_iter must be a single number"),
    (solving(norm="max"), "norm must be a number"),
    (solving(jac=True), "has_grad=True"),
    (solving(options={"maxiter": 3}), "as a keyword"),
    (solving(maxiter=3), "Use max_iter="),
    (solving(callback=True), "callback must be a function"),
    (lambda: jaxqn.multistart(rosenbrock, np.zeros((2, 2)), tol=1), "Use gtol="),
    (lambda: jaxqn.minimize(np.zeros(2), rosenbrock), "function comes first"),
    (solving(lambda p: p["w"][p["i"]], {"w": np.ones(2), "i": np.array(1)}), "name it in fixed="),
    (solving(lambda x: jax.lax.while_loop(jnp.isnan, jnp.sin, x[0]), np.ones(2000)), "lax.scan"),
    (lambda: solving(lambda x, ref=jax.new_ref(jnp.ones(2)): x @ ref[...])(), r"ref\[...\]"),  # noqa: B008
    (solving(hess_inv0=np.ones(3)), "hess_inv0 must be"),
    (solving(hess_inv0=np.eye(2), method="lbfgs"), "Pass its diagonal"),
    (solving(hess_inv0=np.ones(2), method="mmsr1"), "only a scalar"),
    (solving(bounds=(1, 0)), "lower bound is above"),
    (solving(bounds=[(0, 1), (0, 1)]), r"tuple\(jnp.array\(pairs\).T\)"),
    (solving(bounds=((0, 1), (2, 3))), r"could be \(low, high\) pairs"),
    (solving(x0=[2.0, 0.0], bounds=((0, None), (0, None))), "could be"),
    (solving(bounds=(np.zeros(3), 1)), "do not match x0"),
    (solving(x0=[0.0, 0.0], bounds=(np.zeros(2), 1)), "make x0 an array"),
    (solving(lambda p: p["a"], {"a": 0.0, "b": 0.0}, bounds=({"c": 0}, None)), "no key 'c'"),
    (jax.jit(solving(lambda x: np.sum(np.asarray(x)))), "Write it in jax.numpy"),
    (jax.jit(solving(lambda x, n: x[:n].sum(), args=(2,))), "close over any integer"),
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
