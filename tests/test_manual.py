"""The manual says what the code does, and its links lead somewhere."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import ctm_baselines
import ctm_gym
from ctm_gym.storage.ids import TASKS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def test_every_link_leads_to_a_file_and_its_heading():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.is_file(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
                slugs = [
                    re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
                ]
                assert anchor in slugs, f"{page.name}: {target}#{anchor}"


def test_every_task_has_a_page_that_is_up_to_date():
    pages = runpy.run_path(str(ROOT / "docs/scripts/task_pages.py"))["pages"]()
    written = {path.name: path.read_text() for path in ROOT.glob("docs/tasks/*.md")}
    assert written.pop("freeways.md")  # which has no one road to be made from
    assert pages == written
    assert all(name in pages["index.md"] for name in TASKS if name.endswith("v1"))


def test_the_api_reference_has_every_public_name_and_no_other():
    importable = (ROOT / "docs/api.md").read_text().partition("## What these give you")[0]
    listed = re.findall(r"\.\. auto\w+:: (\S+)", importable)
    public = [f"{p.__name__}.{name}" for p in (ctm_gym, ctm_baselines) for name in p.__all__]
    assert sorted(listed) == sorted(public)


def test_the_citation_has_this_version():
    version = yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"]
    assert f'version = "{version}"' in (ROOT / "pyproject.toml").read_text()


@pytest.mark.slow
def test_the_site_builds_without_a_warning(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", "docs", ".", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    assert "Freeway traffic control" in (tmp_path / "index.html").read_text()
