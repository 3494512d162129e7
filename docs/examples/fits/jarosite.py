"""Fit spin waves to the jarosite KFe3(OH)6(SO4)2, as measured by Matan et al. (2006).

    python jarosite.py KFe3J.cif sw_KFe3J.txt

Both files are in github.com/kit-matan/pyMagCalc.
"""

import sys

import numpy as np

import tnexci as tn

crystal = tn.load_crystal(sys.argv[1], [{"label": "Fe", "spin": 2.5}])
ends = [["-1/3", "-1/6", "-1/6"], ["1/6", "-1/6", "-1/6"]]  # along x, anticlockwise on its triangle
bonds = [
    {"between": ends, "exchange": "J1", "dm": [0, "Dp", "Dz"]},
    {"distance": 6.35, "exchange": "J2"},
]
start = {"J1": 3, "J2": 0.2, "Dp": 0.1, "Dz": -0.1}
model = tn.spin_model(bonds=bonds, lattice=crystal, parameters=start)

# q is the distance from Γ with neighbours 1 apart, along a bond on path 1 and across it on path 2.
q, _, energy, error, band, path = np.loadtxt(sys.argv[2], delimiter=",").T
h, k = q / (2 * np.pi) * np.where(path == 1, [[2], [-1]], [[0], [np.sqrt(3)]])
data = {"h": h, "k": k, "l": 0, "energy": energy, "error": error, "band": band}

fit = tn.fit({"model": model, "fit": {"data": data, "vary": list(start)}}, "jarosite.h5")
print(fit)
tn.plots.fit(fit).figure.savefig("jarosite.png")
