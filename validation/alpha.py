"""The one owner of the chance of a false alarm. Every level at which anything is refuted is a share of an ``Alpha``.

the whole call      evenly over its scenarios
  a scenario        half to its claims and half to a log or a simulator, if it has both
    its claims      half to our own run and half, evenly, to the figures from somebody's simulation, if any
    a log           FOR_LOG_INPUTS and FOR_LOG_RESULTS; the replay needs none
    their values    half to our simulation, if that is the reference
      each of them  evenly over its metrics, and then over its looks
"""

from dataclasses import dataclass, replace

# Batch means are not exact, so most of the results' share is kept in reserve.
FOR_LOG_INPUTS, FOR_LOG_RESULTS = 0.6, 0.05
COMPANY = 100  # a scenario stops as if it were one of this many, so that its estimates do not depend on the others


@dataclass(frozen=True)
class Alpha:
    """One share, within one of so many scenarios."""

    whole: float  # of the call. Refuting what is marked as wrong raises no alarm, so that may use all of it.
    scenarios: int = 1
    of_scenario: float = 1.0

    @property
    def value(self) -> float:
        return self.whole * self.of_scenario / self.scenarios

    @property
    def for_stopping(self) -> float:
        """No more than ``value``, and the same in any suite of up to ``COMPANY``."""
        return self.whole * self.of_scenario / max(self.scenarios, COMPANY)

    def among(self, count: int) -> "Alpha":
        """What each of so many gets."""
        return replace(self, of_scenario=self.of_scenario / max(count, 1))

    def part(self, share: float) -> "Alpha":
        return replace(self, of_scenario=self.of_scenario * share)

    @property
    def half(self) -> "Alpha":
        return self.among(2)
