"""The tutorial and the recipes, followed as a reader would, give what their pages say."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import tnexci as tn
from tests.support.pages import blocks, read
from tests.support.paths import ROOT
from tnexci import cli

DOCS = ROOT / "docs"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DOCS / "examples" / "tutorial", tmp_path, dirs_exist_ok=True)


def follow(section, name):
    """Add the section's TOML to the run file, and run its commands."""
    job = Path(name)
    text = read(job) if job.exists() else ""
    text += "".join(code for _, code in blocks(section, "toml"))
    if 'change `method` to `"rpa"`' in section:
        text = text.replace('"spin-waves"', '"rpa"')
    job.write_text(text.replace("points = 200", "points = 4"), encoding="utf-8")  # the corners
    for _, code in blocks(section, "sh"):
        for command in code.strip().splitlines():
            assert cli.main(shlex.split(command)[1:]) == 0, command


def tutorial(last):
    """Follow its sections up to the one with this heading, and return that."""
    for section in read(DOCS / "tutorial.md").split("\n## "):
        follow(section, "material.toml")
        if section.startswith(last):
            return section
    raise AssertionError(f"the tutorial has no section {last!r}")


def test_the_tutorials_spin_wave_is_that_of_the_closed_form():
    section = tutorial("Draw spin waves")
    result = tn.load_result("waves.h5")
    j1, jc, j2 = (result.model.parameters[name] for name in ("J1", "Jc", "J2"))
    exact = np.sqrt((2 * j1 + jc - 4 * j2) ** 2 - jc**2)
    assert result.spectra[1].lowest_pole("Sy").energy == pytest.approx(exact)
    assert f"is at {exact:.1f} meV" in section


@pytest.mark.slow
def test_the_tutorials_fit_finds_the_couplings_of_its_data():
    section, page = tutorial("Fit the couplings"), read(DOCS / "tutorial.md")
    magnon = tn.load_result("D2.h5").spectra[1].lowest_pole("Sy").energy
    assert f"risen to {magnon:.1f} meV" in page
    fit = tn.load_fit("fit.h5")
    for name, truth in {"J1": 6, "Jc": 0.15, "J2": 0.6}.items():
        fitted, classical = fit.parameters[name], fit.spin_waves.parameters[name].value
        assert abs(fitted.value - truth) < 2 * fitted.error
        stated = [float(x) for x in re.search(rf"^{name} +(.*)", section, re.M)[1].split()]
        assert [*fitted, classical] == pytest.approx(stated, abs=fitted.error / 2)
    exec(blocks(page, "python")[0][1], {})
    assert Path("fitted.png").exists()


@pytest.mark.slow
def test_the_recipe_for_dimers_gives_a_degenerate_triplet():
    page = read(DOCS / "gapped.md")
    follow(page, "dimers.toml")
    result = tn.load_result("dimers.h5")
    gaps = [result.spectra[0].lowest_pole(operator).energy for operator in ("Sz", "Sx")]
    assert not result.warnings and gaps[0] == pytest.approx(gaps[1], abs=1e-3)
    assert gaps[0] == pytest.approx(float(re.search(r"the gap at (\d\.\d+)", page)[1]), abs=2e-3)
