"""The wait for an answer outside jit: in a new process, after an edit, and in a loop over groups.

Each figure is the median of three new processes, in float64. SciPy gets the same model under jit,
with its derivative, except in the loop, where both get a model in NumPy.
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
LIBRARIES = "jaxqn", "scipy", "optimistix"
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
        return {name: float(np.median([row[name] for row in rows])) for name in rows[0]}
    return float(np.median(rows))


def cached(task, start, rounds):
    """With a persistent cache that holds only the solver, and with one that holds the model too."""
    with tempfile.TemporaryDirectory() as folder:
        run = lambda m: measured(f"first({task!r}, 'jaxqn', {start!r}, {m})", 1, cache=folder)
        run(30)
        return [float(np.median([run(30 + k * (i + 1)) for i in range(rounds)])) for k in (1, 0)]


def main():
    flags = harness.options(__doc__, commit={"help": "an earlier commit to compare with"})
    rounds, firsts = (1, [("fit", "easy")]) if flags.quick else (3, None)
    firsts = firsts or [("fit", "easy"), ("fit", "hard"), ("minimize", "easy")]
    rows, ours = [], {}
    for task, start in firsts:
        times = [measured(f"first({task!r}, {name!r}, {start!r})", rounds) for name in LIBRARIES]
        ours[f"first({task!r}, 'jaxqn', {start!r})"] = times[0]
        rows.append([f"{TASKS[task]}, {start} start", *times, *cached(task, start, rounds)])
    header = ["jaxqn", "SciPy", "optimistix"]
    caches = ["jaxqn, solver cached", "jaxqn, all cached"]
    harness.table(["Seconds in a new process", *header, *caches], rows)
    if flags.quick:
        return

    rows = []
    for task, title in TASKS.items():
        times = [*measured(f"edits({task!r}, *{LIBRARIES!r})", rounds).values()]
        rows.append([f"{title}, after an edit", *times, times[0] / times[1]])
    times = [*measured("groups(100)", rounds).values()]
    rows.append(["100 more groups through `curve_fit`", *times, None, times[0] / times[1]])
    harness.table(["Seconds", *header, "jaxqn / SciPy"], rows)

    eager, jitted = (measured(f"long_solve({way!r}, 10_000)", rounds) for way in ("eager", "jit"))
    header = ["Seconds", "Eager", "Under jit", "Eager / under jit"]
    harness.table(header, [["10,000 evaluations", eager, jitted, eager / jitted]])

    if flags.commit:
        with release.checked_out(flags.commit) as folder:
            rows = [[call, now, measured(call, rounds, folder)] for call, now in ours.items()]
            for call in (f"repeat({task!r})" for task in TASKS):
                rows.append([call, measured(call, rounds), measured(call, rounds, folder)])
        header = ["Seconds", "Now", flags.commit, "Now / then"]
        harness.table(header, [[*row, row[1] / row[2]] for row in rows])


if __name__ == "__main__":
    main()
