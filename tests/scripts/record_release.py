"""Records a release for tests/release:  python -m tests.scripts.record_release CHECKOUT

CHECKOUT is a clone at the release's commit. Its code writes tests/data/releases/<commit>/: what its
interface is, and a small file of each format. Run this once for a release, and commit the folder.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from tests.support.paths import RELEASES, ROOT

FORMAT_VERSION = 1


def main(checkout):
    """Record in a process that finds the checkout's tnexci before any other."""
    words = ["git", "-C", checkout, "rev-parse", "--short=7", "HEAD"]
    target = RELEASES / subprocess.check_output(words, text=True).strip()
    if target.exists():
        sys.exit(f"{target} exists, and the record of a release never changes")
    with tempfile.TemporaryDirectory() as name:
        code, work, record = (Path(name, part) for part in ("code", "work", "record"))
        shutil.copytree(checkout / "tnexci", code / "tnexci")
        shutil.copytree(checkout / "backends", code / "tnexci_backends")
        shutil.copy(checkout / "docs" / "api.md", code)
        work.mkdir()
        record.mkdir()
        program = "from tests.scripts.record_release import record; record()"
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (code, ROOT)))}
        subprocess.run([sys.executable, "-c", program], cwd=work, env=environment, check=True)
        shutil.copytree(record, target)
    print(f"Wrote {target}")


def record():
    import tnexci
    from tests.support.release import interface, samples

    code, folder = Path("../code").resolve(), Path("../record").resolve()
    assert Path(tnexci.__file__).resolve().is_relative_to(code), f"found {tnexci.__file__}"
    warnings.simplefilter("ignore")
    interface.write_inputs(Path())
    keys = {line: interface.json_keys(line) for line in interface.COMMAND_LINES}
    commands = _commands()
    assert set(commands) == {line.split()[0] for line in keys}, "extend COMMAND_LINES"
    found = {
        "names": _names((code / "api.md").read_text(encoding="utf-8"), interface),
        "flags": {"": interface.flags()} | {name: interface.flags(name) for name in commands},
        "json": keys,
        "jobs": _jobs(tnexci, interface.JOBS),
    }
    for name, content in (("interface", found), ("values", samples.write_all(folder))):
        text = json.dumps({"format_version": FORMAT_VERSION} | content, indent=1)
        # An object or a list with no other inside stands on one line.
        text = re.sub(r"[{\[]\n[^{}]*?\n *[}\]]", _on_one_line, text)
        (folder / f"{name}.json").write_text(text + "\n")


def _on_one_line(match):
    return match[0] if re.search(r".[{\[]\n", match[0], re.S) else re.sub(r"\n *", " ", match[0])


def _names(page, interface):
    """Each entry of the API reference, with the signatures that the code really has."""
    found, specimens = {}, interface.specimens()
    for title, text in re.findall(r"^### (\S+)\n(.*?)(?=^##|\Z)", page, re.M | re.S):
        name = re.sub(r"^tn\.", "tnexci.", title)
        thing = interface.resolve(name) if "." in name else type(specimens[name])
        entry = found[name] = {}
        if text.lstrip().startswith(("```text", "The same as")):
            entry["parameters"] = interface.parameters(thing)
        if not isinstance(thing, type):
            continue
        specimen = specimens[name]
        listed = re.search(r"^Attributes:\n\n(.*?)(?:\n\n|\Z)", text, re.M | re.S)
        heads = re.findall(r"^- (.*?`):", listed[1] if listed else "", re.M)
        entry["attributes"] = re.findall(r"`(\w+)`", " ".join(heads))
        entry["methods"] = {
            method: interface.parameters(getattr(specimen, method))
            for method in re.findall(r"^\*\*`(\w+)\(", text, re.M)
        }
        entry["abstract"] = sorted(getattr(thing, "__abstractmethods__", ()))
        entry["bases"] = [base.__name__ for base in thing.__mro__ if base.__module__ == "builtins"]
        entry["fields"] = getattr(thing, "_fields", None)
        entry["protocols"] = [
            x for x in ("__iter__", "__len__", "__getitem__") if hasattr(thing, x)
        ]
    return found


def _jobs(tnexci, jobs):
    """The jobs, once it is certain that the release accepts them and has no key that they lack."""
    for job in jobs:
        tnexci.estimate_run(job)
    for section in ("state", "contraction", "spectrum", "neutron"):
        try:
            tnexci.estimate_run(jobs[0] | {section: {"?": 1}})
        except tnexci.InputError as error:
            unused = set(_known(str(error))) - {key for job in jobs for key in job.get(section, ())}
        assert not unused, f"extend JOBS with {unused} in [{section}]"
    return jobs


def _commands():
    words = [sys.executable, "-m", "tnexci", "?"]
    return _known(subprocess.run(words, capture_output=True, text=True).stderr)


def _known(refusal):
    """The names that the refusal of an unknown one lists."""
    return refusal.strip().rpartition("Known: ")[2].split(", ")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]).resolve())
