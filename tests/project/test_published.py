"""The published states are found in a clone, in a folder of clones, and under their short names."""

import os

import pytest

from tests.support.published import VARIABLE, Missing, state_file

NAME = "j1j2/u1_j2-0.3_D4.json"
CLONED = "single-site_pg-C4v-A1_internal-U1/j20.3/state_1s_A1_U1B_j20.3_D4_chi_opt96.json"


@pytest.mark.parametrize("place", [NAME, CLONED, f"j1j2_ipeps_states/{CLONED}"])
def test_a_state_is_found(place, tmp_path, monkeypatch):
    (file := tmp_path / "second" / place).parent.mkdir(parents=True)
    file.touch()
    (tmp_path / "first").mkdir()
    monkeypatch.setenv(VARIABLE, os.pathsep.join(str(tmp_path / x) for x in ("first", "second")))
    try:
        assert state_file(NAME) == file.resolve()
    except Missing as error:
        pytest.fail(str(error))


def test_a_missing_state_names_its_source_and_a_missing_folder_is_an_error(tmp_path, monkeypatch):
    monkeypatch.delenv(VARIABLE, raising=False)
    with pytest.raises(Missing, match=f"jurajHasik/j1j2_ipeps_states .* {VARIABLE}"):
        state_file(NAME)
    monkeypatch.setenv(VARIABLE, str(tmp_path / "absent"))
    with pytest.raises(NotADirectoryError):
        state_file(NAME)
