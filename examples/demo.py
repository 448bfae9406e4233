"""A fit with a band, a multistart, a sparse fit and a control problem. Each answer is checked."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn

jax.config.update("jax_enable_x64", True)


def fit_with_a_band():
    """Two exponentials, fitted to a drug's concentration in R's Indometh data"""
    t = np.array([0.25, 0.5, 0.75, 1, 1.25, 2, 3, 4, 5, 6, 8])
    y = np.array([1.5, 0.94, 0.78, 0.48, 0.37, 0.19, 0.12, 0.11, 0.08, 0.07, 0.05])
    model = lambda p, t: jnp.exp(-jnp.outer(t, p["rate"])) @ p["size"]
    start = {"rate": jnp.array([2, 0.2]), "size": jnp.ones(2)}
    fit = jaxqn.least_squares(lambda p: model(p, t) - y, start, covariance=True)
    print(fit, "\n")

    hours = np.array([0.5, 1, 2, 4, 8, 12])
    for hour, value, error in zip(hours, *jaxqn.propagate(model, fit, (hours,)), strict=True):
        print(f"  after {hour:4} hours: {value:.3f} ± {error:.3f}")

    flat = lambda t, *p: model({"rate": np.array(p[:2]), "size": np.array(p[2:])}, t)
    _, covariance = scipy.optimize.curve_fit(flat, t, y, [2, 0.2, 1, 1])
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-2)


def many_starts():
    """The shapes of a cluster of seven atoms, from 500 starts"""
    i, j = np.triu_indices(7, 1)

    def energy(x):
        closeness = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
        return jnp.sum(closeness**2 - 2 * closeness)

    found = jaxqn.multistart(energy, 0.5 * np.random.default_rng(0).normal(size=(500, 7, 3)))
    minima = found.minima(by="fun")
    print(found.runs)
    for value, count in zip(minima.fun[:4], minima.count, strict=False):
        print(f"  {count:4} ended at an energy of {value:.6f}")
    np.testing.assert_allclose(found.best.fun, -16.505384, rtol=1e-7)  # a pentagonal bipyramid


def sparse_fit():
    """A thousand decays that share one rate: 2,001 variables, whose pattern jaxqn finds"""
    rng, t = np.random.default_rng(0), np.linspace(0, 4, 50)
    model = lambda p: p["size"][:, None] * jnp.exp(-p["rate"] * t) + p["level"][:, None]
    truth = {"rate": 1.3, "size": rng.uniform(1, 3, 1000), "level": rng.uniform(0, 1, 1000)}
    y = model(truth) + 0.05 * rng.normal(size=(1000, 50))
    start = {"rate": 1.0, "size": np.ones(1000), "level": np.zeros(1000)}
    fit = jaxqn.least_squares(lambda p: model(p) - y, start)
    print(fit)
    assert fit.success and abs(fit.x["rate"] - 1.3) < 0.01


def control():
    """A weak motor swings a pendulum up, with the least effort, in 200 steps"""
    steps, h = 200, 0.05

    def defects(z):
        angle, speed = jnp.append(0, z["angle"][:-1]), jnp.append(0, z["speed"][:-1])
        turned = z["angle"] - angle - h * z["speed"]
        return turned, z["speed"] - speed - h * (z["torque"] - jnp.sin(angle))

    upright = lambda z: (z["angle"][-1] - jnp.pi, z["speed"][-1])
    rows = [jaxqn.Constraint(defects, equals=0.0), jaxqn.Constraint(upright, equals=0.0)]
    guess = {
        "angle": np.linspace(0, np.pi, steps),
        "speed": np.zeros(steps),
        "torque": np.zeros(steps),
    }
    effort, motor = lambda z: h * z["torque"] @ z["torque"], ({"torque": -0.45}, {"torque": 0.45})
    plan = jaxqn.minimize(effort, guess, bounds=motor, constraints=rows)
    print(plan)
    print(f"  The motor is at its limit in {np.count_nonzero(plan.active['torque'])} steps.")

    angle = speed = 0.0
    for torque in np.asarray(plan.x["torque"]):
        speed += h * (torque - np.sin(angle))
        angle += h * speed
    assert plan.success and abs(angle - np.pi) + abs(speed) < 1e-9


if __name__ == "__main__":
    for k, job in enumerate([fit_with_a_band, many_starts, sparse_fit, control], 1):
        print(f"{k}. {job.__doc__}\n")
        began = time.perf_counter()
        job()
        print(f"  That took {time.perf_counter() - began:.1f} s, with compiling.\n")
