"""A script that ran on a release still runs. Names, optional arguments and keys may be added."""

import contextlib
import importlib.util

import pytest

import tnexci as tn
from tests.support.release import interface

pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")

_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# It is now None, which is still 0.04 unless χ leaves a larger error. The result states both.
_INTENDED = {"tnexci.excitations: the default of tolerance is no longer 0.04"}


@pytest.fixture(scope="module")
def json_keys(tmp_path_factory):
    """The commands of all releases are run once, in a new folder that stays the current one."""
    folder = tmp_path_factory.mktemp("commands")
    interface.write_inputs(folder)
    with contextlib.chdir(folder):
        yield {line: interface.json_keys(line) for line in interface.COMMAND_LINES}


@pytest.fixture(scope="module")
def specimens(json_keys):
    return interface.specimens()


def broken_calls(old, new):
    """The ways in which a call that suited the old parameters could fail or change."""
    before, now = ([n for n, p in x.items() if p["kind"] in _POSITIONAL] for x in (old, new))
    faults = [] if now[: len(before)] == before else [f"the order {before} is now {now}"]
    for name, was in old.items():
        if name not in new:
            faults.append(f"{name} is gone")
        elif new[name]["kind"] not in (was["kind"], "POSITIONAL_OR_KEYWORD"):
            faults.append(f"{name} is now {new[name]['kind']}")
        elif "default" in was and new[name].get("default") != was["default"]:
            faults.append(f"the default of {name} is no longer {was['default']}")
    required = [n for n, p in new.items() if "default" not in p and "VAR" not in p["kind"]]
    return faults + [f"{name} is new and required" for name in required if name not in old]


@pytest.mark.parametrize(
    ("changed", "is_broken"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: None, False),
        (lambda a=0, b=1, c=2: None, False),
        (lambda a, new=0, b=1, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, /, b=1, *, c=2: None, True),
        (lambda a, b=1, *, c=3: None, True),
        (lambda a, b=1, *, c=2, new: None, True),
        (lambda a, b=1: None, True),
    ],
)
def test_only_additions_count_as_compatible(changed, is_broken):
    old = interface.parameters(lambda a, b=1, *, c=2: None)
    assert bool(broken_calls(old, interface.parameters(changed))) == is_broken


def test_every_name_is_exported_and_takes_the_same_calls(record):
    faults = []
    for name, entry in record["names"].items():
        module, _, last = name.rpartition(".")
        if module and last not in importlib.import_module(module).__all__:
            faults.append(f"{name} is not exported")
        elif "parameters" in entry:
            now = interface.parameters(interface.resolve(name))
            faults += [f"{name}: {fault}" for fault in broken_calls(entry["parameters"], now)]
    assert not set(faults) - _INTENDED


def test_every_object_has_its_attributes_and_methods(record, specimens):
    faults = []
    for name, entry in record["names"].items():
        if "attributes" not in entry:
            continue
        specimen = specimens[name]
        cls = interface.resolve(name) if "." in name else type(specimen)
        members = [*entry["attributes"], *entry["methods"], *entry["protocols"]]
        faults += [
            f"{name}.{member} is gone" for member in members if not hasattr(specimen, member)
        ]
        for method, old in entry["methods"].items():
            if hasattr(specimen, method):
                now = interface.parameters(getattr(specimen, method))
                faults += [f"{name}.{method}: {fault}" for fault in broken_calls(old, now)]
        assert set(entry["bases"]) <= {base.__name__ for base in cls.__mro__}, name
        assert set(getattr(cls, "__abstractmethods__", ())) <= set(entry["abstract"]), name
        if entry["fields"]:  # one more field would break unpacking
            assert list(cls._fields) == entry["fields"], name
    assert not faults


def test_every_command_takes_its_flags_and_needs_no_new_one(record):
    for command, old in record["flags"].items():
        new = interface.flags(*command.split())
        assert not set(old) - set(new), command
        for name, now in new.items():
            was = old.get(name, now | {"required": False})
            assert now["takes_value"] == was["takes_value"], (command, name)
            assert now["repeatable"] >= was["repeatable"], (command, name)
            assert now["required"] <= was["required"], (command, name)


def test_every_json_document_has_its_keys(record, json_keys):
    lost = {line: set(keys) - set(json_keys[line]) for line, keys in record["json"].items()}
    assert not {line: keys for line, keys in lost.items() if keys}


@pytest.mark.usefixtures("json_keys")
def test_every_key_of_a_run_file_is_accepted(record):
    for job in record["jobs"]:
        if importlib.util.find_spec(job.get("contraction", {}).get("backend", "numpy")):
            assert tn.estimate_run(job).seconds > 0
