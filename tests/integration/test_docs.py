"""The manual's examples run, and the API page is current."""

import doctest
import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxqn
from docs import build_api, build_problems
from tests.common import enable_x64, run_examples

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES.remove(ROOT / "docs/api.md")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.one_quick_case
def test_a_pages_examples_run_and_its_links_lead_somewhere(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), (target, anchor)
    run_examples(page.name, re.findall(r"```python\n(.*?)```", text, re.S))


@pytest.mark.exhaustive
def test_docstring_examples():
    names = {"jax": jax, "jnp": jnp, "jaxqn": jaxqn, "optax": optax}
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    with enable_x64(False):
        homes = {jaxqn: sorted(build_api.PUBLIC), jaxqn.compat: jaxqn.compat.__all__}
        for thing in [getattr(home, name) for home in homes for name in homes[home]]:
            runner.run(parser.get_doctest(thing.__doc__, dict(names), thing.__name__, None, 0))
    assert runner.tries > 10
    assert runner.failures == 0


def test_the_notebooks_carry_no_timestamps():
    cells = [
        c for path in ROOT.glob("notebooks/*.ipynb") for c in json.loads(path.read_text())["cells"]
    ]
    assert cells
    assert not any("execution" in cell["metadata"] for cell in cells), "run docs.build_notebooks"


def test_the_api_page_is_current():
    assert (ROOT / "docs/api.md").read_text() == build_api.page(), "run python -m docs.build_api"


def test_the_list_of_problems_is_current():
    assert build_problems.PAGE.read_text() == build_problems.page(), "run docs.build_problems"
