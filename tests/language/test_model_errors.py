"""A wrong model gets one message with the key and the remedy."""

import pytest

from lifehistory.errors import ModelError
from lifehistory.problem import Problem
from tests.support import bundled, model_from

FISH = "[population.fish]\ninitial = [{ density = 1 }]\n"
WRONG = [
    ("format = 2", "format", "Upgrade"),
    ("[paramters]\na = 1", "paramters", "'parameters'"),
    ("[parameters]\nmu = 'a * 2'", "parameters.mu", "[definitions]"),
    ("[parameters]\nmu = nan", "parameters.mu", "finite"),
    ("[parameters]\nmu = true", "parameters.mu", "Give a number"),
    ("[parameters]\nage = 1", "parameters.age", "another name"),
    ("[parameters]\na = 1\n[definitions]\na = '2'", "definitions.a", "Rename"),
    ("[definitions]\na = 'b'\nb = 'c'\nc = 'a'", "definitions.a", "a -> b -> c -> a"),
    ("[environment]\nF = { initial = 1 }", "environment.F", "'rate' or 'balance'"),
    ("[environment]\nF = { initial = 1, rate = 'age' }", "environment.F.rate", "total(age)"),
    ("[environment]\nF = { initial = 1, rate = 0 }\n[outputs]\nF = '1'", "outputs.F", "another name"),
    ("[outputs]\nreplicate = '1'", "outputs.replicate", "another name"),
    ("[outputs]\n'=1+1' = '1'", "outputs.=1+1", "cannot be a name"),
    ("[run]\nuntil = -1", "run.until", "greater than 0"),
    ("time_unit = 'fortnight'", "time_unit", "not a unit"),
    ("[parameters]\nmu = 1\n" + FISH + "events.d = { rate = 'muu', dies = true }", "events.d.rate", "'mu'"),
    (FISH + "events.d = { rate = 1, die = true }", "events.d.die", "'dies'"),
    (FISH + "events.d = { rate = 1, when = 'age > 1', dies = true }", "events.d", "exactly one trigger"),
    (FISH + "events.d = { rate = '3 * (t == 5)', dies = true }", "events.d.rate", "'every' and 'first'"),
    (FISH + "events.d = { rate = 'uniform(0, 1)', dies = true }", "events.d.rate", "draw it as a state"),
    (FISH + "events.d = { rate = 'tally(d)', dies = true }", "events.d.rate", "only be used in outputs"),
    (FISH + "events.d = { rate = 'other.age', dies = true }", "events.d.rate", "inside others"),
    (FISH + "events.d = { every = 0, dies = true }", "events.d.every", "greater than 0"),
    (FISH + "stages = ['egg', 'adult']\nevents.d = { rate = 1, to = 'adlut' }", "events.d.to", "'adult'"),
    (FISH + "states.size = { rate = 1 }", "initial[1]", "'birth' value"),
    (FISH + "[population.prey]\n[outputs]\nn = 'total(1)'", "outputs.n", "which population"),
    ("[population.fish]\ninitial = [{ density = -1 }]", "initial[1]", "at least 0"),
    ("[population.fish]\ninitial = [{ density = 1, spread = { age = [5, 0] } }]", "initial[1]", "lower end first"),
    ("[series.T]\nfile = 'missing.csv'\ntime = 't'\nvalue = 'v'", "series.T", "missing.csv"),
    ("[parameters]\nmu = 0,5", "line 3", "key = value"),
]


@pytest.mark.parametrize(("text", "key", "remedy"), WRONG, ids=[f"{key} {remedy}" for _, key, remedy in WRONG])
def test_the_message_has_the_key_and_the_remedy(text, key, remedy):
    with pytest.raises(ModelError) as caught:
        Problem(model_from(text))
    assert key in str(caught.value)
    assert remedy in str(caught.value)


def test_a_misspelt_setting_names_the_file_and_the_nearest_parameter():
    with pytest.raises(ModelError, match=r"daphnia\.toml: setting gama: .*'gamma'"):
        bundled("daphnia").with_parameters(gama=1)


def _damaged(table):
    """Copies of nested tables, each with one value replaced by something of another kind."""
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        for new in [[], {"x": 1}, "?", True, *(_damaged(value) if isinstance(value, dict | list) else ())]:
            copy = table.copy()
            copy[key] = new
            yield copy


def test_no_value_of_the_wrong_kind_gives_another_error():
    model, refused = bundled("chinook_food"), 0
    for spec in _damaged(model.spec):
        try:
            Problem(model.with_spec(spec))
        except ModelError:
            refused += 1
    assert refused > 100
