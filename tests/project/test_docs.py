"""The manual's code runs, its commands parse and its links lead somewhere.

A page's Python blocks share one namespace, in a folder that holds `state.json` and `a.npy`. On the
line before a block, `<!-- test: slow -->` leaves it to `tox -e physics`, and
`<!-- test: skip, REASON -->` only compiles it. The numbers in a comment `# prints …` are checked.
"""

import re
import runpy
import shlex
import sys
from collections import defaultdict

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import tnexci as tn
from tests.support.pages import BLOCK, blocks, read
from tests.support.paths import ROOT
from tnexci import cli

pytestmark = pytest.mark.filterwarnings("error:The state is far from:tnexci.PhysicsWarning")

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")


def runs():
    for page in PAGES:
        marks = [mark for mark, _ in blocks(read(page), "python")]
        if marks:
            yield pytest.param(page, {""}, id=page.name)
        if "slow" in marks:
            yield pytest.param(page, {"", "slow"}, id=f"{page.name}-slow", marks=pytest.mark.slow)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    tensors = tn.example_state().tensors
    tn.files.save_peps_torch(tn.IPEPS(tensors), "state.json")
    np.save("a.npy", np.ones((2,) * 5))
    yield tmp_path
    pyplot.close("all")


def misstatements(code, name, namespace):
    """Run a block. Returns the lines whose `# prints` is not borne out, with what they did print.

    Each stated number must be printed, in that order, and be right to its last decimal.
    """
    printed, wrong = defaultdict(str), []

    def record(*values):
        printed[sys._getframe(1).f_lineno] += " ".join(map(str, values)) + "\n"

    namespace["print"] = record
    exec(compile(code, name, "exec"), namespace)
    for number, line in enumerate(code.splitlines(), 1):
        values = map(float, NUMBER.findall(printed[number]))
        for stated in NUMBER.findall(line.partition("# prints ")[2]):
            decimals = len(stated.partition(".")[2]) or 9  # a whole number is exact
            if not any(abs(x - float(stated)) <= 0.51 * 10**-decimals for x in values):
                wrong.append(f"{name}:{number} says {stated}, but prints {printed[number]}")
                break
    return wrong


@pytest.mark.parametrize(
    ("line", "is_right"),
    [
        ("print(2.346, 'D2', -1e-12)  # prints 2.35 and 0", True),
        ("print(2.344)  # prints 2.35", False),
        ("print(-2.35)  # prints 2.35", False),
        ("print(0.3)  # prints 0", False),
        ("print(1, 2)  # prints 2 and 1", False),
        ("x = 1  # prints 1", False),
    ],
)
def test_a_stated_number_must_be_the_printed_one(line, is_right):
    assert bool(misstatements(line, "page", {})) != is_right


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_number_beside_a_print_is_stated_so_that_it_is_checked(page):
    code = "".join(code for _, code in blocks(read(page), "python"))
    comments = re.findall(r"print\(.*  # (?!prints )(.*)", code)
    assert [comment for comment in comments if NUMBER.search(comment)] == []


@pytest.mark.parametrize(("page", "wanted"), list(runs()))
def test_python_blocks_run_and_print_what_they_say(page, wanted, folder):
    namespace = {"__name__": "__main__"}
    for mark, code in blocks(read(page), "python"):
        assert re.fullmatch(r"|slow|skip, .+", mark), f"unknown mark {mark!r}"
        compile(code, str(page), "exec")
        if mark in wanted:
            assert misstatements(code, str(page), namespace) == []


def test_marks_attach_to_the_next_block_only():
    page = "<!-- test: slow -->\n```python\na\n```\n\n```sh\nb\n```\n\n```python\nc\n```\n"
    assert blocks(page, "python") == [("slow", "\n\na\n"), ("", "\n" * 10 + "c\n")]


def test_commands_parse():
    commands = [
        command
        for page in PAGES
        for _, code in blocks(read(page), "sh", "bash", "console", "")
        for command in re.findall(
            r"(?:^|\$ |bin/)tnexci ([^|>&\n]+)", code.replace("\\\n", ""), re.M
        )
        if "--help" not in command
    ]
    assert commands
    for command in commands:
        cli._parser().parse_args(shlex.split(command, comments=True))


def anchors(page):
    """Those that GitHub gives to a page's headings."""
    headings = re.findall("^#+ (.+)", BLOCK.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_pictures_lead_somewhere(page):
    text, broken = re.sub("`.*?`", "", BLOCK.sub("", read(page))), []
    for link in re.findall(r'(?:\]\(|src=")(?!\w+:)([^)"\s]+)', text):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_files_that_the_manual_names_exist():
    named = {
        name
        for page in PAGES
        for name in re.findall(r"(?<![\w/])(?:tests|docs|tnexci)/[\w/]+\.\w+", read(page))
    }
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_readme_lists_every_page():
    """Its table is also the site's sidebar, and it stands in for index.md there."""
    table = read(PAGES[0]).partition("## Documentation")[2]
    assert [p.name for p in ROOT.glob("docs/*.md") if f"docs/{p.name}" not in table] == ["index.md"]


def test_the_manual_stays_short():
    words = sum(len(read(page).split()) for page in PAGES if page.name != "api.md")
    assert words < 27_000


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda s: s.name)
def test_examples_leave_a_result(script, folder, capsys):
    before = set(folder.iterdir())
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or set(folder.iterdir()) - before
