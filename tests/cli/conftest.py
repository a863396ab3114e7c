import numpy as np
import pytest
from click.testing import CliRunner

from dasksph.cli.main import program
from tests.oracles import uniform


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run a command in this process, in an empty directory, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(program, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def stars(tmp_path):
    """Write stars.csv, and return its points."""
    x = uniform(120, 2)
    ra, dec = np.degrees(np.arctan2(x[:, 1], x[:, 0])) % 360, np.degrees(np.arcsin(x[:, 2]))
    rows = [f"{ra[i]},{dec[i]},{i},{['=1+1', '007', 'Mars'][i % 3]}" for i in range(120)]
    (tmp_path / "stars.csv").write_text("\n".join(["ra,dec,mag,kind", *rows, ""]))
    return x
