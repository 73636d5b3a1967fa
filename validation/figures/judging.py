"""Validate a scenario in which some claims come from someone's simulation.

Half of the scenario's share of alpha goes to our own steady-state run, and half is split over those claims. In that
run each of them has a stand-in: the plain claim that the truth lies within a range. That makes the solver, or the
simulation, find the truth as closely as the figure's own noise calls for.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from queuecheck.model import metrics
from queuecheck.model.errors import UnsupportedError
from queuecheck.model.figures import Run
from queuecheck.model.metrics import Metric
from queuecheck.model.queue import outline_of, system_of
from queuecheck.model.scenario import Claim, Scenario
from queuecheck.simulation.networks.stated_runs import NetworkRepeater
from queuecheck.simulation.stated_runs import Repeater, Repeating, customers_in
from queuecheck.simulation.workers import Workers
from queuecheck.validation.claims.stopping import check_scenario
from queuecheck.validation.figures import estimates, reach, repeating
from queuecheck.validation.figures.repeating import Repeated
from queuecheck.validation.figures.stated_runs import Scaling, SteadyState, judge_run
from queuecheck.validation.results import Check, ScenarioResult
from queuecheck.validation.settings import Settings
from queuecheck.validation.verdicts import Expectation, absolute_margin, of_claim

_LONG = 10  # warm-ups; over a run of this length the noise falls as the square root
_FOR_THE_NOISE = 100  # long runs, which give it to about a tenth
_WIDEST = 1e6  # times an estimate: a stand-in's range ends here, where a float still resolves its other end


def check_claims(
    scenario: Scenario, settings: Settings, scenarios: int, workers: Workers, tell: Callable[[str], None]
) -> ScenarioResult:
    """The verdicts on claims of every kind. Their checks come last, in their order."""
    if not any(claim.is_simulated for claim in scenario.claims):
        return check_scenario(scenario, settings, scenarios, workers, tell)
    figures = _Figures(scenario, settings, scenarios, workers)
    figures.repeat_runs(tell)
    stand_ins = tuple(map(figures.stand_in, range(len(scenario.claims))))
    result = check_scenario(replace(scenario, claims=stand_ins), settings, 2 * scenarios, workers, tell)
    of_solver, of_claims = result.checks[: -len(stand_ins)], result.checks[-len(stand_ins) :]
    judged = (figures.judge(i, check, result.warm_up) for i, check in enumerate(of_claims))
    return replace(result, checks=(*of_solver, *judged))


class _Figures:
    """Claims are known by their place in the scenario."""

    def __init__(self, scenario: Scenario, settings: Settings, scenarios: int, workers: Workers) -> None:
        self._claims, self._settings, self._workers = scenario.claims, settings, workers
        self._station = outline_of(scenario.queue)
        self._metrics = [metrics.parse(claim.metric) for claim in self._claims]
        self._alpha = settings.alpha / (2 * scenarios * sum(claim.is_simulated for claim in self._claims))
        self._label, self._system = scenario.label, system_of(scenario.queue)
        if self._station.day and any(claim.run for claim in self._claims):
            raise UnsupportedError(
                "run: a stated run is compared with a plain steady state; for a day, give the figure with its interval"
            )
        if self._station.closed and any(claim.run for claim in self._claims):
            raise UnsupportedError("run: a closed network cannot start empty; give the figure with its interval")
        self._repeated: dict[int, Repeated] = {}
        self._scalings: dict[Run, dict[Metric, Scaling]] = {}

    @cached_property
    def _repeater(self) -> Repeating:
        running = self._settings.seed, self._label, self._settings.engine != "simpy"
        return Repeater(self._station, *running) if self._system.is_lone else NetworkRepeater(self._system, *running)

    def repeat_runs(self, tell: Callable[[str], None]) -> None:
        for run in dict.fromkeys(claim.run for claim in self._claims if claim.run):
            places = [i for i, claim in enumerate(self._claims) if claim.run == run]
            claims = [self._claims[i] for i in places]
            found = repeating.repeat_until_decided(
                claims, run, self._repeater, self._alpha, self._settings, self._workers, tell
            )
            self._repeated.update(zip(places, found, strict=True))

    def _expected(self, i: int) -> Expectation:
        return of_claim(self._claims[i], self._metrics[i], None, self._station, self._settings.margin)

    def _compatible(self, i: int) -> tuple[float, float]:
        claim = self._claims[i]
        assert claim.interval
        alpha = self._settings.alpha if claim.known_wrong else self._alpha  # refuting it raises no alarm
        allowance = self._expected(i).allowance
        skew = max(map(estimates.skew_of, self._station.parts or [self._station]))
        return estimates.compatible(claim, claim.interval, self._metrics[i], allowance, skew, alpha)

    def stand_in(self, i: int) -> Claim:
        claim = self._claims[i]
        if claim.run:
            figures = self._repeated[i].figures
            middle, spread = (figures.mean(), figures.std()) if len(figures) else (float(claim.value), 0.0)
            return _within(claim, float(middle - spread), float(middle + spread), known_wrong=False)
        if claim.interval:
            low, high = self._compatible(i)
            scale = abs(float(claim.value)) + self._metrics[i].scale(self._station)
            return _within(claim, low, min(high, _WIDEST * scale), claim.known_wrong)
        return claim

    def judge(self, i: int, found: Check, warm_up: int) -> Check:
        """``found`` is the verdict on the stand-in."""
        claim, metric, strict = self._claims[i], self._metrics[i], self._settings.strict
        if not claim.is_simulated:
            return found
        found = replace(found, tolerance=claim.tolerance, hidden_error=None)  # those were the stand-in's
        steady = _steady_state(found)
        margin = absolute_margin(
            metric, steady.value if steady else float(claim.value), self._station, self._settings.margin
        )
        if claim.run is None:
            return estimates.judge_estimate(
                claim, metric, self._expected(i), self._compatible(i), found, margin, strict
            )
        if claim.run not in self._scalings:
            self._scalings[claim.run] = self._noise_of_long_runs(claim.run, warm_up)
        scaling = self._scalings[claim.run].get(metric)
        return judge_run(self._expected(i), claim.run, self._repeated[i], steady, scaling, margin, strict)

    def _noise_of_long_runs(self, run: Run, warm_up: int) -> dict[Metric, Scaling]:
        """A run that ends before the queue has filled is quieter than its length suggests, so measure a longer."""
        long = min(_LONG * warm_up, repeating.LONGEST, self._settings.budget // _FOR_THE_NOISE)
        factor = long / customers_in(run, self._station)
        if factor <= 1:
            return {}
        longer = replace(repeating.resized(run, factor), warm_up=run.warm_up, replications=1)
        pairs = zip(self._metrics, self._claims, strict=True)
        measured = list(dict.fromkeys(metric for metric, claim in pairs if claim.run == run))
        table = repeating.repetitions(self._repeater, longer, measured, range(_FOR_THE_NOISE), self._workers)
        return {
            metric: Scaling(longer.size, float(np.nanstd(column, ddof=1)) / math.sqrt(run.replications))
            for metric, column in zip(measured, table.T, strict=True)
            if np.isfinite(column).sum() >= reach.FEWEST
        }


def _within(claim: Claim, low: float, high: float, known_wrong: bool) -> Claim:
    """The plain claim that the truth lies from ``low`` to ``high``. A tolerance is relative, so 0 is stepped off."""
    half = (high - low) / 2
    middle = low + half or half / _WIDEST
    return Claim(claim.metric, middle, claim.source, half / abs(middle) if middle else 0.0, known_wrong)


def _steady_state(found: Check) -> SteadyState | None:
    if found.analytic is not None:
        return SteadyState(found.analytic, 0.0, is_exact=True)
    if found.verdict == "inconclusive" or found.estimate is None or found.low is None or found.high is None:
        return None
    return SteadyState(found.estimate, (found.high - found.low) / 2, is_exact=False)
