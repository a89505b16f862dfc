"""The examples in the README and the docs run, and so do the tutorials, at a small size.

A page's `python` blocks run in order in one namespace. A `py` block takes too long, or needs a
server or a cluster, and is only compiled.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import numpyro_mismc as mismc

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MAINTAINERS_PAGES = {"code", "methods", "benchmarks", "problems"}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    assert "log_evidence" in mismc.summary(namespace["idata"]).index


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "py")], ids=lambda p: p.name)
def test_other_examples_compile_and_use_public_names(page):
    for block in blocks(page, "py"):
        compile(block, page.name, "exec")
        assert set(re.findall(r"\bmismc\.(\w+)", block)) <= set(mismc.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_public_name_has_a_line_and_its_docstring_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text()
    names = {*mismc.__all__, *(f"fields.{name}" for name in mismc.fields.__all__)}
    assert set(re.findall(r"^- `([\w.]+)`: \w", reference, re.MULTILINE)) == names
    built = re.findall(r"^::: numpyro_mismc\.(\S+)", reference, re.MULTILINE)
    assert set(built) == names - {"fields", "__version__"}


def test_the_users_pages_stay_short():
    pages = [page for page in PAGES[1:] if page.stem not in MAINTAINERS_PAGES]
    assert sum(page.stat().st_size for page in pages) < 70_000


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/0*.py")), ids=lambda path: path.stem)
def test_tutorials_run(path):
    settings = {**os.environ, "MISMC_QUICK": "1", "MPLBACKEND": "Agg"}
    command = [sys.executable, "-m", f"tutorials.{path.stem}"]
    done = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "MISMCWarning" not in done.stderr
