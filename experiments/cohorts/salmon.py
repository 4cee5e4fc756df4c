"""Salmon, from age classes through age and size to dependence on food."""

import numpy as np

import cohortia
from experiments.command import main
from experiments.drawing import BLACK, RED, dots, label, overlay
from experiments.study import Study, horizon


def run(study: Study) -> None:
    titles = {
        "salmon_age_classes": "Age classes",
        "coho": "Coho: three brood lines",
        "chinook_age": "Chinook by age: they mix",
        "chinook_size": "Chinook by age and size",
        "chinook_food": "Chinook on shared food",
    }
    *panels, sizes = study.panels(*titles.values(), "Crowding stunts them")
    limits = {}
    for name, panel in zip(titles, panels, strict=True):
        model = cohortia.load(name).with_outputs({"number": "total(1)"})
        settings = horizon(8 if name == "chinook_size" else 15, 0.125)
        limits[name] = limit = cohortia.run(model, tol=1e-5, **settings)
        salmon = study.individuals(model, study.size(500, 60), method="ibm-counts", dt=1 / 64, **settings)
        overlay(panel, limit, salmon, "number")
        panel.set(yscale="linear" if name == "salmon_age_classes" else "log", xticks=range(0, settings["until"] + 1, 3))
        label(panel, "time (years)", "salmon", 0.1, ncols=2)
        study.follows(f"{name}: individuals follow the limit", salmon["number"], limit["number"])

    leslie = leslie_matrix(**cohortia.load("salmon_age_classes").parameters)
    classes = np.transpose([limits["salmon_age_classes"][f"age{age}"][::8] for age in range(4)])
    projected = np.array([np.linalg.matrix_power(leslie, year) @ classes[0] for year in range(len(classes))])
    panels[0].plot(np.arange(15) + 0.5, projected.sum(axis=1)[:-1], "x", color=RED, label="Leslie matrix")
    panels[0].legend(loc="upper left")
    study.equal("The age classes follow their Leslie matrix", classes, projected, 1e-9)

    coho, chinook = (np.diff(limits[name]["spawners"][::8]) for name in ("coho", "chinook_age"))
    study.equal("Each coho line grows alone, by one factor", coho[3:] / coho[:-3], coho[3] / coho[0], 1e-4)
    uneven = [np.ptp(np.diff(np.log(spawners[-4:]))) for spawners in (coho, chinook)]
    study.claim(
        "Chinook runs even out", uneven[1] < 0.1 * uneven[0], f"unevenness {uneven[1]:.3f}; coho {uneven[0]:.3f}"
    )
    life = cohortia.demography("chinook_size")
    study.equal("Chinook by age and size: R0", life.R0, 124.285844, 1e-6)
    study.equal("Chinook by age and size: yearly factor", np.exp(life.growth_rate), 6.92219837, 1e-6)

    weighed = cohortia.load("chinook_food").with_outputs(
        {"weight": "total(size**3 * (1.99 < age < 2.01)) / total(1.99 < age < 2.01)"}
    )
    limit = cohortia.run(weighed, until=15, every=1)
    salmon = study.individuals(weighed, 200, method="ibm-counts", dt=1 / 64, until=15, every=1)
    years = np.isfinite(limit["weight"])
    sizes.plot(limit.t[years], limit["weight"][years], color=BLACK, label="limit")
    dots(sizes, limit.t[years], salmon["weight"][:, years], name="individuals")
    label(sizes, "time (years)", "weight at age 2 (kg)")
    first, last = limit["weight"][years][[0, -1]]
    study.claim("Competition for food stunts the salmon", last < first / 5, f"from {first:.3f} to {last:.3f} kg")


def leslie_matrix(s_j: float, s_a: float, h: float, f: float) -> np.ndarray:
    """From one spawning to the next, for ages 0 to 3."""
    returns = np.array([0, (1 - h) / 2, 2 * h / (1 + h), 1])  # of those still at sea
    survives = np.array([1, s_j, 1, 1])
    return np.vstack([survives * returns * s_a * f, np.diag(survives * (1 - returns))[:3]])


if __name__ == "__main__":
    main(run)
