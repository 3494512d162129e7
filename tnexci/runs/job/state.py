"""The [state] of a job: one to load, or the search that is to find it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tnexci.data import example_state
from tnexci.errors import InputError
from tnexci.files import load_state
from tnexci.ground.guide.candidates import contenders, eligible_orders, with_charges
from tnexci.ground.guide.fermions import for_fermions
from tnexci.ground.guide.guess import guessed_orders
from tnexci.ground.options import GROUPS, SearchOptions, default_chi
from tnexci.ground.start import prepare, suits_c4v
from tnexci.models import notation
from tnexci.models.model import Model, smallest_pattern
from tnexci.runs.job.tables import LOADING, SEARCHING, as_file, only_with
from tnexci.support.checks import as_flag, as_list, one_among, one_of, whole_number, within
from tnexci.system.frame import Spiral, as_rotation
from tnexci.system.lattice import Lattice, as_lattice
from tnexci.system.state import IPEPS


@dataclass(frozen=True)
class Ground:
    """With a `search`, the state is only where that is likely to start."""

    state: IPEPS
    search: SearchOptions | None = None
    # What else saved work may belong to, such as what the defaults once meant, so that it goes on.
    earlier: "Ground | None" = None


def read_ground(
    table: Mapping[str, Any] | IPEPS,
    model: Model,
    folder: Path,
    is_dry: bool = False,
    blocks: bool | str = "auto",
) -> Ground:
    """For a dry run, an order that is left open is guessed at, and not searched for."""
    if isinstance(table, IPEPS):
        return Ground(table)
    source = one_among(table, ("file", "D", "example"))
    only_with(table, SEARCHING, "D")
    if source == "D":
        only_with(table, LOADING, "file")
        model = model.searched(whole_number("D", table["D"]))
        return _search(table, model, folder, is_dry, blocks)
    if source == "example":
        only_with(table, ("pattern", "lattice", "legs"), "file")
        state = example_state(whole_number("example", table["example"]))
        wanted = _rotation(table.get("rotation", "neel"), state.lattice)
        if as_rotation(wanted, state.lattice) != state.rotation:
            raise InputError("the example states are in the Néel frame; leave rotation out")
    else:
        lattice = notation.lattice_to_load(table.get("lattice"), model)
        rotation = _rotation(table.get("rotation"), as_lattice(lattice))
        file = as_file("file", table["file"], folder)
        state = load_state(file, _pattern(table), rotation, lattice, legs=table.get("legs"))
        if "rotation" in table and rotation is None:
            notation.confirm_no_rotation(state)
    return Ground(state.unfolded() if as_flag("unfold", table.get("unfold", False)) else state)


def _rotation(given: Spiral | str | None, lattice: Lattice) -> Spiral | str | None:
    with within("rotation"):
        return notation.parse_rotation(given, lattice) if isinstance(given, str) else given


def _pattern(table: Mapping[str, Any]) -> Sequence[Sequence[int]] | None:
    given = table.get("pattern")
    return notation.parse_pattern(given) if isinstance(given, str) else given


def read_search(table: Mapping[str, Any], model: Model, folder: Path = Path()) -> SearchOptions:
    """The options as they are typed, in a run file or on the command line."""
    is_auto = str(table.get("pattern")).strip().lower() == "auto"
    rotation = _rotation(table.get("rotation"), model.lattice)
    pattern = None if is_auto else _pattern(table)
    if is_auto and "rotation" in table:
        raise InputError("the pattern auto chooses the rotation too; leave rotation out")
    if not isinstance(start := table.get("start"), IPEPS | None):
        start = load_state(as_file("start", start, folder), pattern, rotation, model.lattice)
    if "rotation" in table and rotation is None:
        if start is not None:
            notation.confirm_no_rotation(start)
        elif pattern is None:
            pattern = [[0]]  # or the model's suggestion would undo the typed `none`
    read = {"rotation": rotation, "pattern": "auto" if is_auto else pattern, "start": start}
    return SearchOptions(**{"chi": default_chi(table["D"]), **table, **read})


def _search(
    table: Mapping[str, Any], model: Model, folder: Path, is_dry: bool, blocks: bool | str
) -> Ground:
    symmetry = _symmetry(table.get("symmetry", "auto"))
    search = read_search({**table, "symmetry": symmetry}, model, folder)
    if model.lattice.particles is not None:  # which have no orders of spins to compare
        search = for_fermions(model, search)
        return Ground(_first_state(model, search), search)
    is_open = (
        symmetry is None and search.start is None and search.dtype is None and not model.is_pinned
    )
    plain = replace(search, pattern=None) if isinstance(search.pattern, str) else search
    rivals = [prepare(model, plain).space.template]
    # Earlier versions compared no orders, and knew the square lattice only by its name.
    if is_open and model.lattice.name == "square" and suits_c4v(rivals[0], model):
        plain = replace(plain, symmetry=["c4v"])
    if is_auto := search.compares_orders(model):
        plain = replace(plain, pattern=smallest_pattern(model))
        orders = (guessed_orders if is_dry else eligible_orders)(model, search)
        rivals = [x.state for x in contenders(orders)] or rivals
    # The same order along another axis, as beside an easy one, is no reason to drop the symmetry.
    periods = {(x.pattern, x.rotation and x.rotation.q) for x in rivals}
    if is_open and len(periods) == 1 and suits_c4v(rivals[0], model):
        search = replace(search, symmetry=["c4v"])
    if blocks is True:
        search = with_charges(model, search)
    likeliest = replace(search, rotation=rivals[0].rotation, pattern=rivals[0].pattern)
    has_changed = search.pattern is None if is_auto else plain.symmetry != search.symmetry
    earlier = Ground(_first_state(model, plain), plain) if has_changed else None
    state = _first_state(model, likeliest)
    # The search may have decided otherwise than a dry run, and rivals once ruled C4v out.
    if is_auto and is_open and (is_dry or (search.symmetry and len(rivals) > 1)):
        earlier = Ground(
            state, replace(search, symmetry=[] if search.symmetry else ["c4v"]), earlier
        )
    return Ground(state, search, earlier)


def _first_state(model: Model, search: SearchOptions) -> IPEPS:
    space, vector, _ = prepare(model, search)
    return space.state(vector)


def _symmetry(given: object) -> list[str] | None:
    """The constraints, or None if they are left to us."""
    listed = given.split(",") if isinstance(given, str) else as_list(given, "symmetry")
    names = sorted({one_of("symmetry", word, ("auto", "none", *GROUPS)) for word in listed})
    if len(names) > 1 and {"auto", "none"} & set(names):
        raise InputError(f"symmetry cannot be both {' and '.join(names)}")
    return None if names == ["auto"] else [name for name in names if name != "none"]
