"""The two commands, and the forms that results take."""

import json
import re

import numpy as np
import pytest
from pytest import approx

import cohortia
from cohortia.cli import main
from cohortia.library import bundled
from tests.steady.support import rare, steady


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    return stopped.value.code, *capsys.readouterr()


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_demography_json(capsys):
    status, out, _ = command(capsys, "demography", "daphnia", "--set", "mu=0.1", "--json")
    result = strict(out)
    assert (
        status == 0 and result["growth_rate"] == approx(0.21260710 - 0.05) and result["sensitivity"]["mu"] == approx(-1)
    )
    assert result["R0"] > 1 and result["generation_time"] > 0


def test_equilibrium_json_leaves_out_tallies(capsys, tmp_path):
    still = [f"--set={name}=0" for name in ("alpha_r", "alpha_K", "quota")]
    flags = ["--scan", "E=2:3.2", "--maximize", "effort_yield", "--json", "--out", tmp_path / "branches.csv"]
    status, out, _ = command(capsys, "equilibrium", "food_limited_fishery", *still, *flags)
    result = strict(out)
    first = result["equilibria"][0]
    assert status == 0 and list(first["values"]) == ["biomass", "effort_yield"] and first["stable"] is True
    assert first["leading_root"][0] < 0 == first["leading_root"][1]
    assert [(point["kind"], point["values"]["biomass"]) for point in result["points"]] == [("branch", 0)]
    assert (result["maximum"]["at"], result["maximum"]["value"]) == approx((2.487857, 169.414409), rel=1e-5)
    assert (tmp_path / "branches.csv").read_text().startswith("branch,E,biomass,effort_yield,stable,")


def test_a_saved_model_starts_at_the_state_with_it_as_its_past(capsys, tmp_path):
    path = tmp_path / "start.toml"
    assert command(capsys, "equilibrium", "larval_simplified", "--save-model", path)[0] == 0
    assert "lag(N1, r, 38.62943" in path.read_text() and cohortia.load(path).life.populations[0].initial


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("equilibrium daphnia --scan k=0:1", "Did you mean 'K'"),
        ("equilibrium daphnia --scan K=1", "as in name=0.1:2"),
        ("equilibrium daphnia --scan K=1:1", "range is empty"),
        ("equilibrium daphnia --scan K=a:1", "Give a number"),
        ("equilibrium daphnia --maximize number", "Add --scan"),
        ("equilibrium daphnia --scan K=0:1 --maximize numbr", "Did you mean 'number'"),
        ("equilibrium early_predation --scan b0=1:9 --maximize victims", "A tally grows for ever"),
        ("equilibrium daphnia --plot figure.txt", "End it in .png"),
        ("equilibrium egg_cannibalism --state 3 --save-model unwritten.toml", "There are 2"),
        ("demography larval_dde", "There is no population"),
        ("demography daphnia --population dafnia", "Did you mean 'daphnia'"),
    ],
)
def test_bad_requests(capsys, arguments, message):
    status, _, err = command(capsys, *arguments.split())
    assert status == 2 and message in err


def test_tables():
    growth, scan = rare("daphnia"), steady("egg_cannibalism", "b0=1:100")
    assert growth.to_pandas()["survival"].to_numpy() == approx(np.exp(-0.05 * growth.life_table["age"]))
    assert float(growth.to_xarray().sensitivity.sel(parameter="mu")) == approx(-1)
    assert steady("daphnia").to_pandas()["F"].tolist() == approx([0.10957665, 0.25])
    present = scan.to_pandas().query("branch == 0")
    assert present["adults"].to_numpy() == approx(10 * (np.log(present["b0"].to_numpy()) - 1), abs=1e-7)
    assert scan.to_xarray()["stable"].size == len(scan.to_pandas())


def test_figures_show_what_was_found():
    labels = [panel.get_ylabel() for panel in rare("daphnia").plot().axes]
    assert labels[:5] == ["survival", "fecundity", "length", "reproductive value", "stable density"]
    roots = steady("daphnia").plot().axes[-1].lines[0].get_xydata()
    assert roots[0] == approx([0.091832, 0.453891], abs=1e-6)
    diagram = steady("egg_cannibalism", "b0=1:100").plot()
    assert [text.get_text() for text in diagram.legends[0].texts] == ["stable", "unstable", "branch", "Hopf"]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(bundled().keys() - {"larval_life_cycle", "cannibal_growth"}))  # too slow
def test_every_bundled_model(capsys, name):
    status, out, err = command(capsys, "demography", name, "--json")
    assert status == 0 or re.search("no population|does not repeat|faster the rarer", err), err
    if status == 0 and (growth := strict(out))["R0"]:
        assert (growth["R0"] > 1) == (growth["growth_rate"] > 0)
    status, out, err = command(capsys, "equilibrium", name, "--json")
    assert strict(out)["equilibria"] if status == 0 else "does not repeat" in err, err
