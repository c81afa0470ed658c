"""The next stage's treated probability that gives a two-arm trial its power (Bing, Spiegelman and Lok)."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats


@dataclass(frozen=True)
class PowerGoal:
    """Arrays hold the treated arm and then the control arm.

    Attributes
    ----------
    successes, seen, coming : ndarray
        Successes and people so far, and people in the next stage.
    seen_effect, coming_effect : ndarray
        The design effects of clustering.
    """

    successes: np.ndarray
    seen: np.ndarray
    coming: np.ndarray
    seen_effect: np.ndarray
    coming_effect: np.ndarray
    control: float
    alpha: float
    conditional: bool

    def power(self, treated: float, sign: int) -> float:
        """Of the final test of two proportions, to find a difference with this sign."""
        chances, people = np.array([treated, self.control]), self.seen + self.coming
        final = (self.successes + self.coming * chances) / people
        weighted = self.seen * self.seen_effect + self.coming * self.coming_effect
        error = np.sqrt((final * (1 - final) * weighted / people**2).sum())
        unseen = np.sqrt((self.coming * self.coming_effect * chances * (1 - chances) / people**2).sum())
        excess = sign * (final[0] - final[1]) - stats.norm.isf(self.alpha / 2) * error
        return float(stats.norm.cdf(excess / max(unseen if self.conditional else error, 1e-150)))

    def needed(self, power: float, sign: int) -> float | None:
        """The weakest treated probability that gives the power, if any does."""
        chances = np.linspace(0, 1, 101)[::sign]
        enough = next((place for place, chance in enumerate(chances) if self.power(chance, sign) >= power), None)
        if not enough:
            return None if enough is None else float(chances[0])
        return optimize.brentq(lambda chance: self.power(chance, sign) - power, *chances[enough - 1 : enough + 1])
