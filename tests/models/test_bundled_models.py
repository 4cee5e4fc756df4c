"""Every bundled model says what it is and where it comes from, and the gallery shows it."""

import pytest

import cohortia
from tests.support import ROOT

NAMES = list(cohortia.bundled())
FROM_THE_SOURCE = {"chinook_food", "chinook_size", "daphnia", "medfly", "resource_fish_predator"}


@pytest.mark.parametrize("name", NAMES)
def test_a_model_describes_itself(name):
    spec = cohortia.load(name).spec
    assert spec["name"] == name
    assert spec["about"].endswith(".") and "\n" not in spec["about"] and len(spec["about"]) <= 100
    assert spec["source"] and spec["time_unit"] and spec["run"].keys() == {"until", "every"}


@pytest.mark.parametrize("name", NAMES)
def test_values_of_our_own_are_marked(name):
    lines = cohortia.bundled()[name].read_text(encoding="utf-8").splitlines()
    [heading] = [line for line in lines if line.startswith("[parameters]")]
    assert ("illustrative" in heading) == (name not in FROM_THE_SOURCE)
    assert any("illustrative" in line for line in lines)  # no source gives an initial population


@pytest.mark.parametrize("name", NAMES)
def test_the_gallery_shows_a_model_as_its_file_describes_it(name):
    page, spec = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8"), cohortia.load(name).spec
    [row] = [line for line in page.splitlines() if f"(img/gallery/{name}.png)" in line]
    assert spec["about"] in row and spec["source"] in row
    assert (ROOT / "docs" / "img" / "gallery" / f"{name}.png").is_file()
