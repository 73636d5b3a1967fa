"""Divide alpha, the probability of a false alarm, among the checks of one call.

A false alarm is a failed check when nothing is wrong. By Bonferroni's inequality, tests whose
significance levels add up to alpha raise a false alarm with probability at most alpha, however
they depend on each other. The level of every test that can refute a value is therefore derived
from an ``Alpha``, as follows:

    the call            evenly over its scenarios
    a scenario          half to its claims and half to a log or a simulator, if it has both
    its claims          if some come from somebody else's simulation, half evenly over those, and
                        half to our simulation
    a log               the LOG_ fractions below to its inputs, their independence, its results and
                        the repetitions of its runs; the replay is deterministic and needs none
    the results of a    half to our simulation, if that supplies the reference values
      log or simulator
    each of these       evenly over its metrics, and then over its looks (see ``stopping``)

See "One false-alarm budget" in docs/methods/statistics.md.
"""

from dataclasses import dataclass, replace

# The parts of a log's alpha. They are chosen values, and add up to less than 1: intervals from
# batch means are only approximate, so as much again as they get is kept in reserve.
LOG_INPUTS_FRACTION = 0.6
LOG_RESULTS_FRACTION = 0.05
LOG_DEPENDENCE_FRACTION = 0.15
LOG_REPETITIONS_FRACTION = 0.15

# A scenario decides when to stop as if the call had at least this many scenarios. Its run length,
# and hence its estimates, are then the same alone and in any suite of up to this size.
MIN_BONFERRONI_SCENARIOS = 100


@dataclass(frozen=True)
class Alpha:
    """The part of a call's false-alarm probability that belongs to some checks of one scenario."""

    # The alpha of the entire call. Refuting a claim that is marked as known to be wrong raises no
    # alarm, so such a test may use all of it.
    familywise: float
    scenario_count: int = 1  # the number of scenarios in the call
    scenario_fraction: float = 1.0  # the fraction of one scenario's alpha that these checks get

    @property
    def value(self) -> float:
        """The significance level at which verdicts are given."""
        return self.familywise * self.scenario_fraction / self.scenario_count

    @property
    def stopping_value(self) -> float:
        """The significance level at which a run decides whether to stop; at most ``value``."""
        scenario_count = max(self.scenario_count, MIN_BONFERRONI_SCENARIOS)
        return self.familywise * self.scenario_fraction / scenario_count

    def split_evenly(self, count: int) -> "Alpha":
        """The part for each of ``count`` tests. A count of 0 is treated as 1."""
        return replace(self, scenario_fraction=self.scenario_fraction / max(count, 1))

    def scale_by(self, fraction: float) -> "Alpha":
        return replace(self, scenario_fraction=self.scenario_fraction * fraction)

    @property
    def half(self) -> "Alpha":
        return self.split_evenly(2)
