"""The examples in the README and the docs run, and so do the tutorials, at a small size.

A page's `python` blocks run in order in one namespace. A `py` block needs a server or a cluster,
and is only compiled.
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
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    for block in blocks(page, "py"):
        compile(block, page.name, "exec")
    assert "log_evidence" in mismc.summary(namespace["idata"]).index


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_public_name_is_documented():
    manual = (ROOT / "docs" / "interface.md").read_text()
    names = [*mismc.__all__, *mismc.fields.__all__]
    assert [name for name in names if not re.search(rf"`(fields\.)?{name}\b", manual)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/0*.py")), ids=lambda path: path.stem)
def test_tutorials_run(path):
    settings = {**os.environ, "MISMC_QUICK": "1", "MPLBACKEND": "Agg"}
    command = [sys.executable, "-m", f"tutorials.{path.stem}"]
    done = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "MISMCWarning" not in done.stderr
