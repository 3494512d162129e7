"""Sphinx settings for `tox -e docs`. The pages are plain Markdown, and the README is the first."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

project = "tnexci"
# Read as text, so that building the site needs none of the package's libraries.
release = re.search(r'__version__ = "(.+)"', (ROOT / "tnexci/__init__.py").read_text("utf-8"))[1]

extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
smartquotes = False  # K' is a point of the zone, and --flag is an option

html_theme = "furo"
html_title = f"tnexci {release}"
html_show_copyright = False


def first_page(app, name, source):
    """The README, with one section of the sidebar for each row of its table of pages."""
    if name != "index":
        return
    app.env.note_dependency(ROOT / "README.md")
    text = re.sub(r'(\]\(|src=")docs/', r"\1", (ROOT / "README.md").read_text("utf-8"))
    for caption, links in re.findall(r"^\| ([\w ]+) \| (\[.*) \|$", text, re.MULTILINE):
        pages = "\n".join(re.findall(r"\(([\w-]+)\.md\)", links))
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"
    source[0] = text


def setup(app):
    app.connect("source-read", first_page)
