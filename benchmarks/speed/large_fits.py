"""Time to solution on three problems of over 100,000 variables, beside the peers' L-BFGS.

Each is solved until max|g| has fallen by the factor that stands beside it in `PROBLEMS`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_sample_image

from benchmarks.common import contest, harness, solvers


def deblurring(shrink):
    """scikit-learn's photograph of a temple, blurred and noisy, with a smoothed total variation."""
    sharp = load_sample_image("china.jpg").mean(axis=2)[::shrink, ::shrink] / 255

    def blur(image):
        for axis in (0, 1):
            image = sum(jnp.roll(image, k, axis) for k in range(-2, 3)) / 5
        return image

    seen = blur(sharp) + np.random.default_rng(0).normal(0, 0.01, sharp.shape)

    def fun(x):
        image = x.reshape(sharp.shape)
        slopes = sum((jnp.roll(image, 1, axis) - image) ** 2 for axis in (0, 1))
        return jnp.sum((blur(image) - seen) ** 2) / 2 + 1e-3 * jnp.sum(jnp.sqrt(slopes + 1e-4))

    return fun, seen.ravel()


def sparse_logistic(shrink):
    """Made-up documents of ten words each, whose frequencies follow Zipf's law as real ones do."""
    rng, n, rows = np.random.default_rng(0), 2**17 // shrink**2, 50_000 // shrink**2
    words = (n ** rng.uniform(size=(rows, 10))).astype(np.int32)
    labels = np.sign(rng.normal(size=n)[words].sum(axis=1) + rng.logistic(size=rows))
    fun = lambda w: jnp.sum(jax.nn.softplus(-labels * w[words].sum(axis=1))) + w @ w / 2
    return fun, jnp.zeros(n)


def minimal_surface(shrink):
    """The area over a unit square, held at a wavy boundary."""
    side = 320 // shrink
    u, v = np.meshgrid(*[np.linspace(0, 1, side + 2)] * 2)
    frame = 0.2 * np.sin(2 * np.pi * u) + 0.3 * np.cos(3 * np.pi * v)
    frame[1:-1, 1:-1] = 0

    def fun(x):
        z = (frame + jnp.pad(x.reshape(side, side), 1)) * (side + 1)
        across, along = jnp.diff(z, axis=0), jnp.diff(z, axis=1)
        lower, upper = (across[:, k] ** 2 + along[k] ** 2 for k in (np.s_[:-1], np.s_[1:]))
        return jnp.mean(jnp.sqrt(1 + lower) + jnp.sqrt(1 + upper)) / 2

    return fun, jnp.zeros(side**2)


PROBLEMS = {deblurring: 1e-5, sparse_logistic: 1e-7, minimal_surface: 1e-4}


def main():
    flags = harness.options(__doc__)
    compiled, columns = contest.OURS | solvers.LIMITED_MEMORY, {}
    for problem, fall in list(PROBLEMS.items())[: 1 if flags.quick else None]:
        fun, x0 = problem(16 if flags.quick else 1)
        gtol = fall * float(jnp.max(jnp.abs(jax.grad(fun)(x0))))
        host = {"SciPy L-BFGS-B": solvers.scipy_lbfgsb}
        title = f"{problem.__name__.replace('_', ' ')}, n = {x0.size:,}"
        columns[title] = contest.contest(fun, x0, gtol, 5000, compiled, host, 3, patience=3)
    peers, outcomes = [*solvers.LIMITED_MEMORY, *host], columns.values()
    shown = lambda outcome: outcome and f"{outcome[0]} in {outcome[1]:.3g} s"
    rows = [[name, *(shown(c[name]) for c in outcomes)] for name in ["jaxqn", *peers]]
    leads = [contest.fastest(c, peers)[1] / c["jaxqn"][1] for c in outcomes]
    harness.table(["Evaluations and time", *columns], [*rows, ["Fastest peer / jaxqn", *leads]])
    print(f"Geometric mean: {harness.geometric_mean(leads):.3g}")


if __name__ == "__main__":
    main()
