"""Writes docs/api.md from the docstrings:  python -m tests.scripts.api_reference

Types are quoted from the source, never printed from objects, so the page is the same whatever
libraries are installed.
"""

import ast
import functools
import importlib
import inspect
import re
import textwrap

from tests.support.paths import ROOT
from tnexci.fitting.result import Parameter
from tnexci.ground.guide.candidates import Candidate
from tnexci.ground.objective import Step
from tnexci.ladder.limit import BestValue
from tnexci.models.bulk.layer import OuterBond
from tnexci.runs.estimate import Estimate
from tnexci.spectra.excitations import EffectiveMatrices
from tnexci.spectra.result.report import Report
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.spectrum import Pole, Spectrum
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.spectra.static import SingleMode
from tnexci.system.cell import Cell
from tnexci.system.grading import Grading
from tnexci.system.momenta import MomentumPath

PAGE = ROOT / "docs" / "api.md"
MODULES = [
    "tnexci",
    "tnexci.models",
    "tnexci.probes",
    "tnexci.plots",
    "tnexci.neutron",
    "tnexci.files",
    "tnexci.engine",
    "tnexci_backends.tape",
]
RETURNED = [
    BestValue,
    Candidate,
    Cell,
    EffectiveMatrices,
    Estimate,
    Goal,
    Grading,
    MomentumPath,
    OuterBond,
    Parameter,
    Pole,
    Report,
    SingleMode,
    SolvedSpectrum,
    Step,
]
"""Public through their attributes only: no public module exports them."""
INTERNAL = {
    "IPEPS": {"to_frame", "harmonics", "frame_offsets"},
    "Model": {"frame_terms", "check_spins", "check_fit", "cell", "terms", "recipe"}
    | {"couplings", "dims", "factored", "from_couplings", "with_energy_scale"}
    | {"felt", "parametrise", "beyond", "is_pinned", "searched", "doubts"}
    | {"products", "refuse_fermions"},
    "Crystal": {"group", "sites", "kinds", "rotations", "primitive", "operations", "places", "dims"}
    | {"locate", "as_table"},
    "Fit": {"data", "picture", "lines", "identity"},
    "Probe": {"pattern", "tables"},
    "Environment": {"fixed_point", "gauge"},
    "Spectrum": {"coupling", "lattice", "physical_dim", "diverging", "finite_amplitudes", "size_of"}
    | {"shown_operators", "operator_names", "intensity_errors", "accuracy_line", "width"}
    | {"curve", "refuse", "energy_scale", "is_uneven"},
    "SolvedSpectrum": {"blocks", "origin", "kept", "coverage", "sources", "solutions", "in_order"}
    | {"amplitudes_of", "weight_share", "pooled_errors", "images", "opposite"},
    "Lattice": {"positions_at", "spin_dims", "reduced", "operator"},
    "Result": {"interpolant", "nearby", "stored", "computed_at"},
    "Ladder": {"rungs", "poles_by_name"},
    "Cell": {"site", "neighbour", "is_reciprocal"},
    "Experiment": {"evaluate", "fwhm", "keywords", "turned", "tells_spins_apart", "branches"}
    | {"length_on", "scattering"},
    "Grading": {"group", "on_legs", "totals", "site_totals", "check"},
    "Report": {"rows"},
    "Goal": {"grid", "exceeded_by"},
    "TapeEngine": {"jvp", "vjp", "linearize", "memory_overhead"},  # described under Engine
}
"""Members with no underscore that the page leaves out."""

HEAD = """\
<!-- Written by `python -m tests.scripts.api_reference`. Edit the docstrings, not this. -->
# API reference

This page is the whole public interface; `tn` stands for `tnexci`. Anything else is internal and may
change, with or without a leading underscore. A class shown with no signature is not for you to
construct. Arguments after `*` must be given by keyword. [Conventions](conventions.md) has the ways
to write a momentum `k` and an operator. `tn.__version__` is the release, as text.
"""
_SECTION = re.compile(r"^(Args|Attributes):\n((?:    .*\n?)+)", re.MULTILINE)
_NOTES = {"abstractmethod": " (abstract)", "staticmethod": " (static)"}
_WIDTH = 100


def exported():
    """Each public module's functions and classes, by the name under which a script uses them."""
    found = {}
    for path in MODULES:
        module = importlib.import_module(path)
        shown = path if path.endswith(("engine", "tape")) else path.replace("tnexci", "tn")
        members = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        found[shown] = {f"{shown}.{n}": x for n, x in members.items() if not inspect.ismodule(x)}
    return found | {"Other results": {cls.__name__: cls for cls in RETURNED}}


@functools.cache
def _definitions(module):
    return {getattr(n, "name", None): n for n in ast.parse(inspect.getsource(module)).body}


def definition(thing):
    return _definitions(inspect.getmodule(thing))[thing.__name__]


def is_public(owner, name):
    if owner.name == "SolvedSpectrum" and (
        hasattr(Spectrum, name) or name in Spectrum.__annotations__
    ):
        return False  # described there
    return not name.startswith("_") and name not in INTERNAL.get(owner.name, ())


def methods(node):
    return [n for n in node.body if isinstance(n, ast.FunctionDef) and is_public(node, n.name)]


def sections(node):
    """The entries under "Args" and "Attributes", each as its names and its text."""
    found = {}
    for title, body in _SECTION.findall(ast.get_docstring(node) or ""):
        items = [item.split(": ", 1) for item in re.split(r"\n(?=\S)", textwrap.dedent(body))]
        found[title] = [(names.split(", "), text) for names, text in items]
    return found


def is_constructed(thing):
    """Whether users call this class themselves."""
    made = "Made by" in (thing.__doc__ or "")
    return not (made or thing in RETURNED or issubclass(thing, Exception) or _is_protocol(thing))


def parameters(function):
    return [p for name, p in inspect.signature(function).parameters.items() if name != "self"]


def _is_protocol(cls):
    return "Protocol" in map(ast.unparse, definition(cls).bases)


def _returns(node):
    if getattr(node, "returns", None) is None or ast.unparse(node.returns) == "None":
        return ""
    return ast.unparse(node.returns).replace("'", "").replace("Vector", "tuple[float, float]")


def _signature(name, function, node):
    words = []
    for parameter in parameters(function):
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        words.append(parameter.name + default.replace("'", '"'))
    return f"{name}({', '.join(words)})" + (f" -> {_returns(node)}" if _returns(node) else "")


def _prose(text, first="", rest=""):
    """One paragraph, with all that Markdown would take for markup escaped outside of code."""
    pieces = re.split("(`[^`]*`)", " ".join(text.split()))
    markup = r"[*<]|(?<![^\W_])_|_(?![^\W_])|\[(?=[^\]]*\]\()"
    pieces[::2] = [re.sub(markup, r"\\\g<0>", piece) for piece in pieces[::2]]
    lines = textwrap.wrap(
        first + "".join(pieces), _WIDTH, subsequent_indent=rest, break_on_hyphens=False
    )
    return "\n".join(lines)


def _items(entries):
    return "\n".join(
        _prose(text, f"- {', '.join(f'`{name}`' for name in names)}: ", "  ")
        for names, text in entries
    )


def _description(node, properties=()):
    text = _SECTION.sub("", ast.get_docstring(node) or "")
    parts = [_prose(paragraph) for paragraph in text.split("\n\n") if paragraph.strip()]
    listed = sections(node)
    if "Args" in listed:
        parts += ["Arguments:", _items(listed["Args"])]
    if attributes := [*listed.get("Attributes", []), *properties]:
        parts += ["Attributes:", _items(attributes)]
    return parts


def _is_property(node):
    return any(ast.unparse(decorator).endswith("property") for decorator in node.decorator_list)


def _entry(name, thing):
    node, is_class = definition(thing), inspect.isclass(thing)
    parts = [f"### {name}"]
    if not is_class or is_constructed(thing):
        signature = _signature(name, thing, node)
        parts.append(f"```text\n{textwrap.fill(signature, _WIDTH, subsequent_indent='    ')}\n```")
    if not is_class:
        return parts + _description(node)
    own = methods(node)
    parts += _description(
        node, [([m.name], ast.get_docstring(m) or "") for m in own if _is_property(m)]
    )
    if issubclass(thing, Exception):
        parts.append(f"It is a `{thing.__base__.__name__}`.")
    if issubclass(thing, tuple):
        parts.append(f"It is a named tuple, and unpacks as `{', '.join(thing._fields)}`.")
    for method in own:
        if not _is_property(method):
            signature = _signature(method.name, getattr(thing, method.name), method)
            notes = "".join(_NOTES.get(ast.unparse(d), "") for d in method.decorator_list)
            parts += [f"**`{signature}`**{notes}", *_description(method)]
    return parts


def _link(name):
    return f"[`{name.rpartition('.')[2]}`](#{name.lower().replace('.', '')})"


def page():
    index, parts, first = ["| in | names |", "| --- | --- |"], [], {}
    for module, members in exported().items():
        index.append(f"| {module} | {', '.join(map(_link, members))} |")
        parts.append(f"## {module}")
        for name, thing in members.items():
            if first.setdefault(thing, name) == name:
                parts += _entry(name, thing)
            else:
                parts += [f"### {name}", f"The same as {_link(first[thing])} above."]
    return "\n\n".join([HEAD.strip(), "\n".join(index), *parts]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
