"""For `inspect`: the sites and the classes of bonds of a crystal, and what symmetry allows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tnexci.cli.output import CommandResult, fields, table
from tnexci.crystals.bonds import CrystalBond, allowed, classes, shells
from tnexci.crystals.crystal import Crystal
from tnexci.errors import InputError
from tnexci.models.bonds.decomposition import as_bond, as_site, format_couplings, format_numbers
from tnexci.models.bulk.crystal_terms import allowed_on_site
from tnexci.models.bulk.magnet import Magnet
from tnexci.models.bulk.model import BulkModel
from tnexci.system.momenta import format_triple

_Couplings = dict[str, np.ndarray]


def listing(
    head: dict[str, str],
    crystal: Crystal,
    count: int,
    model: BulkModel | None = None,
    is_sized: bool = True,
) -> CommandResult:
    """The sites, and the bonds of the first `count` shells and any others that the model has."""
    lengths = np.linalg.norm(crystal.vectors, axis=1)
    cosines = crystal.vectors @ crystal.vectors.T / np.outer(lengths, lengths)
    cell = [*lengths, *np.degrees(np.arccos(cosines[(1, 0, 0), (2, 2, 1)]))]
    lines = head | {
        "space group": crystal.space_group,
        "cell": f"{format_numbers(cell)}, with {len(crystal.kinds)} spin(s) in a primitive cell",
        "vectors": format_numbers(crystal.vectors),
    }
    data: dict[str, Any] = {"format": "crystal", "space_group": crystal.space_group, "cell": cell}
    data |= {"vectors": crystal.vectors}
    if model is not None:
        chosen, about = layer_of(model)
        lines, data = lines | chosen, data | about
    sites = [_site(crystal, kind, model, is_sized) for kind in range(len(crystal.sites))]
    bonds = list(_classes(crystal, count, {} if model is None else couplings_of(model.magnet)))
    parts = [fields(lines), *(_site_text(site) for site in sites), _bond_text(crystal, bonds)]
    return CommandResult(data | {"sites": sites, "bonds": bonds}, "\n\n".join(parts))


def layer_of(model: BulkModel) -> tuple[dict[str, str], dict[str, Any]]:
    """For people, and for --json. A magnet that no network fits still has its spin waves."""
    try:
        rows, outside = model.layer_rows(), [bond._asdict() for bond in model.outer_bonds]
    except InputError as error:
        return {"layers": str(error)}, {"layers": None, "outer_bonds": None}
    try:
        model.searched(2)
        notes = [doubt.message for doubt in model.doubts()]
    except InputError as error:
        notes = [str(error)]
    rows |= {"note": ". ".join(notes)} if notes else {}
    return rows, {"layers": rows.get("layers"), "outer_bonds": outside}


def couplings_of(magnet: Magnet) -> dict[CrystalBond, _Couplings]:
    """Read back from the operators, for both directions of each bond."""
    couplings = {}
    for places, numbers, factors, _ in magnet.written():
        if len(places) == 2:
            (*_, i), (x, y, z, j) = places
            matrix = np.einsum("ab,aij,bkl->ikjl", numbers, *factors, optimize=True)
            matrix = matrix.reshape(magnet.dims[i] * magnet.dims[j], -1)
            pair, bond = ((0, 0, i), (1, 0, j)), CrystalBond(i, j, (x, y, z))
            terms = as_bond(pair, np.zeros(3), matrix, magnet.dims, magnet.size).couplings
            couplings[bond] = terms
            couplings[bond.reversed] = terms | ({"dm": -terms["dm"]} if "dm" in terms else {})
    return couplings


def one_spin_couplings(magnet: Magnet, spin: int) -> _Couplings:
    matrix = magnet.single[spin]
    matrix = matrix - np.trace(matrix) / len(matrix) * np.eye(len(matrix))
    return as_site((0, 0, spin), magnet.places[spin], matrix, magnet.size).couplings


def _site(crystal: Crystal, kind: int, model: BulkModel | None, is_sized: bool) -> dict[str, Any]:
    site, spins = crystal.sites[kind], np.flatnonzero(crystal.kinds == kind)
    forms = {"g and single_ion": allowed_on_site(crystal, kind, "g")}
    if is_sized and site.spin > 0.5:
        forms["stevens"] = allowed_on_site(crystal, kind, "stevens")
    couplings = {} if model is None else one_spin_couplings(model.magnet, int(spins[0]))
    if model is not None and model.g is not None and not np.allclose(model.g, 2 * np.eye(3)):
        couplings["g"] = model.g[spins[0]]
    return {
        "label": site.label,
        "positions": crystal.positions[spins],
        "spin": site.spin if is_sized else None,
        "ion": site.ion,
        "allowed": forms,
        "couplings": couplings,
    }


def _site_text(site: dict[str, Any]) -> str:
    size = [f"spin {site['spin']:g}"] if site["spin"] else []
    places = f"at {', '.join(map(format_triple, site['positions']))}"
    lines = {f"site {site['label']}": ", ".join(filter(None, [site["ion"], *size, places]))}
    lines |= {f"  allowed {name}": text for name, text in site["allowed"].items()}
    has = {"  couplings": format_couplings(site["couplings"])} if site["couplings"] else {}
    return fields(lines | has)


def _classes(
    crystal: Crystal, count: int, couplings: dict[CrystalBond, _Couplings]
) -> Iterator[dict[str, Any]]:
    reach = max((bond.length(crystal) for bond in couplings), default=0.0)
    for shell, (_, bonds) in enumerate(shells(crystal, count, 1.002 * reach), 1):
        shown = [bond for bond in bonds if shell <= count or bond in couplings]
        for first, *others in classes(crystal, shown):
            yield {
                "shell": shell,
                "length": first.length(crystal),
                "count": 1 + len(others),
                "labels": [crystal.sites[crystal.kinds[spin]].label for spin in first[:2]],
                "between": first.ends(crystal).round(10) + 0.0,
                "allowed": allowed(crystal, first),
                "couplings": couplings.get(first, {}),
            }


def _bond_text(crystal: Crystal, bonds: list[dict[str, Any]]) -> str:
    """A class to a line, with what it allows and what it has below it."""
    rows = [
        [x["shell"], x["length"], x["count"], " ".join(x["labels"]), format_numbers(x["between"])]
        for x in bonds
    ]
    head, rule, *lines = table(["shell", "length", "per cell", "sites", "between"], rows).split(
        "\n"
    )
    parts = [head, rule]
    for line, bond in zip(lines, bonds, strict=True):
        parts += [line, *[f"       allows {bond['allowed']}"] * (len(crystal.operations) > 1)]
        parts += [f"       has    {format_couplings(bond['couplings'])}"] * bool(bond["couplings"])
    return "\n".join(parts)
