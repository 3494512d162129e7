"""Reading the blocks of code in a page of the manual."""

import re
import textwrap

BLOCK = re.compile(
    r"^(?: *<!-- test: (?P<mark>[^\n]*?) -->\s*?\n)?"
    r" *```(?P<language>\w*)\n(?P<code>.*?)^ *```$",
    re.MULTILINE | re.DOTALL,
)


def blocks(text, *languages):
    """The mark and the code of each block, padded so that a traceback gives the page's line."""
    return [
        (
            found["mark"] or "",
            "\n" * text.count("\n", 0, found.start("code")) + textwrap.dedent(found["code"]),
        )
        for found in BLOCK.finditer(text)
        if found["language"] in languages
    ]


def read(page):
    return page.read_text(encoding="utf-8")
