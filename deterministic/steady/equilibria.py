"""Steady states as they are reported: refined where they need grids, with their stability, or why there are none."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from deterministic.steady import faces, start
from deterministic.steady.census import census
from deterministic.steady.characteristic import Characteristic
from deterministic.steady.courses import Undefined
from deterministic.steady.entries import TooMany
from deterministic.steady.life_table import distributions
from deterministic.steady.portrait import Portrait
from deterministic.steady.rarity import Rare
from deterministic.steady.roots import Spectrum, polish
from deterministic.steady.search import Search, State, converge
from deterministic.steady.system import System
from lifehistory import expr as ex
from lifehistory.model import Model

PRECISE, ROUGH, LEVELS = 1e-6, 1e-3, 4
_WORK = 15_000  # a level that took more than this is the last
_ROOTS = 6


@dataclass
class Steady:
    """`rungs` are the same state on ever finer grids, and `errors` how far each is from the next."""

    rungs: list[State]
    errors: list[float]
    values: dict[str, float]
    warnings: list[str] = field(default_factory=list)

    @property
    def state(self) -> State:
        return self.rungs[-1]

    @property
    def absent(self) -> tuple[str, ...]:
        """The populations that are."""
        system = self.state.system
        return tuple(system.name(one) for one in system.skeleton.births if one in self.state.face)

    @cached_property
    def spectrum(self) -> Spectrum:
        """Roots are counted on a coarse grid, where that is quick, and then followed to the finest."""
        finest = Characteristic(self.state)
        if finest.memory == 0 or len(self.rungs) == 1 or self.state.system.exact:
            spectrum = finest.spectrum(_ROOTS)
            # Lives followed for longer show roots further left.
            return spectrum if spectrum.leading != spectrum.bound else Characteristic(self.state, 200.0).spectrum()
        first = int(len(self.rungs) > 2 and not self.state.system.skeleton.encounters)
        spectrum, shift = Characteristic(self.rungs[first]).spectrum(), 0.0
        spectrum.apart = np.array(finest.apart)
        for rung in self.rungs[first + 1 :] if len(spectrum.roots) else ():
            roots = polish(finest if rung is self.state else Characteristic(rung), spectrum.roots[:_ROOTS])
            shift = abs(roots[0].real - spectrum.roots[0].real) if len(roots) else np.inf
            spectrum.roots = roots if len(roots) else spectrum.roots
        if shift > max(0.1 * abs(spectrum.leading.real), spectrum.margin):
            spectrum.warnings.append(
                f"The leading root moved by {shift:.1g} on the finest grid, so the state may be neutral, or the verdict"
                " wrong. Check with a run."
            )
        return spectrum

    @cached_property
    def portraits(self) -> dict[int, Portrait]:
        system, g = self.state.system, self.state.g
        return {
            p: Portrait(system, p, g, g[system.births[p]], inflow=system.share(g, p))
            for p in system.living(self.state.face)
        }

    @cached_property
    def distributions(self) -> dict[tuple[str, str], tuple[np.ndarray, np.ndarray]]:
        """By population and variable."""
        portraits = self.portraits.values()
        return {(one.population.name, name): x for one in portraits for name, x in distributions(one).items()}

    @property
    def flows(self) -> dict[str, float]:
        """Events are named as in `tally`."""
        several = len(self.state.system.births) > 1
        portraits = self.portraits.values()
        return {f"{one.population.name}." * several + name: x for one in portraits for name, x in one.flows.items()}

    def as_model(self) -> tuple[Model, list[str]]:
        """A model that starts here, and any warning."""
        state = self.state
        return start.started(state.system.skeleton, census(state.system).complete(state.g, state.face), self.portraits)


def difference(a: list[float], b: list[float]) -> float:
    """The largest relative difference, where both have values that are more than rounding."""
    sizes = np.maximum(np.abs(a), np.abs(b))
    return float(np.max(np.abs(np.subtract(a, b)) / sizes, where=np.isfinite(sizes) & (sizes > 1e-80), initial=0.0))


def _renewal(state: State) -> list[float]:
    """For each population its births or, if it is absent and needs a grid, the rate at which it would invade."""
    system, living = state.system, state.system.living(state.face)
    return [
        state.g[system.births[p]] if p in living or one.exact else Rare(system, p, state.g).growth_rate() or 0.0
        for p, one in enumerate(system.renewals)
    ]


def refined(state: State) -> Steady:
    steady = Steady([state], [], census(state.system).values(state.g, state.face))
    plain = all(one.exact for one in state.system.renewals)
    needless = census(state.system).exact or (plain and not state.system.living(state.face))
    while not needless and len(steady.rungs) < LEVELS:
        coarse = steady.state
        system = coarse.system.finer
        finer, work = State(system, state.face, state.g, state.signed, state.isolated), system.work
        try:
            g = converge(finer.chart(), system.adopt(coarse.system, coarse.g), passes=1)
            if g is None:
                break
            finer.g, values = g, census(system).values(g, state.face)
            births = [_renewal(one) for one in (coarse, finer)]
        except (TooMany, Undefined):
            break
        steady.errors.append(difference([*steady.values.values(), *births[0]], [*values.values(), *births[1]]))
        steady.rungs.append(finer)
        steady.values = values
        if steady.errors[-1] < PRECISE or system.work - work > _WORK:
            break
    if not needless and not steady.errors:
        steady.warnings.append(
            "It could not be found again on a finer grid, so its error is unknown. Check with a run."
        )
    elif steady.errors and steady.errors[-1] > ROUGH:
        steady.warnings.append(
            f"Its values changed by {steady.errors[-1]:.1g} on the finest grid, so they are that rough."
        )
    if not state.isolated:
        steady.warnings.append(
            "It is not isolated: it is one of a continuum of steady states, and the start decides which one is reached."
            " A quantity is conserved, or a condition was lost by differentiating it."
        )
    return steady


def search(system: System, g: np.ndarray, effort: float = 1.0) -> Search:
    found = Search(system, g, effort)
    balances = {one.symbol for one in system.skeleton.environment if one.rate is None}
    if not found.complete and (balances - found.signed or not found.states):
        other = Search(system, g, effort, any_sign=True)
        legal = balances | found.signed
        negative = [one.symbol for one in system.skeleton.environment if one.symbol not in legal]
        other.states = [state for state in other.states if np.all(state.g[system.skeleton.at(negative)] >= 0)]
        return other if len(other.states) > len(found.states) else found
    return found


def equilibria(system: System) -> tuple[list[Steady], list[str]]:
    """Those with the most present first and the stable before the unstable, and notes on what is missing."""
    found = search(system, system.skeleton.initial())
    states: list[Steady] = []
    for steady in map(refined, list(found.states)):
        numbers = list(steady.values.values())
        if np.isinf(numbers).any() and not steady.absent and _immortal(steady.state):
            found.states.remove(steady.state)
            system.fault = "some individuals never die, so they pile up"
            continue
        twins = (one for one in states if one.state.face == steady.state.face and one.errors)
        if not any(difference(numbers, list(one.values.values())) < 3 * one.errors[-1] + PRECISE for one in twins):
            states.append(steady)

    def rank(steady: Steady) -> tuple[int, int, bool, float]:
        births = steady.state.g[steady.state.system.births].sum()
        return len(steady.absent), len(steady.state.face), not steady.spectrum.stable, -births

    return sorted(states, key=rank), _notes(found)


def _immortal(state: State) -> bool:
    return any(np.isinf(one.generation(state.g).courses.rest).any() for one in state.system.renewals)


def _notes(found: Search) -> list[str]:
    system, notes = found.system, []
    skeleton = system.skeleton
    fault = f" In some of the states tried, {system.fault}." if system.fault else ""
    for births in skeleton.births:
        if any(births not in state.face for state in found.states):
            continue
        trend = np.array(found.trends.get(births, []))
        trend, name = np.exp(trend[~np.isnan(trend)]), system.name(births)
        if len(trend) > 2 and trend.min() > 1:
            factor = f"by {trend.min():.4g} or more in a generation" if np.isfinite(trend.min()) else "without end"
            why = f"it multiplies {factor} at every density tried, so nothing stops its growth."
        elif len(trend) > 2 and trend.max() < 1:
            why = f"at no density tried does it replace itself (at best {trend.max():.4g} offspring each)."
        else:
            why = f"the search did not converge. A rate that jumps with the environment can leave none.{fault}"
        notes.append(f"There is no steady state with '{name}' present: {why}")
    if not found.states:
        rates = system.equations.values(skeleton.initial())[:, 0]
        drifting = [
            f"'{one.name}' changes at a rate of {rate:.4g} whatever the state"
            for one, rate, equation in zip(skeleton.environment, rates, skeleton.equations, strict=True)
            if rate and ex.leaves(equation).isdisjoint(skeleton.feedback)
        ]
        why = "; ".join(drifting) or "the equations balanced nowhere near the initial values or far from them"
        notes.append(f"No steady state was found: {why}. A run will show whether something grows without bound.")
    if len(found.found) == faces.MOST_FACES:
        notes.append(f"Only {faces.MOST_FACES} of the combinations of present and absent were searched.")
    return notes
