import json
import os
from pathlib import Path

import pytest

from tests.oracles import double_sum, reference

JOBS = Path(__file__).parents[2] / "jobs"


def test_a_job_gives_what_its_command_line_gives(cli, stars):
    Path("j.toml").write_text(
        'command = "test"\nsource = "stars.csv"\ntests = ["ad", "beta:2,3"]\nblock-size = 50\n'
        "where = \"kind != '--json' and mag > 9\"\n",
        encoding="utf-8-sig",
    )
    typed = ["--tests", "ad,beta:2:3", "--block-size", "50", "--where", "mag > 9", "--json"]
    expected = json.loads(cli("test", "stars.csv", *typed).stdout)["results"]
    assert json.loads(cli("run", "j.toml", "--json").stdout)["results"] == expected


def test_steps_share_keys_and_take_arguments_and_overrides(cli, stars):
    os.rename("stars.csv", "-odd {data}.csv")
    Path("j.toml").write_text(
        'arguments = ["data"]\ntests = "cvm"\n'
        '[[step]]\ncommand = "ingest"\nsource = "{data}"\nstore = "s.zarr"\nkeep = ["mag"]\n'
        '[[step]]\ncommand = "test"\nsource = "s.zarr"\noutput = "one.json"\n'
        '[[step]]\ncommand = "test"\nsource = "s.zarr"\ntests = "ad"\n'
    )
    options = ["--json", "--set", "where=mag < 70", "--checkpoint", "c"]
    document = json.loads(cli("run", *options, "j.toml", "--", "-odd {data}.csv").stdout)
    expected = [double_sum(stars[:70], test) for test in ("cvm", "ad")]
    assert [row["statistic"] for row in document["results"]] == pytest.approx(expected)
    assert json.loads(Path("one.json").read_text())["results"] == document["steps"][1]["results"]
    assert sorted(os.listdir("c"))[-2:] == ["step-2", "step-3"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('command = "tset"', "Did you mean test"),
        ('source = "a.csv"', "no line like command"),
        ('command = "test"', "needs the key source"),
        ('command = "test"\nsource = "a"\nwher = "x"', "Did you mean where"),
        ('command = "test"\nsource = "a"\nnormalize = "no"', "true or false"),
        ('command = "test"\nsource = "a"\nworkers = 1.5', "whole number"),
        ('command = "test"\nsource = "package:no_such_package/a"', "pip install"),
        ('arguments = ["data"]\ncommand = "test"', "j.toml DATA"),
        ("command = test", "not valid TOML"),
        (
            '[[step]]\ncommand = "simulate"\nstore = "s"\nn = 9\n[[step]]\ncommand = "test"',
            "step 2",
        ),
    ],
)
def test_a_wrong_job_file_is_refused_before_any_step_runs(cli, text, message):
    Path("j.toml").write_text(text)
    assert message in cli("run", "j.toml", status=2).stderr
    assert os.listdir() == ["j.toml"]


@pytest.mark.filterwarnings("ignore::dasksph.DasksphWarning")
@pytest.mark.parametrize(
    ("job", "file"),
    [
        ("sunspots", "debrecen-sunspots.csv"),
        ("comets-2007", "jpl-comets-2007.csv"),
        ("comets-2020", "jpl-comets-2020.csv"),
        ("craters", "iau-craters-2020.csv"),
        ("rhea", "rhea-hirata2016.txt"),
    ],
)
def test_the_application_jobs_give_the_reference_pvalues(cli, shared_data, job, file):
    done = cli("run", JOBS / f"{job}.toml", shared_data / "paper" / file, "--json")
    found = {(r["n"], r["test"]): r["log10_pvalue"] for r in json.loads(done.stdout)["results"]}
    rows = [row for row in reference("real-data") if row["file"] == file]
    assert len(found) == len(rows)
    for row in rows:
        expected = pytest.approx(float(row["log10_pvalue"]), abs=1e-5)
        assert found[int(row["n"]), row["test"]] == expected
