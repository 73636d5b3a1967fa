"""The verdict on an estimate from a stated run.

The claim is compared with the repetitions of its run, and not with the steady state. That only
gives the run's start-up bias. See docs/methods/stated-runs.md.
"""

from dataclasses import replace

from queuecheck.model.stated_runs import StatedRun
from queuecheck.validation.results import Check, finite_or_none
from queuecheck.validation.simulated_claims.passes import format_with_percentage, mark_passed
from queuecheck.validation.stated_runs.accuracy import SteadyStateValue, add_accuracy
from queuecheck.validation.stated_runs.repeating import Repetitions, RunClaim


def judge_stated_run(
    claim: RunClaim,
    source: str,
    run: StatedRun,
    repetitions: Repetitions,
    steady_state: SteadyStateValue | None,
    margin: float,
    strict: bool,
) -> Check:
    """The verdict on a claim from ``run``. ``source`` is the claim's.

    ``margin`` is absolute. It is that of the run's own mean, since the claim is about the run.

    The claim passes if it is plausible, fails outside the prediction limits, and is inconclusive
    between the two. The hidden error of a pass is the largest shift of the repetitions under which
    the claim would still be plausible. A variant cannot be told from an error of the same size, so
    the hidden error includes that.

    For a claim that is marked as wrong, a refutation is a pass. It fails within the central limits,
    which shows that it is not wrong.
    """
    value = claim.value
    check = Check(
        str(claim.metric),
        source,
        value,
        estimate=None,
        low=None,
        high=None,
        verdict="inconclusive",
        margin=margin,
        allowance=claim.allowance,
        analytic=steady_state.value if steady_state and steady_state.is_exact else None,
        known_wrong=claim.known_wrong,
        kind="run",
    )
    claim_text = f"{source} gives {value:.6g}"
    if repetitions.obstacle:
        return replace(check, note=f"{claim_text}; {repetitions.obstacle}")

    mean = repetitions.mean
    low, high = repetitions.plausible
    check = replace(check, estimate=mean, low=finite_or_none(low), high=finite_or_none(high))
    check = add_accuracy(check, run, repetitions, steady_state)
    range_text = _describe_range(run, repetitions)

    if claim.is_within(repetitions.plausible):
        if claim.known_wrong:
            note = f"{claim_text}, marked as known to be wrong, but {range_text}"
            is_central = claim.is_within(repetitions.central)
            return replace(check, verdict="fail" if is_central else "inconclusive", note=note)
        largest_shift = max(value - low, high - value) + repetitions.shift_by_variant
        hidden_error = largest_shift + claim.allowance
        error = format_with_percentage(hidden_error, mean)
        note = f"{claim_text}, and {range_text}. An error of up to {error} could hide in it"
        return mark_passed(check, hidden_error, margin, strict, note)

    # A state that the repetitions never reached would move the estimate towards the steady state.
    # So an extrapolated limit on that side is moved out by the bias.
    lowest, highest = repetitions.prediction_limits
    if repetitions.is_extrapolated and steady_state:
        shift = steady_state.value - mean
        lowest += min(shift, 0)
        highest += max(shift, 0)
    if not claim.is_within((lowest, highest)):
        error = format_with_percentage(value - mean, mean, signed=True)
        return replace(
            check,
            verdict="pass" if claim.known_wrong else "fail",
            contradicted_by=("repetitions",),
            note=f"{claim_text}, off by {error}, which is no noise: {range_text}",
        )
    note = f"{claim_text}, but {range_text}. That is suspect, but too few to refute it"
    return replace(check, note=note)


def _describe_range(run: StatedRun, repetitions: Repetitions) -> str:
    """Such as "100 repetitions of that run gave 1.2 to 19"."""
    low, high = repetitions.plausible
    variant = repetitions.variant.wording
    if run.replications == 1:
        runs = f"{repetitions.run_count:,} repetitions of that run"
        if repetitions.rank > 1:
            runs = f"all but {2 * (repetitions.rank - 1)} of {runs}"
        return f"{runs}{variant} gave {low:.4g} to {high:.4g}"
    return f"{run.replications:,} such replications{variant} can give {low:.4g} to {high:.4g}"
