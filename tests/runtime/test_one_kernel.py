"""A small solve is several times slower if any operation keeps XLA from making it one kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._tracing.cpu import for_cpu

pytestmark = pytest.mark.skipif(
    jax.__version_info__ < (0, 12) or jax.default_backend() != "cpu",
    reason="only newer versions of XLA make such kernels, and only for a CPU",
)


def is_one_kernel(solve, x0):
    """Its loops lie in a marked call, with no operation for which XLA would ignore the mark."""
    program = jax.jit(lambda x: solve(x).x).lower(x0).compile().as_text()
    main = program[program.index("\nENTRY") :]
    in_library = "kind=kCustom" in program or " custom-call(" in program
    return "xla_cpu_small_call" in main and " while(" not in main and not in_library


@pytest.mark.parametrize("n", [20, 150])
def test_minimize(n):
    assert is_one_kernel(lambda x: jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x)), x), jnp.ones(n))


def test_a_fit_with_a_rich_model():
    """Two skewed Voigt-like peaks on a polynomial, seen through an instrument's response."""
    t, rng = np.linspace(-4, 4, 40), np.random.default_rng(0)
    basis, mixing = np.vander(t, 2), rng.uniform(size=(2, 2))

    def peak(height, centre, width, skew):
        z = (t - centre) / width
        shape = 0.3 / (1 + z**2) + 0.7 * jnp.exp(-(z**2) / 2)
        return height * shape * (1 + jax.scipy.special.erf(skew * z))

    def residuals(p):
        signal = peak(*p[:4]) + peak(*p[4:8]) + basis @ (mixing @ p[8:])
        return jnp.log1p(jnp.tanh(signal) ** 2) - 0.1

    fit = lambda x: jaxqn.least_squares(residuals, x, bounds=(-9, 9), loss="huber")
    assert is_one_kernel(fit, jnp.linspace(0.5, 2, 10))


def test_a_portfolio():
    C = np.eye(8) + 0.1
    rows = [jaxqn.Constraint(jnp.sum, equals=1.0), jaxqn.Constraint(lambda w: w @ C @ w, upper=0.4)]
    solve = lambda w: jaxqn.minimize(lambda w: w @ jnp.arange(8.0), w, constraints=rows)
    assert is_one_kernel(solve, jnp.ones(8))


@pytest.mark.parametrize("formula", ["ij,jk->ik", "ji,kj->ik", "bij,bkj->bik", "ijb,jbk->ki"])
def test_a_product_of_small_matrices_keeps_its_value(formula):
    sizes, rng = {"b": 2, "i": 3, "j": 4, "k": 5}, np.random.default_rng(0)
    a, b = (rng.normal(size=[*map(sizes.get, axes)]) for axes in formula.split("->")[0].split(","))
    product = jax.jit(lambda a, b: for_cpu(lambda: jnp.einsum(formula, a, b), (a, b), True))
    assert "dot_general" not in product.lower(a, b).as_text()
    np.testing.assert_allclose(product(a, b), np.einsum(formula, a, b), rtol=1e-12)


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_a_product_in_half_precision_is_still_summed_in_more(dtype):
    """Each term overflows float16, or loses in bfloat16 all that is left of their sum."""
    a, b = np.array([[255, 254]] * 2), np.array([[510, 510], [-512, -512]])
    product = jax.jit(lambda a, b: for_cpu(lambda: a @ b, (a, b), True))
    assert np.all(product(jnp.asarray(a, dtype), jnp.asarray(b, dtype)) == 2)
