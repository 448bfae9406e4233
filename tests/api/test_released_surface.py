"""A program written against the last release keeps working. released.json lists what it offered."""

import dataclasses
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.api import surface
from tests.common import bowl, close, optax_loop, run_examples

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
NOW = surface.surface()


@pytest.mark.parametrize("path", RELEASED["calls"])
def test_a_call_keeps_its_arguments_and_their_defaults(path):
    now, then = NOW["calls"][path], RELEASED["calls"][path]
    positional = [p for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(parameter in now for parameter in then)
    assert all(parameter[2] is not None for parameter in now if parameter not in then)


@pytest.mark.parametrize("path", RELEASED["attributes"])
def test_a_class_keeps_its_attributes(path):
    cls = surface.find(path)
    assert set(RELEASED["attributes"][path]) <= {*surface.members(cls), *dir(cls)}


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "page",
    [page for page, then in RELEASED["examples"].items() if then != NOW["examples"].get(page)],
)
def test_examples_that_the_manual_has_since_changed_still_run(page):
    run_examples(page, RELEASED["examples"][page])


def test_status_numbers_and_method_names():
    statuses = (
        "RUNNING CONVERGED PRECISION_LIMIT MAX_ITER MAX_EVALS LINE_SEARCH_FAILED NON_FINITE "
        "UNBOUNDED INVALID_BOUNDS METHOD_STOPPED STOPPED"
    )
    assert [jaxqn.Status[name] for name in statuses.split()] == list(range(-1, 10))
    names = (
        "auto bfgs ssbfgs ssbfgs-factored ssbroyden lbfgs lbfgs-adaptive l-bfgs L-BFGS-B pd-sr1 "
        "sqn-ei sqn-ev-iv sqn-lc psi-sr1 sr1 mmsr1 mmbfgs frscg"
    )
    for name in names.split():
        assert jaxqn.as_optax(name).init(jnp.zeros(2)).count == 0


@dataclasses.dataclass(frozen=True, kw_only=True)
class BarzilaiBorwein(jaxqn.Method):
    """A user's method, which overrides every hook and keeps a memory of its own design."""

    c2 = 0.8
    preconditions = True

    def start(self, x, H0):
        return {"gamma": jnp.mean(H0)}

    def update(self, memory, pair):
        return {"gamma": pair.sy / pair.yy / pair.cubic_factor()}

    def apply(self, memory, v):
        return v.at[:].multiply(memory["gamma"])  # which only JAX's arrays can

    def direction(self, memory, g):
        return -memory["gamma"] * g

    def direction_after(self, memory, g, updated):
        return self.direction(memory, g)

    def usable(self, memory, pair):
        return pair.s @ pair.y > 0

    def restart(self, memory, diagonal):
        return self.start(diagonal, diagonal)

    def wants_restart(self, pair):
        return pair.decrease > 100

    def wants_stop(self, pair):
        return jnp.max(pair.x_next) > 50


def test_a_users_own_method():
    method, x0 = BarzilaiBorwein(first_trial="capped"), jnp.zeros(3)
    result = jaxqn.minimize(bowl, x0, 4.0, method=method, history=2)
    assert result.success
    assert result.nrestart > 0
    assert result.history._fields == ("fun", "grad_norm", "step")
    close(result.x, np.full(3, 4), 1e-7)
    assert jaxqn.minimize(bowl, x0, 99.0, method=method).status == jaxqn.Status.METHOD_STOPPED
    x, state = optax_loop(jaxqn.as_optax(method), bowl, x0, 80, centre=4.0)
    close((x, state.value, state.grad), (np.full(3, 4), 0, np.zeros(3)), 1e-7)
