"""Files as people type and save them, and the commands that take them."""

import contextlib
import datetime
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support.commands import result, tnexci
from tests.support.model_files import BILAYER, HALDANE, KAGOME, polarised
from tnexci.models import file as model_file
from tnexci.models.bonds.listing import COUPLINGS, SELECTORS
from tnexci.models.fingerprint import of_model

BOND = "[[model.bonds]]\n"
FIRST = f"{BOND}shell = 1\nexchange = 1\n"
JOB = '[state]\nD = 1\n[spectrum]\nmomenta = ["M"]\n'


@pytest.mark.parametrize(
    ("old", "new", "encoding"),
    [
        ("\n", "\r\n", "utf-8-sig"),
        ("\n", "\r", "utf-16"),
        ("model", "Model", "utf-8"),
        ("exchange = -2.01", 'Exchange = "−2.01"', "utf-8"),
        ("single_ion", "Single-Ion", "utf-8"),
        ("1.5", '"3/2"', "utf-8"),
        ("shell = 1", "SHELL = 1.0", "utf-8"),
        ("honeycomb", "Honeycomb ", "utf-8"),
        ("[0, 0, 0.31]", "0.31\n" + JOB, "utf-8"),
    ],
)
def test_spellings_give_the_same_model(old, new, encoding, load):
    assert of_model(load(HALDANE.replace(old, new), encoding)) == of_model(load(HALDANE))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FIRST * 2, "bond 1 (shell = 1) and bond 2 (shell = 1) give the exchange of the same bond"),
        (f"{FIRST}{BOND}step = [0, -1]\nexchange = 2", "(shell = 1) and bond 2 (step = [0, -1])"),
        (f"{BOND}step = [[1, 0], [-1, 0]]\ndm = 1", "give the dm of the same bond twice"),
        (
            "bonds = [{sites=[[0,0],[1,1]], exchange=1}, {sites=[[4,3],[3,2]], exchange=1}]",
            "and bond 2 (sites = [[4, 3], [3, 2]])",
        ),
        (f"{FIRST}{BOND}shell = 5\nbiquadratic = 1", "bond 2 (shell = 5): it reaches too far"),
        (f"{BOND}sites = [[0, 0], [3, 0]]\nbiquadratic = 1", "[3, 0]]): it reaches too far"),
        (f"{BOND}shell = 1\ndm = [0, 0, 1]", "depends on the direction"),
        (f"{BOND}shell = 1", "no coupling"),
        (f"{BOND}exchange = 1", "one of shell, step or sites"),
        (f"{FIRST}step = [1, 0]", "not shell and step"),
        (f"{BOND}shell = 1.5\nexchange = 1", "whole numbers"),
        (f"{BOND}sites = [1, 2]\nexchange = 1", "whole numbers"),
        (f"{BOND}sites = [[0, 0], [0, 0]]\nexchange = 1", "names a site twice"),
        (f"{BOND}sites = [[0, 0, 1], [1, 0, 1]]\nexchange = 1", "numbered from 0 to 0"),
        (f"{BOND}shell = 1\nexchnage = 1", "Did you mean 'exchange'"),
        (f"{BOND}shell = 1\nexchange = [1, true, 1]", "not true"),
        (f"{BOND}shell = 1\nexchange = nan", "finite"),
        (f"{BOND}shell = 1\nexchange = −1", "typeset minus"),
        (f"{BOND}shell = 1\nexchange = [1 1 2]", "commas"),
        (f'lattice = "honeycomb"\n{BOND}step = [1, 0]\nexchange = 1', "which spins"),
        (
            f"{FIRST}ring = 38",
            "ring belongs directly under [model], above the first [[model.bonds]]",
        ),
        (
            "ring = 1\n[model.lattice]\nvectors = [[1, 0], [0, 1]]\nspin = 1",
            "spin belongs directly",
        ),
        ("field = 1\n[[bonds]]\nshell = 1\nexchange = 1", "[[model.bonds]]"),
        (f"field = 1\n{FIRST.replace('model', 'modle')}", "Did you mean 'model'"),
        (FIRST.replace("[[", "[").replace("]]", "]") * 2, "double brackets"),
        (f"{FIRST}```", "Remove the lines"),
        ("exchange = 1", "belongs to a bond"),
        ('lattice = "kagome"', "no coupling"),
        ("j2 = 0.3", "give its name"),
        (f'name = "j1j2"\n{FIRST}', "takes no bonds"),
        ('lattice = "triangular"\nring = 1', "square lattice"),
        ("spin = 30\nring = 1", "the limit is 4096"),
        ("tesla = 3", "needs the g factor"),
        ('field = "3 T"', "tesla = 5"),
        ("tesla = 3\ng = {0 = 2, 1 = 2.2}", "given for 2 spins"),
        ('field = {"0,0" = 1, "1,0" = 2}', "given twice"),
        ("field = {up = 1}", "must map sites"),
        ("field = 1\nlattice = {positions = [[0, 0]]}", "primitive vectors"),
    ],
)
def test_a_fault_is_named(text, message, load):
    with pytest.raises(tn.InputError, match=f"model.toml: .*{re.escape(message)}"):
        load(f"[model]\n{text}")


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"kagome": KAGOME, "haldane": HALDANE, "bilayer": BILAYER}.items():
        Path(f"{name}.toml").write_text(text)
    polarised(tn.load_model("kagome.toml")).save("up.h5")


@pytest.mark.usefixtures("files")
def test_commands_take_a_model_file():
    found = result("energy up.h5 --model kagome.toml --set Field=1 --chi 1")
    assert found["energy"] == pytest.approx(-0.5 - 0.5)
    assert found["model"]["parameters"]["bonds"] == [{"shell": 1, "exchange": -1}]
    assert result("optimize --model kagome.toml -D 1")["energy"] == pytest.approx(-0.65)
    Path("job.toml").write_text(JOB)
    assert result("run job.toml --model bilayer.toml")["energy"] == pytest.approx(-1.25)
    assert of_model(tn.load_result("job.h5").model) == of_model(tn.load_model("bilayer.toml"))
    assert (
        result("run job.toml --model bilayer.toml --set field=2 --dry-run --output b.h5")["job"][
            "model"
        ]["field"]
        == 2
    )
    np.save("a.npy", tn.load_state("job.h5").tensors[0])
    result("convert a.npy a.h5 --model bilayer.toml")
    assert tn.load_state("a.h5").lattice == tn.Lattice.named("bilayer")
    assert "no such file" in tnexci("energy --model lost.toml").err
    Path("kagome.txt").write_text(Path("kagome.toml").read_text())
    for name, refusal in {"kagome.toml": "stands for", "kagome.txt": "replace the model"}.items():
        assert refusal in tnexci(f"optimize --model {name} --output {name} --force").err


@pytest.mark.usefixtures("files")
def test_advice_for_a_state_on_another_lattice_can_be_followed():
    assert "lattice=state.lattice" in tnexci("energy up.h5").err
    assert "model.lattice" not in tnexci("energy up.h5").err
    state = tn.load_state("up.h5")
    assert tn.contract(state, 1).energy(
        tn.spin_model({1: 1}, lattice=state.lattice)
    ) == pytest.approx(0.5)
    model, state = tn.models.triangular_j1j2(), polarised(tn.models.j1j2())
    with pytest.raises(tn.InputError, match=r"IPEPS\(.*\)$") as refusal:
        tn.contract(state, 1).energy(model)
    advised = eval(re.search(r"IPEPS\(.*", str(refusal.value))[0], vars(tn) | locals())
    assert tn.contract(advised, 1).energy(model) == pytest.approx(0.75)


@pytest.mark.usefixtures("files")
def test_inspect_lists_and_draws_what_was_typed():
    found = result("inspect haldane.toml --plot bonds.svg")
    assert [bond["length"] for bond in found["bonds"]] == pytest.approx([1] * 3 + [3**0.5] * 6)
    (east,) = (bond for bond in found["bonds"] if bond["sites"] == [[0, 0, 0], [1, 0, 0]])
    assert [*east["dm"], *east["displacement"]] == pytest.approx([0, 0, 0.31, 3**0.5, 0, 0])
    assert [site["single_ion"] for site in found["sites"]] == pytest.approx([-0.22] * 2)
    assert "exchange = -2.01" in Path("bonds.svg").read_text()
    Path("haldane.toml").rename("haldane.txt")
    assert tnexci("inspect haldane.txt").out == tnexci("inspect --model haldane.txt").out
    assert "exchange = [1, 1, 2]" in tnexci("inspect --model xxz --set jz=2").out
    assert "go with a model" in tnexci("inspect up.h5 --plot a.png").err


def test_arrows_of_the_drawing_circle_each_hexagon_one_way(load):
    ax = tn.plots.lattice(load(HALDANE), ax=Figure().add_subplot())
    nearest, second = (np.array(lines.get_segments()) for lines in ax.collections[:2])
    np.testing.assert_allclose(np.linalg.norm(np.diff(nearest, axis=1), axis=2), 1)
    centre = np.array([3 * 3**0.5 / 4, 0.75])
    around = second[np.isclose(np.linalg.norm(second - centre, axis=2), 1).all(axis=1)] - centre
    assert np.sign(np.linalg.det(around)).tolist() == [-1] * 6


def test_no_value_of_any_key_gets_past_the_checks_as_another_error():
    values = ["x", "", -1, 2.25, True, [], {}, ["x", 1], [[1]], {"a": 1}, datetime.date(2000, 1, 1)]
    accepted = set()
    for value in values:
        tables = {key: {"ring": 1, key: value} for key in model_file.KEYS}
        for key in (*SELECTORS, *COUPLINGS):
            bond = {"exchange": 1} if key in SELECTORS else {"step": [1, 0]}
            tables[key] = {"bonds": [bond | {key: value}]}
        for key in ("vectors", "positions", "spins", "points", "pattern"):
            tables[f"lattice.{key}"] = {"ring": 1, "lattice": {"vectors": np.eye(2), key: value}}
        for key, table in tables.items():
            with contextlib.suppress(tn.InputError):
                model_file.read_model(table)
                accepted.add(f"{key} = {value}")
    numbers = ("ring", "field", "single_ion", *COUPLINGS)
    assert accepted == {f"{key} = {x}" for key in numbers for x in (-1, 2.25)} | {
        *("g = 2.25", "rotation = x", "cell = [[1]]", "pattern = [[1]]"),
        *("bonds = []", "field = {}", "single_ion = {}", "lattice.points = {}"),
        *("stevens = {}", "order = x"),
    }
