"""What `learnable` needs of a problem, and the terms of its reward that every problem shares."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env.arrays import Flags, Floats, Ints, Observations

_LONGEST_WAIT = 1_024  # Steps between estimates.
_PAYMENT = 1.0  # What a displaced bid of 1 costs the winner, in units of `command_worth`.
_PRICE_SLOTS = 20_000  # How slowly the price of a budget follows the rate of commands.


class Shaper(ABC):
    """Turns the observations and rewards of `copies` environments into a learner's.

    Arrays have a row for each sensor of each copy, and may be flat.

    Attributes:
        names: A name for each of a sensor's `width` features.
        episode_slots: The length of a training episode.
        remembers: Whether the features depend on earlier observations.
        scale: Divides the rewards.
        command_worth: About the most that one command can be worth, in cost.
    """

    episode_slots: int
    remembers: bool = False
    scale: float
    command_worth: float

    def __init__(self, names: tuple[str, ...], copies: int, budget: float | None) -> None:
        self.names, self.width, self._copies, self._budget = names, len(names), copies, budget
        self._steps, self._estimate_at, self._budget_price = 0, 8, 0.0

    @abstractmethod
    def start(self, observations: Observations, rows: Ints) -> Observations:
        """Begin episodes in `rows`. Only their features are filled."""

    @abstractmethod
    def advance(
        self, observations: Observations, rewards: Floats | float, actions: ArrayLike
    ) -> tuple[Observations, Floats]:
        """The features after a slot, and what to add to each sensor's reward."""

    @abstractmethod
    def estimate(self) -> None:
        """Bring the reward's terms up to date with what has been seen."""

    def step(
        self, observations: Observations, rewards: Floats | float, actions: ArrayLike
    ) -> tuple[Observations, Floats]:
        """`advance`, with new estimates when they are due, and with a price for any budget."""
        self._steps += 1
        if self._steps >= self._estimate_at:
            self._estimate_at += min(self._steps, _LONGEST_WAIT)
            self.estimate()
        features, bonuses = self.advance(observations, rewards, actions)
        if budget := self._budget:  # A Lagrange multiplier, by dual ascent.
            excess = (np.asarray(actions).ravel() > 0) / budget - 1
            price = self._budget_price + excess.sum() / max(_PRICE_SLOTS, 100 * self._copies)
            self._budget_price = max(price, 0.0)
            bonuses -= self._budget_price * self.command_worth * budget * excess
        return features, bonuses

    def payments(self, bids: Floats, dropped: Flags) -> Floats:
        """What each sensor owes for the bid that it displaced, by (copy, sensor).

        As in a second-price auction, it then pays a sensor to bid what a command is worth to it.
        """
        displaced = np.where(dropped, np.minimum(bids, 1.0), 0.0).max(axis=1, keepdims=True)
        return np.asarray(_PAYMENT * self.command_worth * displaced * ((bids > 0) & ~dropped))
