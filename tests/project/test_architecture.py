"""Imports run down the layers that docs/architecture.md lists, also those inside functions."""

import ast
import re

from tests.support.paths import ROOT

PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
LAYERS = {
    part.removesuffix(".py"): int(layer)
    for layer, parts in re.findall(r"^\| (\d+) \|(.*?)\|", PAGE, re.MULTILINE)
    for part in re.findall("`(.*?)`", parts)
}
ENGINES = {"tnexci_backends", "torch", "jax", "cupy", "cupyx"}


def imports(folder):
    """Each file under a folder, with each dotted name that it imports, split."""
    for file in sorted((ROOT / folder).rglob("*.py")):
        path = file.relative_to(ROOT)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                base = node.module.split(".") if isinstance(node, ast.ImportFrom) else []
                yield from ((path, base + alias.name.split(".")) for alias in node.names)


def part_of(name):
    return name[1] if len(name) > 1 and name[1] in LAYERS else "__init__"


def own_part(path):
    return path.parts[1].removesuffix(".py")


def test_page_lists_every_part():
    files = (ROOT / "tnexci").rglob("*.py")
    assert {own_part(file.relative_to(ROOT)) for file in files} == set(LAYERS)


def test_page_names_files_that_exist():
    named = re.findall(r"`((?!tests/)\w+/\w+\.py)`", PAGE)
    assert named
    assert [name for name in named if not (ROOT / "tnexci" / name).exists()] == []


def test_core_imports_only_lower_layers_and_no_engine():
    wrong = []
    for path, name in imports("tnexci"):
        own, other = own_part(path), part_of(name)
        upward = name[0] == "tnexci" and other != own and LAYERS[other] >= LAYERS[own]
        if upward or name[0] in ENGINES:
            wrong.append(f"{path} imports {'.'.join(name)}")
    assert wrong == []


def test_engines_import_only_their_interface():
    used = {part_of(name) for _, name in imports("backends") if name[0] == "tnexci"}
    assert used == {"engine", "errors"}
