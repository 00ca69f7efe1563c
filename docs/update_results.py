"""Copy the table.md of each given folder into the docs, under the mark with the folder's name."""

import re
import sys
from pathlib import Path


def main(folders: list[str]) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->``."""
    pages = {page: page.read_text(encoding="utf-8") for page in Path(__file__).parent.glob("*.md")}
    for folder in map(Path, folders):
        mark, table = f"<!-- {folder.name} -->\n", (folder / "table.md").read_text(encoding="utf-8")
        page = next((page for page, text in pages.items() if mark in text), None)
        if page is None:
            sys.exit(f"No page has the mark {mark}")
        before, after = re.split(f"{re.escape(mark)}.*?(?=<!-- end -->)", pages[page], flags=re.S)
        pages[page] = f"{before}{mark}{table}{after}"
        page.write_text(pages[page], encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
