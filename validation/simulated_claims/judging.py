"""The steps to a verdict on those of a scenario's claims that come from somebody's simulation.

1. ``repeat_stated_runs`` repeats the experiments that the claims state.
2. ``true_value_limits`` turns each claim into a range for the true value, if its metric has one.
3. The caller checks that range against the solver or our simulation, like any other claim. So the
   true value is computed only as closely as the claim's own noise calls for.
4. ``judge`` turns that check into the verdict on the claim.

See docs/methods/claimed-estimates.md and docs/methods/stated-runs.md.
"""

from dataclasses import replace

from queuecheck.model import metrics
from queuecheck.model.metrics import Metric
from queuecheck.model.scenario import Scenario
from queuecheck.model.stated_runs import StatedRun, complete_run
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.results import Check
from queuecheck.validation.simulated_claims import estimates
from queuecheck.validation.stated_runs import accuracy
from queuecheck.validation.stated_runs.accuracy import SteadyStateValue
from queuecheck.validation.stated_runs.pools import RunSource
from queuecheck.validation.stated_runs.repeating import Repetitions, RunClaim, repeat_until_decided
from queuecheck.validation.stated_runs.verdicts import judge_stated_run
from queuecheck.validation.verdicts import ExpectedValue, absolute_margin, expected_from_claim

# A range ends at this multiple of |estimate| + scale, so that a float still resolves its lower end.
_MAX_RANGE_MULTIPLE = 1e6
_ROUND_OFF = 1e-9  # a steady-state value below this fraction of a run's is taken for 0
# Where the steady state only gives the bias of stated runs, it may cost as much as this many of the
# largest experiment, or this many visits if that is more. Both are chosen values.
_STEADY_STATE_EXPERIMENTS = 3
_MIN_STEADY_STATE_BUDGET = 5_000_000


class SimulatedClaims:
    """The claims of one scenario that have an interval or a stated run.

    A claim is identified by its index among all the scenario's claims. ``alpha`` is the part of the
    false-alarm probability that each simulated claim gets.
    """

    def __init__(self, scenario: Scenario, alpha: Alpha, source: RunSource) -> None:
        self._claims = scenario.claims
        self._system = source.system
        self._settings = source.settings
        self._alpha = alpha
        self._source = source
        self._metrics = [metrics.parse(claim.metric) for claim in self._claims]
        self._runs = {
            index: complete_run(claim.run, self._system)
            for index, claim in enumerate(self._claims)
            if claim.run
        }
        self._repetitions: dict[int, Repetitions] = {}
        self._noise_constants: dict[StatedRun, dict[Metric, float]] = {}

    def repeat_stated_runs(self) -> None:
        """Repeat the runs that the claims state. Those with the same run share its repetitions."""
        for run in dict.fromkeys(self._runs.values()):
            indices = [index for index, stated in self._runs.items() if stated == run]
            repetitions = repeat_until_decided(
                list(map(self._run_claim, indices)), run, self._source
            )
            self._repetitions.update(zip(indices, repetitions, strict=True))

    def has_true_value(self, index: int) -> bool:
        """False for a claim from a stated run whose metric has no counterpart in a steady state."""
        if index not in self._runs:
            return True
        metric = self._metrics[index]
        system = self._system
        has_window_in_run = metric.window is not None and system.day is None
        return not (system.has_horizon or has_window_in_run or metrics.why_only_in_a_run(metric))

    @property
    def steady_state_budget(self) -> int:
        """The customers that our own simulation may have: fewer if every claim states its run."""
        if not self._runs or len(self._runs) < len(self._claims):
            return self._settings.budget
        largest = max(run.replications * self._source.visits(run) for run in self._runs.values())
        budget = max(_STEADY_STATE_EXPERIMENTS * largest, _MIN_STEADY_STATE_BUDGET)
        return min(budget, self._settings.budget)

    def _expected_value(self, index: int) -> ExpectedValue:
        """The claim's value and allowance, without regard to the solver."""
        return expected_from_claim(
            self._claims[index], self._metrics[index], None, self._system, self._settings.margin
        )

    def _alpha_for(self, index: int) -> float:
        """Refuting a claim that is marked as wrong raises no alarm, so it may use all of alpha."""
        return self._alpha.familywise if self._claims[index].known_wrong else self._alpha.value

    def _run_claim(self, index: int) -> RunClaim:
        expected = self._expected_value(index)
        return RunClaim(
            metric=self._metrics[index],
            value=expected.value,
            allowance=expected.allowance,
            alpha=self._alpha_for(index),
            known_wrong=expected.known_wrong,
        )

    def _compatible_range(self, index: int) -> tuple[float, float]:
        """The true values that could have given an estimate with its interval."""
        claim = self._claims[index]
        assert claim.interval
        skew = max(map(estimates.skew_factor, self._system.stations))
        allowance = self._expected_value(index).allowance
        return estimates.compatible_range(
            claim, claim.interval, self._metrics[index], allowance, skew, self._alpha_for(index)
        )

    def true_value_limits(self, index: int) -> tuple[float, float]:
        """The range that the solver or our simulation is to check for this claim.

        For an estimate with its interval, it is the compatible range. For a stated run, it is the
        repetitions' mean plus or minus their noise, and only says how closely the steady state is
        worth knowing.
        """
        value = float(self._claims[index].value)
        max_magnitude = _MAX_RANGE_MULTIPLE * (
            abs(value) + self._metrics[index].scale(self._system)
        )
        if index not in self._repetitions:
            low, high = self._compatible_range(index)
            return low, min(high, max_magnitude)
        repetitions = self._repetitions[index]
        if repetitions.obstacle:
            return value, value
        noise = min(repetitions.noise, max_magnitude)
        return repetitions.mean - noise, repetitions.mean + noise

    def judge(self, index: int, range_check: Check | None, warm_up: int) -> Check:
        """The verdict on a claim, from the check of its ``true_value_limits`` if there was one.

        ``warm_up`` is that of our own simulation, in visits.
        """
        if index in self._runs:
            return self._judge_stated_run(index, range_check, warm_up)
        assert range_check
        claim = self._claims[index]
        steady_state = _steady_state_value(range_check)
        margin = self._margin(index, steady_state.value if steady_state else float(claim.value))
        return estimates.judge_estimate(
            claim,
            self._metrics[index],
            self._expected_value(index),
            self._compatible_range(index),
            replace(range_check, tolerance=claim.tolerance, hidden_error=None),
            margin,
            self._settings.strict,
        )

    def _margin(self, index: int, truth: float) -> float:
        return absolute_margin(self._metrics[index], truth, self._system, self._settings.margin)

    def _judge_stated_run(self, index: int, range_check: Check | None, warm_up: int) -> Check:
        run = self._runs[index]
        claim = self._run_claim(index)
        repetitions = self._repetitions[index]
        truth = claim.value if repetitions.obstacle else repetitions.mean
        steady_state = _steady_state_value(range_check, may_be_wide=True) if range_check else None
        if steady_state and not repetitions.obstacle:
            is_zero = abs(steady_state.value) <= _ROUND_OFF * abs(truth)
            steady_state = replace(
                steady_state,
                margin=self._margin(index, 0.0 if is_zero else steady_state.value),
                noise_constant=self._noise_of_long_runs(run, warm_up).get(claim.metric),
                warm_up=accuracy.min_warm_up(run, self._system, warm_up),
            )
        source = self._claims[index].source
        margin = self._margin(index, truth)
        return judge_stated_run(
            claim, source, run, repetitions, steady_state, margin, self._settings.strict
        )

    def _noise_of_long_runs(self, run: StatedRun, warm_up: int) -> dict[Metric, float]:
        if run not in self._noise_constants:
            run_metrics = [
                self._metrics[index]
                for index, stated in self._runs.items()
                if stated == run and self.has_true_value(index)
            ]
            self._noise_constants[run] = accuracy.noise_constants(
                self._source, run, run_metrics, warm_up, self.steady_state_budget
            )
        return self._noise_constants[run]


def _steady_state_value(check: Check, may_be_wide: bool = False) -> SteadyStateValue | None:
    """The solver's value, or else our simulation's estimate if its check was conclusive.

    With ``may_be_wide``, an interval is enough that is only too wide, and has no note of caution.
    """
    if check.analytic is not None:
        return SteadyStateValue(check.analytic, 0.0, is_exact=True)
    is_only_wide = may_be_wide and not check.note
    if check.infinite or (check.verdict == "inconclusive" and not is_only_wide):
        return None
    if check.estimate is None or check.low is None or check.high is None:
        return None
    return SteadyStateValue(check.estimate, (check.high - check.low) / 2, is_exact=False)
