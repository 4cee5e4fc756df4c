"""Growth rates, equilibria, stability and continuation, for models whose rates do not depend on time.

In a constant environment an individual follows a fixed *course* from an *entry* (its state at birth, or just after a
random jump) until it dies or jumps again. The courses give a renewal equation among the entries, and all else follows:

- `skeleton`, `encounters`, `axes`, `sampler`: the model without time, with sums over others as totals.
- `lifecycle`, `thresholds`, `tracing`, `courses`, `entries`, `renewal`: one population's renewal equation.
- `rarity`, `growth`, `portrait`, `life_table`: the growth of a rare population, and distributions.
- `system`, `faces`, `chart`, `newton`, `path`, `search`: the steady-state equations and their solutions.
- `linearisation`, `transfer`, `characteristic`, `roots`: stability.
- `census`, `equilibria`, `start`: what is reported of a steady state, and a model that starts there.
- `continuation`, `bifurcations`, `seasonal`, `diagram`: the same along a parameter.
"""
