"""What a call costs outside jit: one solve, and fifty fits through closures and through `args`.

The fits are logistic regressions of 200 rows and 5 variables, each on data of its own. Their times
include compiling. Each answer is checked by its gradient.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxqn
from benchmarks.common import harness


def loss(w, X, y):
    return jnp.sum(jnp.logaddexp(0, X @ w) - y * (X @ w))


def through_args(X, y):
    return jaxqn.minimize(loss, np.zeros(5), (X, y)).x


def through_a_closure(X, y):
    return jaxqn.minimize(lambda w: loss(w, X, y), np.zeros(5)).x


def all_fits(fit, data):
    jax.clear_caches()
    began = time.perf_counter()
    answers = [np.asarray(fit(X, y)) for X, y in data]
    seconds = time.perf_counter() - began
    for w, (X, y) in zip(answers, data, strict=True):
        assert np.abs(X.T @ (expit(X @ w) - y)).max() < 1e-6
    return seconds


def main():
    flags = harness.options(__doc__)
    rng = np.random.default_rng(0)
    tables = rng.normal(size=(3 if flags.quick else 50, 200, 5))
    data = [(X, 1.0 * (rng.random(200) < expit(X.sum(1)))) for X in tables]
    ways = {"args": through_args, "closures": through_a_closure}
    rounds = range(1 if flags.quick else 3)
    best = np.min([[all_fits(fit, data) for fit in ways.values()] for _ in rounds], axis=0)
    harness.table(
        [f"{len(data)} fits through", "Seconds", "This / args"],
        [[name, float(t), float(t / best[0])] for name, t in zip(ways, best, strict=True)],
    )
    ways["jax.jit"] = jax.jit(through_args)
    runners = {name: lambda fit=fit: np.asarray(fit(*data[0])) for name, fit in ways.items()}
    seconds, _ = harness.race(runners, rounds=50, patience=30)
    harness.table(["One more fit through", "ms"], [[name, t * 1e3] for name, t in seconds.items()])


if __name__ == "__main__":
    main()
