"""Each update against a plain NumPy version of its formula."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Pair
from tests.common import close, positive_definite

N = 5
EYE = np.eye(N)


def make_pair(s, y, g, decrease=None, noise=0.0):
    """By default the decrease is that of a quadratic, so φ = 0."""
    decrease = -(g + y / 2) @ s if decrease is None else decrease
    return Pair(
        *map(jnp.asarray, (0 * s, s, g, g + y, decrease, noise, s @ s, s @ y, y @ y, s @ g))
    )


def matrix(method, memory, n=N):
    return np.asarray(jax.vmap(lambda v: method.apply(memory, v))(jnp.eye(n)))


def updated(method, H, pair):
    return matrix(method, method.update(method.start(pair.x, jnp.asarray(H)), pair), len(pair.x))


def random_step(seed):
    """H, g, and a step along −Hg with positive curvature, whose φ is not zero."""
    rng = np.random.default_rng(seed)
    H, g = positive_definite(rng, N), rng.normal(size=N)
    s = -rng.uniform(0.1, 2) * H @ g
    y = positive_definite(rng, N) @ s * rng.uniform(0.1, 2)
    return H, g, s, y, rng.uniform(-0.2, 0.2) * (s @ y)


def with_phi(s, y, g, phi, noise=0.0):
    return make_pair(s, y, g, (phi - (2 * g + y) @ s) / 2, noise)


def bfgs(H, s, y):
    V = np.eye(len(s)) - np.outer(s, y) / (y @ s)
    return V @ H @ V.T + np.outer(s, s) / (y @ s)


def sr1(H, s, y):
    w = s - H @ y
    return H + np.outer(w, w) / (w @ y)


def ssbfgs(H, s, y):
    return bfgs(H / min(1, (y @ s) / (s @ np.linalg.solve(H, s))), s, y)


def ssbroyden(H, s, y):
    Hy = H @ y
    b, h = s @ np.linalg.solve(H, s) / (y @ s), y @ Hy / (y @ s)
    a = b * h - 1
    r = min(1, h * (1 - np.sqrt(a / (1 + a))))
    theta = max((r - 1) / a, min(1 / r, (1 - b) / b))
    sigma = 1 + a * theta
    phi, p, q = (1 - theta) / sigma, sigma ** (1 / (1 - N)), min(1, 1 / b)
    tau = min(q * p, sigma) if theta <= 0 else q * min(p, 1 / theta)
    v = s / (y @ s) - Hy / (y @ Hy)
    kept = H - np.outer(Hy, Hy) / (y @ Hy) + phi * (y @ Hy) * np.outer(v, v)
    return kept / tau + np.outer(s, s) / (y @ s)


def mmsr1(_, s, y):
    A, B = s @ s / (s @ y), s @ s / (y @ y)
    return sr1((A - np.sqrt(A * A - B)) * EYE, s, y)


def mmbfgs(_, s, y):
    return bfgs(s @ y / (y @ y) * EYE, s, y)


plain = lambda H, g, s, y, phi: (s, y)
cubic = lambda H, g, s, y, phi: (s, (1 + 3 * phi / (s @ y)) * y)
modified = lambda H, g, s, y, phi: (s, y + phi / (s @ s) * s)
stretched = lambda factor: lambda H, g, s, y, phi: (factor * (y @ H @ y) / (y @ s) * s, y)

# method: (its formula, its own secant pair, whether H stays positive definite)
FORMULAS = {
    jaxqn.BFGS(): (bfgs, plain, True),
    jaxqn.SSBFGS(): (ssbfgs, plain, True),
    jaxqn.SSBFGS(cubic=True): (ssbfgs, cubic, True),
    jaxqn.FactoredSSBFGS(): (ssbfgs, plain, True),
    jaxqn.FactoredSSBFGS(cubic=True): (ssbfgs, cubic, True),
    jaxqn.SSBroyden(): (ssbroyden, plain, True),
    jaxqn.SQNEI(): (bfgs, plain, True),
    jaxqn.SQNEvIv(): (bfgs, plain, True),
    jaxqn.SQNLC(): (bfgs, lambda H, g, s, y, phi: (s, (y @ s) / (y @ y) * y), True),
    jaxqn.PDSR1(): (sr1, stretched(2), True),
    jaxqn.PDSR1(factor=1.3): (sr1, stretched(1.3), True),
    jaxqn.SR1(): (sr1, plain, False),
    jaxqn.PsiSR1(psi=0.7): (sr1, lambda H, g, s, y, phi: (s, -0.7 * (g @ s) / (s @ y) * y), False),
    jaxqn.MMSR1(): (mmsr1, modified, True),
    jaxqn.MMBFGS(): (mmbfgs, modified, True),
}


@pytest.mark.parametrize("method", FORMULAS, ids=lambda m: type(m).__name__)
def test_update_is_its_formula_and_keeps_its_invariants(method):
    formula, secant, stays_positive = FORMULAS[method]
    for seed in range(20):
        H, g, s, y, phi = step = random_step(seed)
        start = H if isinstance(method, jaxqn.DenseMethod) else 1.0
        H_next = updated(method, start, with_phi(s, y, g, phi))
        s, y = secant(*step)
        close(H_next, formula(H, s, y), 1e-9)
        close(H_next @ y, s, 1e-9)
        close(H_next, H_next.T, 1e-12)
        assert not stays_positive or np.linalg.eigvalsh(H_next)[0] > 0


def test_factored_update_meets_the_secant_equation_off_its_own_direction():
    H, g, s, y, _ = random_step(0)
    H_next = updated(jaxqn.FactoredSSBFGS(), H, make_pair(s, y, g + 0.3))
    close(H_next @ y, s, 1e-12)
    assert np.linalg.eigvalsh(H_next)[0] > 0


@pytest.mark.parametrize(
    ("method", "factor"),
    [(jaxqn.SQNEI(), lambda gamma: gamma), (jaxqn.SQNEvIv(), lambda gamma: np.sqrt(gamma / 2))],
)
def test_spectral_direction_rescales_that_of_bfgs(method, factor):
    H, g, s, y, _ = random_step(1)
    memory = method.start(s, jnp.asarray(H))
    close(method.direction(memory, g), -H @ g, 1e-12)
    memory = method.update(memory, make_pair(s, y, g))
    close(
        method.direction(memory, g + y), -factor(y @ s / (y @ y)) * bfgs(H, s, y) @ (g + y), 1e-12
    )


def scalar_scaling(n):
    return lambda s, y: (y @ s) / (y @ y)


def diagonal_scaling(n):
    D = np.ones(n)

    def learn(s, y):
        D[:] = D * (y @ s) / (y @ (D * y))
        D[:] = 1 / (1 / D + y**2 / (y @ s) - (s / D) ** 2 / np.sum(s**2 / D))
        return D

    return learn


def adaptive_scaling(n):
    means, steps = np.ones((2, n)) / n, itertools.count(1)

    def learn(s, y):
        D, k = np.sqrt(means[0] / means[1]), next(steps)
        sBs, yDy = s @ (s / D), y @ (D * y)
        means[:] = k / (k + 10) * means + [s**2 / sBs, y**2 / yDy]
        D = np.sqrt(means[0] / means[1]) if (s @ s) * (y @ y) > 1.5 * sBs * yDy else 1
        return D * (y @ s) / (y @ (D * y))

    return learn


@pytest.mark.parametrize("scaling", [scalar_scaling, diagonal_scaling, adaptive_scaling])
@pytest.mark.parametrize(("n", "cubic"), [(N, True), (102_400, False)])  # long rows go another way
def test_lbfgs_is_bfgs_on_the_last_pairs(scaling, n, cubic):
    method = jaxqn.LBFGS(memory=3, scaling=scaling.__name__.split("_")[0], cubic=cubic)
    rng, learn = np.random.default_rng(0), scaling(n)
    memory, pairs, kinds = method.start(jnp.zeros(n), jnp.ones(())), [], set()

    def product(pairs, v):
        if not pairs:
            return D * v
        s, y = pairs[-1]
        r = product(pairs[:-1], v - y * (s @ v) / (s @ y))
        return r + s * ((s @ v) - (y @ r)) / (s @ y)

    for _ in range(8):  # round the ring twice
        s, g = rng.normal(size=(2, n))
        y = np.geomspace(1, 100, n) * rng.uniform(1, 2, n) * s
        memory = method.update(memory, with_phi(s, y, g, 0.1 * (s @ y)))
        secant = 1.3 * y if cubic else y
        D, pairs = learn(s, secant), [*pairs[-2:], (s, secant)]
        kinds.add(np.ndim(D))
        close(method.apply(memory, secant), s, 1e-9)
        close(method.direction_after(memory, g, False), -product(pairs, g), 1e-9)
        close(method.direction_after(memory, g + y, True), -product(pairs, g + y), 1e-9)
    assert len(kinds) == 1 + (scaling is adaptive_scaling)


def test_mmsr1_direction_is_its_dense_matrix_times_the_gradient():
    _, g, s, y, phi = random_step(2)
    method = jaxqn.MMSR1()
    memory = method.update(method.start(s, jnp.ones(())), with_phi(s, y, g, phi))
    close(method.direction(memory, g + y), -mmsr1(None, s, y + phi / (s @ s) * s) @ (g + y), 1e-12)


def test_frscg_direction_and_its_restart():
    _, g, _, _, _ = random_step(3)
    method, alpha, theta_previous = jaxqn.FRSCG(), 0.3, 2.0
    s = -alpha * theta_previous * g
    y = np.linspace(1, 2, N) * s
    memory = method.update(method.start(s, jnp.asarray(theta_previous)), make_pair(s, y, g))
    theta, g_next = s @ s / (s @ y), g + y
    beta = theta * (g_next @ g_next) / (alpha * theta_previous * (g @ g))
    close(method.direction(memory, g_next), -theta * g_next + beta * s, 1e-12)
    uphill = -3 * g  # here βs outweighs −θg₊
    close(method.direction(memory, uphill), -theta * uphill, 1e-12)


@pytest.mark.parametrize("n", [1, 4])
@pytest.mark.parametrize("method", [jaxqn.MMSR1(), jaxqn.SSBroyden()])
def test_parallel_step_and_secant_give_a_multiple_of_the_identity(method, n):
    for curvature in (0.1, 3.0, 7 / 3, 1e8):  # A² − B rounds to either side of 0
        s = np.linspace(0.3, 1.1, n)
        pair = make_pair(s, curvature * s, -curvature * s)
        close(updated(method, 1 / curvature, pair) * curvature, np.eye(n), 1e-7)


def test_mmsr1_lambda_does_not_cancel():
    s, y = np.array([1.0, 0]), np.array([1e-9, 1])  # A = 1e9, B = 1
    memory = jaxqn.MMSR1().update(None, make_pair(s, y, -s, noise=np.inf))
    assert memory.lam == pytest.approx(0.5e-9, rel=1e-12)


@pytest.mark.parametrize(("phi_share", "noise"), [(-1.5, 0.0), (0.1, 1e3)])
def test_modified_secant_falls_back_to_y(phi_share, noise):
    _, g, s, y, _ = random_step(4)
    pair = with_phi(s, y, g, phi_share * (s @ y), noise)
    close(updated(jaxqn.MMSR1(), 1.0, pair), mmsr1(None, s, y), 1e-12)


def test_sr1_skips_a_vanishing_denominator():
    s, y = np.array([1.0, 1]), np.array([1.0, 0])  # w = (0, 1) is orthogonal to y
    assert not jaxqn.SR1().usable(jnp.eye(2), make_pair(s, y, -s))
    assert not jaxqn.SR1().usable(jnp.eye(2), make_pair(y, y, -s))
    assert jaxqn.SR1().usable(jnp.eye(2), make_pair(s, 3 * y, -s))


def test_powell_restart_rule():
    g = np.array([1.0, 0])
    rule = lambda g_next, **k: bool(jaxqn.PsiSR1(**k).wants_restart(make_pair(-g, g_next - g, g)))
    assert rule(np.array([0.25, 1]))
    assert not rule(np.array([0.2, 1]))
    assert not rule(np.array([0.25, 1]), powell_restart=False)


def test_pd_sr1_determinant():
    H, g, s, y, _ = random_step(5)
    w = 2 * (y @ H @ y) / (y @ s) * s - H @ y
    expected = np.linalg.det(H) * (1 + w @ np.linalg.solve(H, w) / (y @ H @ y))
    assert np.linalg.det(updated(jaxqn.PDSR1(), H, make_pair(s, y, g))) == pytest.approx(expected)


def test_pd_sr1_does_not_overflow_in_ten_thousand_float32_updates():
    method = jaxqn.PDSR1()

    def one(H, key):
        g = jax.random.normal(key, (N,), jnp.float32)
        s = -(H @ g) / jnp.linalg.norm(H @ g)
        y = jnp.linspace(1, 9, N, dtype=jnp.float32) * s
        H = method.update(H, Pair(0 * s, s, g, g + y, 0.0, 0.0, s @ s, s @ y, y @ y, s @ g))
        return H, jnp.trace(H)

    keys = jax.random.split(jax.random.key(0), 10_000)
    H, sizes = jax.lax.scan(one, jnp.eye(N, dtype=jnp.float32), keys)
    assert H.dtype == jnp.float32
    assert np.isfinite(sizes).all()
    assert sizes.max() > 1e9  # it did grow
