import jax
import pytest

from tests.common import enable_x64

jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Runs a test as a user of each dtype would: float32 with x64 off."""
    with enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True)
def _xla_optimizations(request):
    """Most tests spend their time compiling tiny programs, so XLA is told to hurry.

    A test marked `optimized` runs the default method as users do, fused arithmetic and all.
    """
    parameters = getattr(getattr(request.node, "callspec", None), "params", {})
    wanted = (
        request.node.get_closest_marker("optimized") and parameters.get("method", "auto") == "auto"
    )
    jax.config.update("jax_disable_most_optimizations", not wanted)


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    yield
    jax.clear_caches()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test marked `one_quick_case`, all quick cases after the first become exhaustive."""
    seen = set()
    for item in items:
        if item.get_closest_marker("one_quick_case") and not item.get_closest_marker("exhaustive"):
            if item.function in seen:
                item.add_marker(pytest.mark.exhaustive)
            seen.add(item.function)
