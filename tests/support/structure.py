"""Checks of a package's source. Each returns the faults that it finds."""

import ast
import graphlib
from collections import Counter

MOST_FILES = 16
MOST_METHODS = 30
_OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields", "_make"}  # public, despite their looks


class Module:
    def __init__(self, file, root):
        self.path = file.relative_to(root)
        self.nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
        self.imports = []  # dotted names, also those inside functions and under TYPE_CHECKING
        for node in self.of_kind(ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{self.path} has a relative import"
            base = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            self.imports += [base + alias.name for alias in node.names]

    def of_kind(self, kind):
        return [node for node in self.nodes if isinstance(node, kind)]

    def private_definitions(self):
        """Functions, classes, variables and attributes of `self`."""
        names = {node.name for node in self.of_kind(ast.FunctionDef | ast.ClassDef)}
        for node in self.of_kind(ast.Name | ast.Attribute):
            if isinstance(node.ctx, ast.Store):
                names.add(ast.unparse(node).removeprefix("self."))
        return set(filter(is_private, names))

    def attributes(self):
        named = [
            call.args[1].value
            for call in self.of_kind(ast.Call)
            if getattr(call.func, "id", None) in ("getattr", "setattr")
            if isinstance(call.args[1], ast.Constant)
        ]
        return {node.attr for node in self.of_kind(ast.Attribute)} | set(named)


class Package:
    def __init__(self, root):
        self.name, self.modules = root.name, {}
        for file in sorted(root.rglob("*.py")):
            name = ".".join(file.relative_to(root.parent).with_suffix("").parts)
            self.modules[name.removesuffix(".__init__")] = Module(file, root)

    def owner(self, name):
        """The module that a dotted name is, or is taken from; None for another package's."""
        return next((x for x in (name, name.rpartition(".")[0]) if x in self.modules), None)


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in _OF_NAMED_TUPLES


def import_cycles(package):
    needs = {
        name: set(map(package.owner, module.imports)) - {name, None}
        for name, module in package.modules.items()
    }
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        return [" ← ".join(error.args[1])]
    return []


def private_reads(package):
    """By name, with no types: an attribute is foreign if only other modules define that name."""
    defined = {name: module.private_definitions() for name, module in package.modules.items()}
    everywhere, faults = set().union(*defined.values()), []
    for name, module in package.modules.items():
        imported = [x for x in module.imports if package.owner(x)]
        foreign = {x for x in imported if any(map(is_private, x.split(".")))}
        foreign |= module.attributes() & everywhere - defined[name]
        faults += [f"{name} reads {x}" for x in sorted(foreign)]
    return faults


def direct_warnings(package):
    calls = {"warn", "warn_explicit"}
    return [
        name
        for name, module in package.modules.items()
        if not name.endswith(".support.diagnostics")
        if ("warnings" in module.imports and calls & module.attributes())
        or {f"warnings.{call}" for call in calls} & set(module.imports)
    ]


def crowded_folders(package):
    sizes = Counter(module.path.parent.as_posix() for module in package.modules.values())
    return [folder for folder, size in sizes.items() if size > MOST_FILES and folder != "cli"]


def repeated_class_names(package):
    classes = (node for module in package.modules.values() for node in module.of_kind(ast.ClassDef))
    return [name for name, count in Counter(node.name for node in classes).items() if count > 1]


def crowded_classes(package):
    """Properties and private methods count, and inherited ones do not."""
    return [
        node.name
        for module in package.modules.values()
        for node in module.of_kind(ast.ClassDef)
        if len({x.name for x in node.body if isinstance(x, ast.FunctionDef)}) > MOST_METHODS
    ]


CHECKS = (
    import_cycles,
    private_reads,
    direct_warnings,
    crowded_folders,
    repeated_class_names,
    crowded_classes,
)
