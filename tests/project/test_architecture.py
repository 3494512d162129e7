"""The structure that docs/architecture.md describes, read from the source."""

import re

import pytest

from tests.support import structure
from tests.support.paths import ROOT

PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
LAYERS = {
    part.removesuffix(".py"): int(layer)
    for layer, parts in re.findall(r"^\| (\d+) \|(.*?)\|", PAGE, re.MULTILINE)
    for part in re.findall("`(.*?)`", parts)
}
ENGINES = {"tnexci_backends", "torch", "jax", "cupy", "cupyx"}


@pytest.fixture(scope="module")
def package():
    return structure.Package(ROOT / "tnexci")


def part_of(name):
    _, part, *_ = [*name.split("."), ""]
    return part if part in LAYERS else "__init__"


def test_page_lists_every_part(package):
    parts = {module.path.parts[0].removesuffix(".py") for module in package.modules.values()}
    assert parts == set(LAYERS)


def test_page_names_files_that_exist():
    named = re.findall(r"`((?:\w+/)+\w+\.py)`", PAGE + (ROOT / "docs/method.md").read_text("utf-8"))
    assert named
    assert [x for x in named if not ((ROOT / "tnexci" / x).exists() or (ROOT / x).exists())] == []


def test_core_imports_only_lower_layers_and_no_engine(package):
    wrong = []
    for importer, module in package.modules.items():
        for name in module.imports:
            part, other, top = part_of(importer), part_of(name), name.partition(".")[0]
            upward = top == "tnexci" and other != part and LAYERS[other] >= LAYERS[part]
            if upward or top in ENGINES:
                wrong.append(f"{importer} imports {name}")
    assert wrong == []


def test_engines_import_only_their_interface():
    modules = structure.Package(ROOT / "backends").modules.values()
    names = {name for module in modules for name in module.imports}
    parts = {part_of(name) for name in names if name.startswith("tnexci.")}
    assert parts == {"engine", "errors", "tensor"}


@pytest.mark.parametrize("check", structure.CHECKS)
def test_the_package_has_no(check, package):
    assert check(package) == []


SOUND = {
    "a.py": "class A:\n    def __init__(self):\n        self._own = self._x = 1\n_hidden = 1",
    "b.py": "import os\nfrom made import a\nclass B:\n    _y = 1\nB()._y, os._exit, a.A.__name__",
    "support/diagnostics.py": "import warnings\nwarnings.warn('here')",
    **{f"cli/{n}.py": "" for n in range(17)},
    **{f"full/{n}.py": "" for n in range(16)},
}
TYPE_CHECKING = "from typing import TYPE_CHECKING\nif TYPE_CHECKING:\n    "
FAULTS = [
    (structure.import_cycles, {"a.py": "import made.b"}),
    (
        structure.import_cycles,
        {"a.py": "def f():\n    import made.c", "c.py": "import made.b"},
    ),
    (structure.import_cycles, {"a.py": TYPE_CHECKING + "from made.b import B"}),
    (structure.import_cycles, {"a.py": "from made.p import B", "p/__init__.py": "import made.b"}),
    (structure.private_reads, {"c.py": "from made.a import _hidden"}),
    (structure.private_reads, {"c.py": "from made import a\na._hidden"}),
    (structure.private_reads, {"c.py": "def f(thing):\n    return thing._x"}),
    (structure.private_reads, {"c.py": "def f(thing):\n    thing._x += 1"}),
    (structure.private_reads, {"c.py": "def f(thing):\n    return getattr(thing, '_x')"}),
    (structure.private_reads, {"c.py": "class C(A):\n    def f(self):\n        self._own"}),
    (structure.direct_warnings, {"c.py": "import warnings\nwarnings.warn('there')"}),
    (structure.direct_warnings, {"c.py": "from warnings import warn"}),
    (structure.direct_warnings, {"c.py": "import warnings as w\nw.warn_explicit"}),
    (structure.crowded_folders, {"full/more.py": ""}),
    (structure.repeated_class_names, {"c.py": "class B: ..."}),
    (
        structure.crowded_classes,
        {"c.py": "class C:" + "".join(f"\n def f{n}(): ..." for n in range(31))},
    ),
]


@pytest.mark.parametrize(("check", "files"), [(None, {}), *FAULTS])
def test_each_fault_in_a_made_up_package_fails_its_check_and_no_other(check, files, tmp_path):
    for name, source in (SOUND | files).items():
        (file := tmp_path / "made" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(source)
    made = structure.Package(tmp_path / "made")
    assert [each for each in structure.CHECKS if each(made)] == ([check] if check else [])
