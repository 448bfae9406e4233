"""Each benchmark runs in its quick mode, and prints a table."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
COMMANDS = [
    ".".join(file.relative_to(ROOT).with_suffix("").parts)
    for file in sorted(ROOT.glob("benchmarks/**/*.py"))
    if '__name__ == "__main__"' in file.read_text()
]
# A clone may be shallow, and then holds no earlier commit.
FLAGS = {"benchmarks.speed.release": ["--commit", "HEAD"]}


@pytest.mark.exhaustive
@pytest.mark.parametrize("command", COMMANDS)
def test_quick_mode(command, tmp_path):
    run = subprocess.run(
        [sys.executable, "-m", command, "--quick", *FLAGS.get(command, [])],
        cwd=ROOT,
        env=os.environ | {"JAXQN_RESULTS": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert "| --- |" in run.stdout
