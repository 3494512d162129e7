import pytest

import tnexci as tn


@pytest.fixture
def load(tmp_path):
    def loaded(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_bytes(text.encode(encoding))
        return tn.load_model(tmp_path / "model.toml")

    return loaded
