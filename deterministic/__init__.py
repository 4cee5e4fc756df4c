"""The limit of infinite volume: its solvers, its demography and its steady states."""
