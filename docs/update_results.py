"""Copy the table of each benchmark folder into results.md, under the mark with its name."""

import re
import sys
from pathlib import Path


def main(folders: list[str]) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->``."""
    page = Path(__file__).with_name("results.md")
    text = page.read_text(encoding="utf-8")
    for folder in map(Path, folders):
        mark, table = f"<!-- {folder.name} -->\n", (folder / "table.md").read_text(encoding="utf-8")
        before, after = re.split(f"{re.escape(mark)}.*?(?=<!-- end -->)", text, flags=re.DOTALL)
        text = f"{before}{mark}{table}{after}"
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
