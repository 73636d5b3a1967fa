"""Judge a user's simulator that gives estimates by name, by their means over independent runs.

Each run, with its seed, gives one *observation* of each estimate. The mean of the observations gets
a confidence interval, and runs are added until every check is decided (see ``stopping``). The rules
of ``verdicts`` apply, with three changes that protect a correct simulator:

- A finite run has a start-up bias. So a check fails only if the interval is more than half the
  margin beyond the allowance. The condition for a pass is unchanged.
- An estimate that hardly ever varies cannot fail before 1,000 runs.
- An estimate does not fail for being too low by what rare events, missed in all runs, would add.

An estimate that has the expected value in every run is taken to be computed, and passes. If a
target has alternatives, the check is that of the one which it fits best.

See "A simulator" in docs/methods/claimed-estimates.md.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from queuecheck.model.errors import error_context, warn
from queuecheck.model.values import Array
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.results import Check, ScenarioResult
from queuecheck.validation.settings import Settings
from queuecheck.validation.simulated_claims.passes import format_with_percentage, mark_passed
from queuecheck.validation.simulators.expectations import OutputTarget
from queuecheck.validation.simulators.runs import NOT_REPEATABLE_NOTE, SimulatorRuns
from queuecheck.validation.simulators.user_simulator import SimulatorOutput, read_output_value
from queuecheck.validation.statistics import intervals
from queuecheck.validation.statistics.intervals import Estimate
from queuecheck.validation.stopping import LookSchedule, run_until_decided
from queuecheck.validation.verdicts import ExpectedValue, judge_interval

# These are heuristics with chosen values. docs/methods/claimed-estimates.md has their error rates.
_MIN_RUNS = 40  # the first look; fewer runs cannot show how skewed the observations are
_LOOK_GROWTH_FACTOR = 1.5  # the ratio of the numbers of runs at consecutive looks
_MIN_RUNS_TO_FAIL_RARE = 1000  # before an estimate that is nearly always the same can fail
_BIAS_MARGIN_FRACTION = 0.5  # the fraction of the margin that is left for start-up bias

# Against our own estimate, the runs that are advised aim at this fraction of the room for a pass.
_TARGET_ROOM_FRACTION = 0.6

# Two independent runs may well give the same ratio of counts, if its denominator is at most this.
_MAX_COUNT_DENOMINATOR = 100_000
_COUNT_RATIO_ROUND_OFF = 1e-13  # the relative error within which a float is taken for such a ratio


def check_simulator_estimates(
    result: ScenarioResult,
    runs: SimulatorRuns,
    targets: Sequence[OutputTarget],
    alpha: Alpha,
    settings: Settings,
    max_runs: int,
    report_status: Callable[[str], None],
) -> ScenarioResult:
    """``result`` with a check for each target, from as many runs as it takes, up to ``max_runs``.

    ``alpha`` is divided evenly among the estimates, and then among the looks.
    """
    keys = list(dict.fromkeys(target.key for target in targets))
    looks = LookSchedule.geometric(_MIN_RUNS, max_runs, _LOOK_GROWTH_FACTOR)
    alpha_per_look = alpha.split_evenly(len(keys)).split_evenly(len(looks)).value
    optional_keys = {target.key for target in targets if target.may_be_undefined}
    read_row = partial(_read_observations, runs, keys, optional_keys)
    first_seed = runs.seeds[0]
    first_row = read_row(first_seed, runs.outputs[0])
    repeated_row = read_row(first_seed, runs.repeated_first_output)
    observations = np.zeros((0, len(keys)))  # [run, key]
    checks: list[Check] = []  # of the last look

    def grow(run_count: int) -> int:
        nonlocal observations
        report_status(f"running the simulator {run_count:,} times")
        runs.extend_to(run_count)
        read_count = len(observations)
        new_runs = zip(runs.seeds[read_count:], runs.outputs[read_count:], strict=True)
        new_rows = [read_row(seed, output) for seed, output in new_runs]
        observations = np.vstack([observations, new_rows])
        is_all_constant = (observations == observations[0]).all()  # never true of NaN
        if run_count > 1 and is_all_constant and not _has_output_that_follows_seed(runs):
            raise runs.ignored_seed_error()
        return run_count

    def judge(run_count: int) -> int | None:
        failed_diagnostic = _diagnose_runs(np.nan_to_num(observations), runs.seeds)
        checks.clear()
        needs_more_runs = False
        for target in targets:
            column = observations[:, keys.index(target.key)]
            check, can_be_decided = _judge_target(
                target, column, alpha_per_look, failed_diagnostic, settings.strict
            )
            checks.append(check)
            if check.verdict == "inconclusive" and can_be_decided:
                needs_more_runs = True
        if needs_more_runs and not failed_diagnostic:
            return run_count + 1  # any larger size leads to the next look
        return None

    run_until_decided(looks, grow, judge)
    run_count = len(observations)
    notes = [f"The simulator ran with {run_count:,} seeds, the first of them {first_seed}."]
    for key, undefined_count in zip(keys, np.isnan(observations).sum(axis=0), strict=True):
        if undefined_count:
            notes.append(
                f"{undefined_count:,} of the runs gave no {key}, as if they had counted nobody."
            )
    if not np.array_equal(first_row, repeated_row, equal_nan=True):
        notes.append(NOT_REPEATABLE_NOTE.format(seed=first_seed))
        warn(notes[-1])
    return replace(
        result,
        checks=tuple(checks),
        notes=(*notes, *result.notes),
        replications=run_count,
        confidence=1 - alpha_per_look,
    )


def _judge_target(
    target: OutputTarget, column: Array, alpha: float, failed_diagnostic: str | None, strict: bool
) -> tuple[Check, bool]:
    """The check against the alternative that fits best, and whether more runs could decide it.

    ``column`` has an entry for each run, which is NaN if the run counted nobody.
    """
    observations = column[np.isfinite(column)]
    if not len(observations):
        expected = target.expected
        check = Check(
            expected.name,
            expected.source,
            expected.value,
            estimate=None,
            low=None,
            high=None,
            verdict="inconclusive",
            margin=expected.margin,
            allowance=expected.allowance,
            note=f"none of the simulator's {len(column):,} runs gave a number for it",
            kind="simulator",
        )
        return check, not target.failed_diagnostic
    if len(observations) < _MIN_RUNS and not failed_diagnostic:
        failed_diagnostic = f"it takes {_MIN_RUNS} runs that give a number to trust an interval"
    candidates = target.alternatives(observations) if target.alternatives else [target]
    checks = [
        _judge_mean(candidate, observations, len(column), alpha, failed_diagnostic, strict)
        for candidate in candidates
    ]
    # More runs help neither a loose pass under --strict, nor an untrusted reference.
    can_be_decided = any(
        check.verdict == "inconclusive" and not check.loose and not candidate.failed_diagnostic
        for check, candidate in zip(checks, candidates, strict=True)
    )
    return min(checks, key=_lack_of_fit), can_be_decided


def _lack_of_fit(check: Check) -> tuple[int, bool, float]:
    """Orders checks by their verdicts, the best first, and then by their errors."""
    rank = ("pass", "inconclusive", "fail").index(check.verdict)
    return (
        rank,
        check.verdict == "pass" and check.loose,
        abs((check.estimate or 0.0) - check.expected),
    )


def _read_observations(
    runs: SimulatorRuns,
    keys: Sequence[str],
    optional_keys: Collection[str],
    seed: int,
    output: SimulatorOutput,
) -> list[float]:
    """One run's value for each key. A missing or non-finite one is an error that names the seed.

    An optional key may have NaN or None, for a run that counted nobody. It then gets NaN.
    """
    named = _named_values(output)
    with error_context(runs.simulator.describe_run(seed)):
        return [read_output_value(named, key, key in optional_keys) for key in keys]


def _named_values(output: SimulatorOutput) -> dict[str, object]:
    """The estimates of a run by name. A log has none."""
    return output if isinstance(output, dict) else {}


def _has_output_that_follows_seed(runs: SimulatorRuns) -> bool:
    """Whether any output, checked or not, differs between the first seed and the last.

    An output that also differs between two runs of the first seed is ignored. It is probably a
    timing, and is no evidence that the seed is used.
    """
    first = _named_values(runs.outputs[0])
    repeated = _named_values(runs.repeated_first_output)
    last = _named_values(runs.outputs[-1])
    for key, value in first.items():
        is_repeatable = repr(value) == repr(repeated.get(key))
        if is_repeatable and repr(value) != repr(last.get(key)):
            return True
    return False


def _diagnose_runs(observations: Array, seeds: Sequence[int]) -> str | None:
    """Why the runs are too few or not independent, or None. ``observations`` is [run, key].

    Two runs that agree in every estimate that varies must have had the same random numbers, unless
    all those estimates are ratios of counts, which can agree by coincidence.
    """
    if len(observations) < _MIN_RUNS:
        return f"it takes {_MIN_RUNS} runs to trust an interval"
    varying_columns = observations[:, np.ptp(observations, axis=0) > 0]
    first_seed_by_row: dict[bytes, int] = {}
    for seed, row in zip(seeds, varying_columns, strict=True):
        first_seed = first_seed_by_row.setdefault(row.tobytes(), seed)
        if first_seed != seed and not all(map(_is_ratio_of_counts, row)):
            return (
                f"the seeds {first_seed} and {seed} gave the very same estimates, "
                "so it ignores part of its seed"
            )
    return None


def _is_ratio_of_counts(value: float) -> bool:
    """Whether the value is an integer or a fraction with a small denominator, but for round-off."""
    nearest_fraction = Fraction(value).limit_denominator(_MAX_COUNT_DENOMINATOR)
    return math.isclose(nearest_fraction, value, rel_tol=_COUNT_RATIO_ROUND_OFF)


def estimate_mean_over_runs(observations: Array, alpha: float, scale: float) -> Estimate:
    """The mean of independent observations x_1, ..., x_n, with an interval at the level ``alpha``.

    Normally this is Student's interval, with the correction for skewness of Hall (1992).

    If fewer than 30 observations differ from the mode m, those are treated as rare events, and the
    estimate gets a note. Then mean = m + U - D, where

        U = sum(max(x_i - m, 0)) / n    and    D = sum(max(m - x_i, 0)) / n.

    U and D each get the gamma interval of Fay and Feuer (1997) at the level ``alpha``, which allows
    for one further deviation, of at least the size ``scale``, that has not been observed. The
    interval for the mean is [m + U_low - D_high, m + U_high - D_low].
    """
    run_count = len(observations)
    distinct_values, frequencies = np.unique(observations, return_counts=True)
    mode = float(distinct_values[frequencies.argmax()])
    off_mode_count = run_count - int(frequencies.max())
    if off_mode_count >= intervals.MIN_RUNS_OFF_MODE:
        counts_and_values = np.array([np.ones(run_count), observations])
        jackknife = intervals.jackknife(lambda count, total: total / count, counts_and_values)
        return intervals.skewed_t_interval(jackknife, alpha)

    deviations = observations - mode
    unobserved = scale / run_count
    upward = intervals.gamma_interval(np.maximum(deviations, 0) / run_count, unobserved, alpha)
    downward = intervals.gamma_interval(np.maximum(-deviations, 0) / run_count, unobserved, alpha)
    low = mode + upward.low - downward.high
    high = mode + upward.high - downward.low
    note = f"{off_mode_count} of the runs differ from {mode:.6g}"
    return Estimate(float(observations.mean()), low, high, note)


def _judge_mean(
    target: OutputTarget,
    observations: Array,
    all_runs: int,
    alpha: float,
    failed_diagnostic: str | None,
    strict: bool,
) -> Check:
    """The check of one estimate of the simulator, by the rules in the module's docstring.

    ``all_runs`` also counts the runs that gave no observation, and so does any number that is
    advised.
    """
    expected = target.expected
    run_count = len(observations)
    interval = estimate_mean_over_runs(observations, alpha, target.scale)
    undecided_reason = failed_diagnostic or target.failed_diagnostic
    is_constant = not np.ptp(observations)
    if is_constant and abs(observations[0] - expected.value) <= expected.allowance:
        # The simulator computes this value and does not sample it, as it might a load.
        interval = Estimate(interval.estimate, interval.estimate, interval.estimate)

    check = judge_interval(_allow_for_bias(expected), interval, all_runs, undecided_reason, strict)
    contradicted_by = tuple(
        "simulator" if reference == "simulation" else reference
        for reference in check.contradicted_by
    )
    check = replace(
        check,
        allowance=expected.allowance,
        margin=expected.margin,
        contradicted_by=contradicted_by,
        kind="simulator",
    )
    if check.verdict == "pass":
        # The error that a pass may hide is the simulator's, and not that of the expected value.
        max_error = max(interval.high - expected.value, expected.value - interval.low)
        check = replace(check, hidden_error=max_error)
        if (ours := target.value_in_our_variant) is not None:
            # Another variant cannot be told from an error of the same size.
            max_error = max(max_error, interval.high - ours, ours - interval.low)
            note = (
                f"our own choice gives {ours:.4g}, so an error of up to {max_error:.2g} could hide"
            )
            check = mark_passed(check, max_error, expected.margin, strict, note)

    if contradicted_by == ("simulator",):
        is_rare_event = bool(interval.note)  # only the interval for rare events has a note
        if is_rare_event and run_count < _MIN_RUNS_TO_FAIL_RARE:
            undecided_reason = (
                f"only {interval.note}, and it takes {_MIN_RUNS_TO_FAIL_RARE:,} runs to allow for "
                "rare events"
            )
            check = replace(check, verdict="inconclusive", contradicted_by=())
        elif check.verdict == "fail" and _may_lack_rare_events(
            target, observations, interval, alpha
        ):
            undecided_reason = (
                "so few customers may have lacked the queue's rare long services, bursts or waits, "
                "which would explain it"
            )
            check = replace(check, verdict="inconclusive", contradicted_by=())
    obstacle = undecided_reason or target.advice or _describe_runs_needed(check, expected, all_runs)
    note = _describe_check(check, target, interval, run_count, obstacle, is_constant)
    return replace(check, note=note, customers_needed=None)


def _allow_for_bias(expected: ExpectedValue) -> ExpectedValue:
    """The expected value with half of its margin added to its allowance, for start-up bias.

    That makes a failure harder. The margin is then adjusted so that ``max_pass_distance``, and
    hence the condition for a pass, stays as it was.
    """
    allowance = expected.allowance + _BIAS_MARGIN_FRACTION * expected.margin
    widened = replace(expected, allowance=allowance)
    pass_distance_change = widened.max_pass_distance - expected.max_pass_distance
    return replace(widened, margin=expected.margin - pass_distance_change)


def _may_lack_rare_events(
    target: OutputTarget, observations: Array, interval: Estimate, alpha: float
) -> bool:
    """Whether the simulator is too low by less than our allowances for unobserved events.

    Those allowances depend on the number of customers, which is not known. It is taken to be the
    number of independent customers that would give as precise a mean, if each had a coefficient of
    variation of 1. For n runs with the standard deviation s that is n (mean / s)^2, and at least n.
    This is a heuristic, and on the low side, since a queue's customers are correlated.

    The n runs may also lack ln(2 / alpha) in which somebody waits through a closure.
    """
    shortfall = target.expected.value - interval.high
    if 0 < shortfall < math.log(2 / alpha) * target.largest_deviation / len(observations):
        return True
    if target.rare_event_allowance is None or shortfall <= 0 or not np.ptp(observations):
        return False
    customers_per_run = max(float(observations.mean() / observations.std()) ** 2, 1.0)
    customers = len(observations) * customers_per_run
    return target.rare_event_allowance(customers, alpha) > shortfall


def _describe_check(
    check: Check,
    target: OutputTarget,
    interval: Estimate,
    run_count: int,
    obstacle: str,
    is_constant: bool,
) -> str:
    """The check's note: the two values, and then the error or what stands in the way of a pass."""
    source = "the solver" if check.source == "analytic" else check.source
    text = (
        f"the simulator gives {interval.estimate:.6g} in [{interval.low:.6g}, {interval.high:.6g}] "
        f"over {run_count:,} runs, against {check.expected:.6g} ({source}{target.wording})"
    )
    if check.verdict == "fail":
        error = interval.estimate - check.expected
        text += f"; it is off by {format_with_percentage(error, check.expected, signed=True)}"
        if is_constant:
            text += ", and the same for every seed: if it is random, it ignores the seed"
        return text
    if check.loose:
        return f"{text}; {check.note}"
    if check.verdict == "pass":
        return text
    return f"{text}; {obstacle}"


def _describe_runs_needed(check: Check, expected: ExpectedValue, run_count: int) -> str:
    """What it would take to decide the check. The error of our own estimate takes some margin."""
    if not expected.is_our_estimate or check.low is None or check.high is None:
        runs = check.customers_needed  # in runs, since the sample size was given in runs
        return f"about {runs:,} runs would decide it" if runs else "it needs more runs"
    room = expected.max_pass_distance
    if room <= 0:
        return "our own estimate is too noisy for that margin; raise max_customers"
    half_width = (check.high - check.low) / 2
    growth = max((half_width / (_TARGET_ROOM_FRACTION * room)) ** 2, _LOOK_GROWTH_FACTOR)
    return f"about {float(f'{run_count * growth:.2g}'):,.0f} runs would decide it"
