"""What the shared numba functions return. `Feedback.check` turns each into a message."""

OK, NO_BALANCE, NO_IMPLICIT_STEP, NEGATIVE_DELAY, NEGATIVE_KEY, NOT_FINITE = range(6)
