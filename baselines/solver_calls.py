"""A count of the calls to the solvers in this process, by which a learner's use of them is seen."""

count = 0


def note() -> None:
    """Count a call of a public entry point. Scoring's own calls of the solvers do not count."""
    global count
    count += 1
