"""The paper's lower bound Θ, and its two gaps."""

from eh_aoi_env.scenario import Scenario


def theta(scenario: Scenario) -> float | None:
    """The paper's closed-form lower bound Θ on the average cost. `lower_bound` is tighter.

    Args:
        scenario: One sensor, with the mean harvest λ, `request_prob` η and `success_prob` ξ.

    Returns:
        Θ(λ, η, ξ) times the weight. `None` off the paper's model, and if ξ < 1/(max age − ½).
    """
    request, success = scenario.request_prob, scenario.success_prob
    span = scenario.max_age - 0.5
    if not scenario.is_paper or success * span < 1:
        return None
    if request == 0:
        return 0.0
    rate = scenario.mean_harvest
    if rate >= 1 / (span * success + 1 / request - 1):  # λ₀
        used = min(rate, request)
        bound = request / 2 + request / (2 * success * used)
        bound -= (1 - request) / success * (1 - used / (2 * request))
    else:
        bound = request * (scenario.max_age - rate * success * span**2 / 2)
        bound -= rate * (1 - request) * (span - 1 / (2 * success))
    return scenario.weight * bound


def additive_gap(cost: float, scenario: Scenario) -> float | None:
    """The paper's additive gap G₊.

    Args:
        cost: A policy's long-run cost per slot.
        scenario: The sensor on which it has that cost.

    Returns:
        cost − Θ, or `None` where `theta` is.
    """
    bound = theta(scenario)
    return None if bound is None else cost - bound


def multiplicative_gap(cost: float, scenario: Scenario) -> float | None:
    """The paper's multiplicative gap G×.

    Args:
        cost: A policy's long-run cost per slot.
        scenario: The sensor on which it has that cost.

    Returns:
        cost/Θ − 1, or `None` where `theta` is `None` or 0.
    """
    bound = theta(scenario)
    return cost / bound - 1 if bound else None
