"""Eager calls compile once, and never serve an old program for a new problem."""

import dataclasses
import functools
import gc
import weakref

import jax
import numpy as np
import pytest

import jaxqn
from tests.common import (
    bowl,
    close,
    compilations,
    sample,
)


@dataclasses.dataclass
class Model:  # unhashable, as dataclasses are
    def loss(self, x, centre):
        return bowl(x, centre)

    __call__ = loss


@pytest.mark.parametrize(
    "kind", sample(["function", "method", "object", "partial", "jitted"], "function", "method")
)
def test_new_values_and_a_fresh_equal_method_do_not_recompile(kind):
    model, partial, jitted = Model(), functools.partial(bowl), jax.jit(bowl)

    def solve(i):
        fun = {"function": bowl, "method": model.loss, "object": model, "partial": partial}.get(
            kind, jitted
        )
        options = {"method": jaxqn.LBFGS(memory=4), "gtol": 1e-7 / i, "max_iter": 99 + i}
        return jaxqn.minimize(fun, np.zeros(3), np.full(3, float(i)), **options)

    with compilations() as seen:
        results = [solve(i) for i in range(1, 11)]
    assert len(seen) == 1
    close(results[-1].x, np.full(3, 10), 1e-7)


@pytest.mark.exhaustive
def test_a_rebound_variable_or_attribute_is_not_served_from_the_cache():
    traces = 0

    def fun(x):
        nonlocal traces
        traces += 1
        return (x - centre) ** 2

    for centre in (1, 1, np.array(2.0), np.array(3.0)):
        close(jaxqn.minimize(fun, 0.0).x, centre, 1e-9)
    assert traces == 3

    class Fit:
        def loss(self, x):
            return (x - self.centre) ** 2

    fit = Fit()
    for fit.centre in (1.0, 2.0):
        close(jaxqn.minimize(fit.loss, 0.0).x, fit.centre, 1e-9)


def test_a_closure_is_freed_after_its_solve():
    fun = lambda x: x**2
    alive = weakref.ref(fun)
    jaxqn.minimize(fun, 1.0)
    del fun
    gc.collect()
    assert alive() is None
