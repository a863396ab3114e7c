import pytest
from click.testing import CliRunner

from dasksph.cli.main import program
from tests.oracles import uniform
from tests.points import write_stars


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
    write_stars(tmp_path / "stars.csv", x, range(120), ["=1+1", "007", "Mars"] * 40)
    return x
