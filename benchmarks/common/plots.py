"""Dolan and Moré's performance profiles."""

import matplotlib.pyplot as plt
import numpy as np

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ["#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
DASHES = ["-", "--", "-.", ":"]


def profile(axis, costs, title):
    """`costs` maps a solver to its cost on each problem, inf where it failed."""
    table = np.maximum(np.array(list(costs.values()), float), 1e-12)
    ratios = table / np.where(np.isfinite(table.min(0)), table.min(0), 1)
    factors = np.geomspace(1, 32, 300)
    for i, (name, row) in enumerate(zip(costs, ratios, strict=True)):
        shares = (row[:, None] <= factors).mean(0)
        axis.plot(factors, shares, DASHES[i % 4], color=COLOURS[i], label=name, linewidth=1.8)
    ticks = [1, 2, 4, 8, 16, 32]
    axis.set(xscale="log", xlim=(1, 32), ylim=(0, 1), title=title)
    axis.set(xlabel="within this factor of the best", ylabel="share of problems solved")
    axis.set_xticks(ticks, ticks)
    axis.minorticks_off()
    axis.grid(alpha=0.25)


def profiles(panels, path):
    """A figure of `{title: costs}`, two to a row."""
    rows = len(panels) // 2
    figure, axes = plt.subplots(rows, 2, figsize=(10, 3.8 * rows), layout="constrained")
    for axis, (title, costs) in zip(axes.flat, panels.items(), strict=True):
        profile(axis, costs, title)
    axes.flat[0].legend(loc="lower right", fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path.name}\n")
