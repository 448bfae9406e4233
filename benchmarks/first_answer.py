"""The wait for an answer outside jit: in a new process, after an edit, and in a loop over groups.

Each figure is the median of three new processes, in float64. SciPy gets the same model under jit,
with its derivative, except in the loop, where both get a model in NumPy. `--only commit` compares
with an earlier commit instead.
"""

import json
import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks import harness, release

CHILD = """
import json, sys
sys.path.insert(1, {root!r})
import jax
from benchmarks import waits
{imports}
jax.numpy.zeros(1).block_until_ready()
print(json.dumps(waits.{call}))
"""
LIBRARIES, TITLES = ("jaxqn", "scipy", "optimistix"), ("jaxqn", "SciPy", "optimistix")
FIRSTS = ("fit", "easy"), ("fit", "hard"), ("minimize", "easy")
TASKS = {"fit": "a fit with error bars", "minimize": "`minimize`"}


def measured(call, rounds, package=harness.ROOT, cache=None):
    """`waits.call` in new processes, with the jaxqn of the folder `package`."""
    settings = {"JAX_ENABLE_X64": "1"}
    if cache:
        settings["JAX_COMPILATION_CACHE_DIR"] = cache
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    imports = "import optimistix" if "optimistix" in call else ""
    command = sys.executable, "-c", CHILD.format(root=str(harness.ROOT), imports=imports, call=call)
    run = lambda: subprocess.check_output(command, cwd=package, env=os.environ | settings)
    rows = [json.loads(run()) for _ in range(rounds)]
    if isinstance(rows[0], dict):
        return {name: np.median([row[name] for row in rows], axis=0) for name in rows[0]}
    return float(np.median(rows))


def cached(task, start, rounds):
    """With a persistent cache that holds only the solver, and with one that holds the model too."""
    with tempfile.TemporaryDirectory() as folder:
        run = lambda m: measured(f"first({task!r}, 'jaxqn', {start!r}, {m})", 1, cache=folder)
        run(30)
        return [float(np.median([run(30 + k * (i + 1)) for i in range(rounds)])) for k in (1, 0)]


def new_processes(flags, rounds):
    rows = []
    for task, start in FIRSTS[: 1 if flags.quick else None]:
        times = [measured(f"first({task!r}, {name!r}, {start!r})", rounds) for name in LIBRARIES]
        rows.append([f"{TASKS[task]}, {start} start", *times, *cached(task, start, rounds)])
    header = ["Seconds in a new process", *TITLES, "jaxqn, solver cached", "jaxqn, all cached"]
    harness.table(header, rows)


def later_calls(flags, rounds):
    rows = []
    for task, title in TASKS.items():
        found = measured(f"edits({task!r}, *{LIBRARIES!r})", rounds).values()
        for average in (np.median, np.mean):
            rows.append([f"{title} after an edit, {average.__name__} of 8", *map(average, found)])
    rows.append(["100 more groups through `curve_fit`", *measured("groups(100)", rounds).values()])
    rows = [[*row, *[None] * (4 - len(row)), row[1] / row[2]] for row in rows]
    harness.table(["Seconds", *TITLES, "jaxqn / SciPy"], rows)

    eager, jitted = (measured(f"long_solve({way!r}, 10_000)", rounds) for way in ("eager", "jit"))
    header = ["Seconds in a new process", "Eager", "Under jit", "Eager / under jit"]
    harness.table(header, [["10,000 evaluations", eager, jitted, eager / jitted]])


def beside_a_commit(flags, rounds):
    calls = [f"first({task!r}, 'jaxqn', {start!r})" for task, start in FIRSTS]
    calls += [f"repeat({task!r})" for task in TASKS]
    with release.checked_out(flags.commit) as folder:
        rows = [[call, measured(call, rounds), measured(call, rounds, folder)] for call in calls]
    header = ["Seconds", "Now", flags.commit, "Now / then"]
    harness.table(header, [[*row, row[1] / row[2]] for row in rows])


def main():
    parts = {"first": new_processes, "later": later_calls, "commit": beside_a_commit}
    flags = harness.options(
        __doc__, only={"choices": parts}, commit={"default": release.LAST_RELEASE}
    )
    for name in [flags.only] if flags.only else [*parts][: 1 if flags.quick else 2]:
        parts[name](flags, 1 if flags.quick else 3)


if __name__ == "__main__":
    main()
