"""Other people's states, which are not in the repository. docs/testing.md says how to get them.

TNEXCI_STATES lists folders, separated as in PATH. Each is a clone of one of the three sources, a
folder of such clones, or a folder that has the files under the short names used here.
"""

import os
import re
import unittest
from pathlib import Path

VARIABLE = "TNEXCI_STATES"
SOURCES = {
    "j1j2": "https://github.com/jurajHasik/j1j2_ipeps_states",  # checked at ea4140f
    "peps-torch": "https://github.com/jurajHasik/peps-torch",  # at 239a2e7
    "ad-peps": "https://github.com/b1592/ad-peps",  # at 7a2cdd5
}
J1J2 = [
    f"{family}_j2-{j2}_D{bond}"
    for family, j2, bonds in [
        ("c4v", 0.0, "2345"),
        ("c4v", 0.3, "3"),
        ("c4v", 0.5, "25"),
        ("u1", 0.0, "3456"),
        *(("u1", j2, "4") for j2 in (0.1, 0.2, 0.4)),
        *(("u1", j2, "345") for j2 in (0.25, 0.3, 0.5)),
    ]
    for bond in bonds
]
"""The J1-J2 states that the tests go through, named by symmetry, J2 and D."""
_FAMILIES = {"c4v": ("", "A1"), "u1": ("_internal-U1", "A1_U1B")}
_PEPS_TORCH = {
    "abelian_singlets.in": "abelian/VBS_2x2_ABCD.in",
    "checkerboard_j3_field_D3.json": "BIPARTITE_j2_0_j3_1250_h_39000_D_3_chi_32_seed_100_*.json",
    "kagome_rvb_ipess.in": "IPESS_KAGOME_D3_RVB.in",
    "kagome_rvb_ipess_pg.in": "IPESS_PG_KAGOME_D3_RVB.in",
    "stripes_j2-0.55_D2.json": "gesdd-D2-chi50-j20.55-run0-iRND2x1_state.json",
    "triangular_four_sites_D2.json": "trgl_j20_j40.2_D2ch18_r0_4SITE_iD1j408n_state.json",
    "triangular_j2-0.1_D3.json": "trglC_j20.1_j40_D3ch27_r0_LS_1SITE_iD3n_C4X4cS_ptol8_state.json",
    "triangular_spiral_D3.json": "trgl_diag0.9_q3.0_D3ch49_r2_LS_1SITEQ_c1RND_C4X4cS_ptol12_*.json",
    "u1_blocks_D3.json": "abelian/c4v/BFGS100LS_U1B_D3-chi72-j20.0-*321_blocks_2site_state.json",
    "yastn_fermions.json": "abelian/CI_D3_1x1_U1_state.json",
}


class Missing(unittest.SkipTest):
    """A state that is not there. pytest skips the test that asked for it."""


def _upstream(source, file):
    """A glob for the file within a clone of its source."""
    if source == "peps-torch":
        return f"test-input/{_PEPS_TORCH.get(file, file)}"
    if source == "ad-peps":
        return f"simulations/gs/{file}"
    if not (parts := re.fullmatch(r"(c4v|u1)_j2-([\d.]+)_D(\d+)(\.\w+)", file)):
        return file
    family, j2, bond, suffix = parts.groups()
    folder, label = _FAMILIES[family]
    return f"single-site_pg-C4v-A1{folder}/j2{j2}/state_1s_{label}_j2{j2}_D{bond}_chi_opt*{suffix}"


def state_file(name, folders=None):
    """The file with a short name such as "j1j2/u1_j2-0.3_D4.json" or "peps-torch/RVB_1x1.in"."""
    source, _, file = name.partition("/")
    folders = os.environ.get(VARIABLE, "") if folders is None else str(folders)
    upstream = _upstream(source, file)
    for folder in (Path(each).expanduser() for each in folders.split(os.pathsep) if each):
        if not folder.is_dir():  # a slip of the pen must not pass for a skipped test
            raise NotADirectoryError(f"{folder}, given for the published states, is not a folder")
        for pattern in (name, file, upstream, f"*/{upstream}"):
            if found := sorted(folder.glob(pattern)):
                return found[0].resolve()
    raise Missing(f"needs a clone of {SOURCES[source]} in a folder that {VARIABLE} names")


def other_file(name):
    """Another program's file, such as "jarosite/KFe3J.cif"."""
    folders = (Path(x).expanduser() for x in os.environ.get(VARIABLE, "").split(os.pathsep) if x)
    if path := next((folder / name for folder in folders if (folder / name).is_file()), None):
        return path
    raise Missing(f"needs {name} in a folder that {VARIABLE} names; see docs/testing.md")
