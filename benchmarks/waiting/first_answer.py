"""The wait for an answer outside jit: in a new process, after an edit, and in a loop over groups.

Each figure is the median of three new processes, in float64. SciPy gets the same model under jit,
with its derivative, except in the loop, where both get a model in NumPy. `--only commit` compares
with an earlier commit instead.
"""

import json
import os
import subprocess
import sys

import numpy as np

from benchmarks.common import harness
from benchmarks.speed import release

CHILD = """
import json, sys
sys.path.insert(1, {root!r})
import jax
from benchmarks.waiting import jobs
{imports}
jax.numpy.zeros(1).block_until_ready()
print(json.dumps(jobs.{call}))
"""
LIBRARIES, TITLES = ("jaxqn", "scipy", "optimistix"), ("jaxqn", "SciPy", "optimistix")
FIRSTS = ("fit", "easy"), ("fit", "hard"), ("minimize", "easy")
TASKS = {"fit": "a fit with error bars", "minimize": "`minimize`"}


def measured(call, rounds, package=harness.ROOT):
    """`jobs.call` in new processes, with the jaxqn of the folder `package`."""
    settings = {"JAX_ENABLE_X64": "1"}
    imports = "import optimistix" if "optimistix" in call else ""
    command = sys.executable, "-c", CHILD.format(root=str(harness.ROOT), imports=imports, call=call)
    run = lambda: subprocess.check_output(command, cwd=package, env=os.environ | settings)
    rows = [json.loads(run()) for _ in range(rounds)]
    if isinstance(rows[0], dict):
        return {name: np.median([row[name] for row in rows], axis=0) for name in rows[0]}
    return float(np.median(rows))


def new_processes(flags, rounds):
    rows = []
    for task, start in FIRSTS[: 1 if flags.quick else None]:
        times = [measured(f"first({task!r}, {name!r}, {start!r})", rounds) for name in LIBRARIES]
        rows.append([f"{TASKS[task]}, {start} start", *times])
    header = ["Seconds in a new process", *TITLES]
    harness.table(header, rows)


def later_calls(flags, rounds):
    ours, theirs = (measured(f"six_edits({name!r})", rounds) for name in LIBRARIES[:2])
    assert all(ours[edit][1] <= f * (1 + 1e-6) for edit, (_, f) in theirs.items())
    rows = [[edit, ours[edit][0], seconds] for edit, (seconds, _) in theirs.items()]
    rows.append(["All six", *np.sum([row[1:] for row in rows], axis=0)])
    rows.append(["100 more groups through `curve_fit`", *measured("groups(100)", rounds).values()])
    harness.table(["Seconds", *TITLES[:2], "jaxqn / SciPy"], [[*r, r[1] / r[2]] for r in rows])
    profile, fit = ours["profile"][0], ours["Add a peak"][0]
    harness.table(
        ["Seconds for `profile`", "For its fit", "Ratio"], [[profile, fit, profile / fit]]
    )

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
