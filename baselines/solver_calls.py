"""A count of the calls to the solvers in this process, by which a learner's use of them is seen."""

count = 0


def note() -> None:
    """Count a call of one of the solvers' public entry points."""
    global count
    count += 1
