"""Tables and sentences as plain text that fits 80 columns."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence

from rich.cells import cell_len, chop_cells

WIDTH = 80
_GAP, _LEAST_TEXT_WIDTH, _MOST_WORD_WIDTH = "  ", 12, 26


def paragraph(text: str, first: str = "", others: str = "") -> str:
    """Wrap a text between its words, after these indents."""
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=first,
        subsequent_indent=others,
        break_long_words=False,
        break_on_hyphens=False,
    )


def facts_text(facts: Mapping[str, object]) -> str:
    """A name and a value on each line."""
    width = max(map(len, facts)) + len(_GAP)
    return "\n".join(
        paragraph(str(value), name.ljust(width), " " * width) for name, value in facts.items()
    )


def table_text(header: Sequence[str], groups: Iterable[Iterable[Sequence[str]]], left: int) -> str:
    """Groups of rows. The first `left` columns are text and may wrap; no number is ever cut."""
    body = [list(rows) for rows in groups]
    cells = [row for rows in body for row in rows]
    widths = [
        max(*(cell_len(row[k]) for row in cells), _longest_word(title), 1)
        for k, title in enumerate(header)
    ]
    while (excess := sum(widths) + len(_GAP) * (len(widths) - 1) - WIDTH) > 0:
        widest = max(range(left), key=widths.__getitem__, default=None)
        if widest is None or widths[widest] <= _LEAST_TEXT_WIDTH:
            break
        widths[widest] -= 1
    for k, title in enumerate(header):  # titles stay on one line while there is room
        if 0 < (more := min(cell_len(title), _LEAST_TEXT_WIDTH) - widths[k]) <= -excess:
            widths[k], excess = widths[k] + more, excess + more

    def lines(row: Sequence[str], at_bottom: bool = False) -> list[str]:
        parts = [_wrapped(text, width) for text, width in zip(row, widths, strict=True)]
        height = max(map(len, parts))
        filled = [
            [""] * (height - len(p)) + p if at_bottom else p + [""] * (height - len(p))
            for p in parts
        ]
        return [
            _GAP.join(_padded(text, widths[k], k < left) for k, text in enumerate(line)).rstrip()
            for line in zip(*filled, strict=True)
        ]

    rule = "─" * (sum(widths) + len(_GAP) * (len(widths) - 1))
    sections = [
        lines(header, at_bottom=True),
        *([each for row in rows for each in lines(row)] for rows in body),
    ]
    return f"\n{rule}\n".join("\n".join(section) for section in sections)


def _longest_word(title: str) -> int:
    """A title may be a policy's name with all its settings, which is cut into lines."""
    return min(max(map(cell_len, title.replace("-", "- ").split()), default=0), _MOST_WORD_WIDTH)


def _wrapped(text: str, width: int) -> list[str]:
    if cell_len(text) <= width:
        return [text]
    return [part for line in textwrap.wrap(text, width) for part in chop_cells(line, width)]


def _padded(text: str, width: int, is_text: bool) -> str:
    space = " " * (width - cell_len(text))
    return text + space if is_text else space + text
