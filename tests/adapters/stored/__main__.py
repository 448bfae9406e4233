import sys
from pathlib import Path

import jax
from flax import serialization

jax.config.update("jax_enable_x64", True)

from tests.adapters.stored import AFTER, CASES, start, train  # noqa: E402

for name, (optimizer, _, _, updates) in CASES.items():
    params, state = train(name, start(name), optimizer.init(start(name)), updates)
    stored = {"params": params, "state": state, "later": train(name, params, state, AFTER)[0]}
    Path(sys.argv[1], f"{name}.msgpack").write_bytes(serialization.to_bytes(stored))
