"""What the benchmarks share: flags, resumable runs, timing and tables."""

import argparse
import functools
import json
import os
import platform
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

from jaxqn._core import precision

ROOT = Path(__file__).resolve().parents[2]
RESULTS = Path(os.environ.get("JAXQN_RESULTS", ROOT / "benchmarks" / "results"))


ENGINE = "jit"  # for the audits, which `--engine numpy` runs outside jit


def options(description, x64=True, **extra):
    """Parse the flags, say what is being measured on, and turn on float64."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small sample, to try it out")
    parser.add_argument("--fresh", action="store_true", help="forget an earlier run's rows")
    parser.add_argument("--figures", type=Path, default=RESULTS, help="where plots go")
    parser.add_argument("--engine", choices=["jit", "numpy"], default="jit", help="for an audit")
    for name, keywords in extra.items():
        parser.add_argument(f"--{name}", **keywords)
    flags = parser.parse_args()
    global ENGINE
    ENGINE = flags.engine
    jax.config.update("jax_enable_x64", x64)
    print(
        f"JAX {jax.__version__}, Python {platform.python_version()}, "
        f"{jax.device_count()} × {jax.devices()[0].device_kind}, {os.cpu_count()} cores\n"
    )
    return flags


def default_dtype(dtype):
    """A context in which to run as a user of that dtype would: float32 with x64 off."""
    return precision.x64(dtype == "float64")


def on_engine(solve):
    """`solve`, under jit unless the engine is NumPy."""
    jitted = jax.jit(solve)
    return functools.wraps(solve)(lambda *inputs: (jitted if ENGINE == "jit" else solve)(*inputs))


def for_each(solve, *batches):
    """`vmap` under jit, or on NumPy a loop."""
    if ENGINE == "jit":
        return jax.device_get(jax.jit(jax.vmap(solve))(*batches))
    runs = [jax.device_get(solve(*row)) for row in zip(*batches, strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *runs)


def resumable(name, flags, keys, measure):
    """{key: measure(key)}. Each row is saved as it is made, and not made again after a stop."""
    RESULTS.mkdir(parents=True, exist_ok=True)
    path = RESULTS / f"{name}{'-quick' * flags.quick}-{ENGINE}-jax{jax.__version__}.jsonl"
    text = path.read_text() if path.exists() and not flags.fresh else ""
    text = text[: text.rfind("\n") + 1]  # an interruption may have cut the last line
    path.write_text(text)
    rows = dict(map(json.loads, text.splitlines()))
    with path.open("a") as file:
        for key in tqdm([k for k in keys if str(k) not in rows], desc=name, mininterval=1):
            line = json.dumps([str(key), measure(key)], default=lambda a: np.asarray(a).tolist())
            print(line, file=file, flush=True)
            rows[str(key)] = json.loads(line)[1]
    return {key: rows[str(key)] for key in keys}


def compile_all(functions, *inputs):
    """{name: a runner of that function on these inputs}. They compile side by side."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        jobs = {
            name: pool.submit(jax.jit(f).lower(*inputs).compile) for name, f in functions.items()
        }
    run = lambda program: jax.block_until_ready(program(*inputs))
    return {name: functools.partial(run, job.result()) for name, job in jobs.items()}


def race(runners, rounds=5, patience=1.0, burst=1):
    """{name: seconds} and {name: output}. A time is the median of three heats' best calls."""
    heats = [heat(runners, rounds, patience, burst) for _ in range(3)]
    median = lambda name: float(np.median([seconds[name] for seconds, _ in heats]))
    return {name: median(name) for name in runners}, heats[-1][1]


def heat(runners, rounds, patience=1.0, burst=1):
    """Runners take turns, so noise hits all alike.

    A turn is `burst` calls, all but the first with warm caches. A runner is called no more
    once it has used `patience` seconds.
    """
    times, outputs = {name: [] for name in runners}, {}
    for _ in range(rounds):
        for name, run in runners.items():
            for _ in range(burst):
                if sum(times[name]) >= patience:
                    break
                began = time.perf_counter()
                outputs[name] = run()
                times[name].append(time.perf_counter() - began)
    return {name: min(spent) for name, spent in times.items()}, outputs


def geometric_mean(values):
    values = list(values)
    return float(np.exp(np.mean(np.log(values)))) if values else float("nan")


def table(header, rows):
    """Print a Markdown table."""

    def cell(value):
        if isinstance(value, float):
            return f"{value:.3g}" if abs(value) < 1e3 or abs(value) >= 1e6 else f"{value:,.0f}"
        return "–" if value is None else str(value)

    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(cell, row)) + " |")
    print()
