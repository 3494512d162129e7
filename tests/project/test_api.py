"""The public interface is described in full, and docs/api.md shows it as it is."""

import ast
import inspect
import re
import sys

import pytest

import tnexci as tn
from tests.scripts import api_reference as api

PUBLIC = {name: thing for members in api.exported().values() for name, thing in members.items()}
CLASSES = {name: thing for name, thing in PUBLIC.items() if inspect.isclass(thing)}


def described():
    """The name, the object and the source of everything public, methods included."""
    for name, thing in PUBLIC.items():
        node = api.definition(thing)
        yield name, thing, node
        for method in api.methods(node) if name in CLASSES else ():
            yield f"{name}.{method.name}", getattr(thing, method.name), method


def listed(node, section):
    return {name for names, _ in api.sections(node).get(section, []) for name in names}


def attributes(node):
    """The fields that a class declares, and what its constructor sets."""
    statements = [n for n in node.body if isinstance(n, ast.Assign | ast.AnnAssign)]
    statements += [n for n in node.body if getattr(n, "name", "") == "__init__"]
    found = set()
    for statement in statements:
        for target in ast.walk(statement):
            if isinstance(getattr(target, "ctx", None), ast.Store):
                if isinstance(target, ast.Attribute):
                    found.add(target.attr)
                elif isinstance(target, ast.Name) and not isinstance(statement, ast.FunctionDef):
                    found.add(target.id)
    return {name for name in found if api.is_public(node, name)}


def test_page_is_current():
    current = api.PAGE.read_text(encoding="utf-8") == api.page()
    assert current, (
        "docs/api.md is out of date. Renew it with: python -m tests.scripts.api_reference"
    )


def test_every_public_name_has_a_docstring():
    missing = [name for name, _, node in described() if not ast.get_docstring(node)]
    assert missing == [], "Describe these, then run: python -m tests.scripts.api_reference"


@pytest.mark.parametrize("name", CLASSES)
def test_docstring_lists_exactly_the_attributes(name):
    node = api.definition(CLASSES[name])
    assert listed(node, "Attributes") == attributes(node)


def test_lists_of_arguments_match_the_signatures():
    for name, thing, node in described():
        if arguments := listed(node, "Args"):
            assert arguments == {parameter.name for parameter in api.parameters(thing)}, name


def test_defaults_are_plain_values():
    """How a NumPy scalar prints depends on the version, and so would the page."""
    for name, thing, _ in described():
        if inspect.isfunction(thing) or (name in CLASSES and api.is_constructed(thing)):
            defaults = [p.default for p in api.parameters(thing) if p.default is not p.empty]
            assert ast.literal_eval(repr(defaults)) == defaults, name


def test_every_class_that_a_user_can_receive_is_on_the_page():
    for name, thing in PUBLIC.items():
        node = api.definition(thing)
        hints = [getattr(node, "returns", None)]
        if name in CLASSES:
            hints += [method.returns for method in api.methods(node)]
            fields = [n for n in node.body if isinstance(n, ast.AnnAssign)]
            hints += [n.annotation for n in fields if api.is_public(node, n.target.id)]
        for word in re.findall(r"\w+", " ".join(map(ast.unparse, filter(None, hints)))):
            kind = vars(sys.modules[thing.__module__]).get(word)
            if inspect.isclass(kind) and kind.__module__.startswith("tnexci"):
                assert kind in CLASSES.values(), f"{name} gives a {word}"


def test_public_submodules_are_exported():
    modules = {getattr(tn, n).__name__ for n in tn.__all__ if inspect.ismodule(getattr(tn, n))}
    assert modules == set(api.MODULES) - {"tnexci", "tnexci.engine", "tnexci_backends.tape"}
