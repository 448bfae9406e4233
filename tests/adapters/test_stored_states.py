"""What a release stored with `flax.serialization` loads into a fresh state, and goes on."""

from pathlib import Path

import chex
import pytest
from flax import serialization

from tests.adapters import stored
from tests.common import close, sample

VERSION_1 = Path(stored.__file__).with_name("version_1")  # from commit 00efd7f


def load(name):
    params = stored.start(name)
    fresh = {"params": params, "state": stored.CASES[name][0].init(params), "later": params}
    data = (VERSION_1 / f"{name}.msgpack").read_bytes()
    return fresh, serialization.from_bytes(fresh, data), data


@pytest.mark.parametrize("name", stored.CASES)
def test_a_stored_state_loads_whole(name):
    fresh, loaded, data = load(name)
    chex.assert_trees_all_equal_shapes_and_dtypes(loaded, fresh)
    chex.assert_trees_all_equal(
        *map(serialization.msgpack_restore, (serialization.to_bytes(loaded), data))
    )


@pytest.mark.parametrize("name", sample(stored.CASES, "as_optax-auto", "chain-lbfgs", "fresh"))
def test_it_goes_on_as_the_release_did(name):
    _, loaded, _ = load(name)
    params, _ = stored.train(name, loaded["params"], loaded["state"], stored.AFTER)
    close(params, loaded["later"], 1e-4 if name == "float32" else 1e-9)
