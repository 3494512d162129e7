"""The engine in docs/engines.md, installed from outside the package, does the whole job."""

import re
import tomllib

import pytest

import tnexci as tn
from tests.scripts import regression
from tests.support.engines import register
from tests.support.paths import ROOT
from tnexci.cli import main

PAGE = ROOT / "docs" / "engines.md"


def test_engine_from_the_docs_is_found_through_its_entry_point(tmp_path, monkeypatch, capsys):
    section = PAGE.read_text(encoding="utf-8").partition("## Adding an engine")[2]
    source, settings = (
        re.search(rf"```{x}\n(.*?)```", section, re.S)[1] for x in ("python", "toml")
    )
    targets = tomllib.loads(settings)["project"]["entry-points"]["tnexci.backends"]
    ((name, target),) = targets.items()
    state = tn.IPEPS(regression.tensor(2, 0.0))
    with pytest.raises(tn.InputError, match="unknown backend"):
        tn.contract(state, 5, backend=name)

    (tmp_path / f"{target.partition(':')[0]}.py").write_text(source, encoding="utf-8")
    register(monkeypatch, tmp_path, **targets)

    assert tn.contract(state, 5, backend=name).backend == name
    regression.check("complex_state", name)
    assert main(["backends", "--backend", name]) == 0
    assert re.search(rf"{name} .* ready", capsys.readouterr().out)
