import jax
import pytest

jax.config.update("jax_enable_x64", True)
# The tests spend their time compiling tiny programs.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test as a user of each dtype would: float32 with x64 off."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    yield
    jax.clear_caches()
