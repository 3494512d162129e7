"""Draw the pictures of docs/gallery.md, and measure how far its energies move with χ.

    python -m tests.scripts.gallery FOLDER

The results stay in FOLDER, so drawing them again computes nothing.
"""

import sys
import tomllib
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from PIL import Image

import tnexci as tn
from tests.support.paths import ROOT

EXAMPLES = ROOT / "docs" / "examples"


class Material(NamedTuple):
    top: float  # of the picture, in meV
    k: str | None  # where a larger χ is tried
    titles: tuple[str, str] = ("spin waves", "D = 2")


MATERIALS = {
    "la2cuo4": Material(480, "X", ("spin waves", "D = 2, RPA")),
    "rucl3": Material(10, "G"),
    "cri3": Material(21, None, ("spin waves", "exact")),
    "srcu2bo32": Material(12, "3pi/2,0", ("free dimers", "D = 4")),
    "na2bacop2o8": Material(0.42, "K"),
}


def job_of(name):
    return tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8"))


def spin_waves(name):
    """The same job for a product state, in the RPA."""
    job = job_of("rucl3_spin_waves" if name == "rucl3" else name)
    job["state"] = {key: x for key, x in job["state"].items() if key == "pattern"} | {"D": 1}
    job["spectrum"]["method"] = "rpa"
    job.pop("contraction", None)
    return job


def at(job, *momenta):
    """The job at these momenta, in place of its path."""
    of_paths = "path", "points", "labels", "interpolate"
    kept = {key: x for key, x in job["spectrum"].items() if key not in of_paths}
    return job | {"spectrum": kept | {"momenta": momenta}}


def lowest(spectrum):
    return min(spectrum.lowest_pole(operator).energy for operator in ("Sx", "Sy"))


def draw(name, results):
    figure, material = Figure(figsize=(9, 3), layout="constrained"), MATERIALS[name]
    options = {"window": (0, material.top)}
    for ax, result, title in zip(figure.subplots(1, 2), results, material.titles, strict=True):
        tn.plots.dispersion(result, neutron=result.experiment, title=title, ax=ax, **options)
        options["vmax"] = ax.collections[0].norm.vmax  # both get the same colours
        ax.legend([], []).remove()  # it would hide the upper bands
    save(figure, name)


def save(figure, name, dpi=90):
    figure.savefig(picture := ROOT / "docs" / "images" / f"{name}.png", dpi=dpi)
    with Image.open(picture) as image:
        smaller = image.convert("RGB").quantize(256)
    smaller.save(picture, optimize=True)


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, material in MATERIALS.items():
        job, file = job_of(name), folder / f"{name}.h5"
        results = tn.run(spin_waves(name), folder / f"{name}_D1.h5"), tn.run(job, file)
        draw(name, results)
        if material.k is not None:
            chi = 2 * job["contraction"]["chi"]
            finer = at(job, material.k) | {"state": {"file": file}, "contraction": {"chi": chi}}
            (spectrum,) = tn.run(finer, folder / f"{name}_chi.h5").spectra
            energies = [
                lowest(next(s for s in spectra if abs(complex(*s.k) - complex(*spectrum.k)) < 1e-9))
                for spectra in (*(result.spectra for result in results), [spectrum])
            ]
            print(f"{name} at {material.k}: D = 1, the run file, and chi = {chi} give {energies}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
