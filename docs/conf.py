"""Sphinx's settings. The source is the whole clone, so links work in it and in the site alike."""

import re
import shutil
from pathlib import Path
from typing import Any

project = html_title = "ctm-gym"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build", "runs"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
highlight_language = "none"
smartquotes = False  # they would turn the two hyphens of an option into a dash
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_custom_sections = [
    (name, "notes_style") for name in ("Actions", "Observations", "Reward", "Start", "End")
]
html_theme = "furo"
html_show_copyright = html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]

_CONTENTS = {
    "Tutorials": "tutorials/own-agent tutorials/own-road tutorials/robustness",
    "Train and compare": "tasks/index environment policies general gradients benchmarks suite",
    "Other simulators": "metanet sumo",
    "Your own road": "scenarios importing calibration networks real-roads",
    "Measurements": "results uncertainty learning speed",
    "Reference": "api glossary model optimum analysis suite-1 ../CONTRIBUTING",
}


def _contents(pages: list[str], caption: str = "") -> str:
    options = f":hidden:\n:caption: {caption}" if caption else ":hidden:"
    return "\n```{toctree}\n" + "\n".join([options, "", *pages]) + "\n```\n"


def _add_contents(app: Any, page: str, source: list[str]) -> None:
    """Give the site its sidebar, which the pages themselves should not show in a clone."""
    if page == root_doc:
        for caption, names in _CONTENTS.items():
            source[0] += _contents([f"docs/{name}" for name in names.split()], caption)
    elif page == "docs/tasks/index":
        source[0] += _contents(re.findall(r"\]\(([\w-]+)\.md\)", source[0]))


def _add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    """Sphinx calls this."""
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
