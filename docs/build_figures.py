"""Redraws the pictures that the manual's examples make: `python -m docs.build_figures`."""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

FOLDER = Path(__file__).parent
EXAMPLE_AND_PICTURE = re.compile(r"```python\n(.*?)```(?:\s*!\[[^]]*\]\(([^)]*)\))?", re.S)

if __name__ == "__main__":
    plt.rcParams.update({"figure.figsize": (6, 3), "figure.constrained_layout.use": True})
    for page in [*map(Path, sys.argv[1:])] or sorted(FOLDER.glob("*.md")):
        examples, names = EXAMPLE_AND_PICTURE.findall(page.read_text()), {}
        while any(picture for _, picture in examples):
            code, picture = examples.pop(0)
            exec(code, names)
            if picture:
                plt.savefig(FOLDER / picture, dpi=90)
                plt.close()
