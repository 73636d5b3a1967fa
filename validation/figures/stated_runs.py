"""The verdict on a figure from a stated run, with that run's start-up bias, its noise and the length that it needed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from queuecheck.model.figures import Run
from queuecheck.validation.figures import reach
from queuecheck.validation.figures.passes import passed, relative
from queuecheck.validation.figures.repeating import Repeated
from queuecheck.validation.results import Check
from queuecheck.validation.verdicts import Expectation

_NINETEEN_IN_TWENTY = 1.96  # standard deviations
_EDGE = 0.05  # a marked figure this far out among the repetitions is neither refuted nor cleared
_DISTINCT = 2  # standard errors by which a bias must differ from 0 to count towards the length


@dataclass(frozen=True)
class SteadyState:
    value: float
    error: float  # 0 if it is the solver's
    is_exact: bool


@dataclass(frozen=True)
class Scaling:
    """The standard deviation of the figure at one size of the run, long enough for it to fall as the square root."""

    size: float
    noise: float


def judge_run(
    expected: Expectation,
    run: Run,
    repeated: Repeated,
    steady: SteadyState | None,
    scaling: Scaling | None,
    margin: float,
    strict: bool,
) -> Check:
    """``margin`` is absolute, and that of the steady state."""
    value, allowance, figures = expected.value, expected.allowance, repeated.figures
    check = Check(
        expected.name,
        expected.source,
        value,
        None,
        None,
        None,
        verdict="inconclusive",
        margin=margin,
        allowance=allowance,
        analytic=steady.value if steady and steady.is_exact else None,
        known_wrong=expected.known_wrong,
        kind="run",
    )
    claimed = f"{expected.source} gives {value:.6g}"
    if len(figures) < reach.FEWEST:
        cause = f"only {len(figures)} repetitions of that run gave a figure within the budget"
        return replace(check, note=f"{claimed}; {cause}, and it takes {reach.FEWEST}")
    mean, low, high = float(figures.mean()), float(figures.min()), float(figures.max())
    check = _with_errors(replace(check, estimate=mean, low=low, high=high), run, repeated, steady, scaling)
    truth = steady.value if steady else mean
    shortened = "" if repeated.run == run else f", cut to {repeated.run.size:,.6g},"
    seen = f"{len(figures):,} repetitions of that run{shortened} gave {low:.4g} to {high:.4g}"
    account = _account(check, run, repeated.run == run, steady, truth)

    if repeated.is_usual(value, allowance):
        if expected.known_wrong:
            least, most = np.quantile(figures, [_EDGE, 1 - _EDGE])
            check = replace(check, note=f"{claimed}, marked as known to be wrong, but {seen}{account}")
            return replace(check, verdict="fail") if least - allowance <= value <= most + allowance else check
        hidden = max(value - low, high - value) + allowance
        note = f"{claimed}, and {seen}. An error of up to {relative(hidden, truth)} could hide in it{account}"
        return passed(check, hidden, margin, strict, note)
    # A regime that the repetitions never reached, or the rest of a run that was cut, leads towards the steady state.
    could_be_unseen = repeated.run != run or (repeated.is_extrapolated and not expected.known_wrong)
    if could_be_unseen and steady:
        least, most = repeated.limits
        shift = steady.value - mean
        repeated = replace(repeated, limits=(least + min(shift, 0), most + max(shift, 0)))
    if repeated.refutes(value, allowance):
        return replace(
            check,
            verdict="pass" if expected.known_wrong else "fail",
            contradicted_by=("repetitions",),
            note=f"{claimed}, off by {relative(value - mean, truth, signed=True)}, which is no noise: {seen}{account}",
        )
    return replace(check, note=f"{claimed}, but {seen}. That is suspect, but too few to refute it{account}")


def _with_errors(
    check: Check, run: Run, repeated: Repeated, steady: SteadyState | None, scaling: Scaling | None
) -> Check:
    """Over a long run, the noise falls as 1 / sqrt(size), and the bias as 1 / size."""
    figures, cut = repeated.figures, repeated.run.size / run.size
    noise = float(figures.std(ddof=1))
    bias = float(figures.mean()) - steady.value if steady else None
    check = replace(check, noise=noise * math.sqrt(cut), bias=None if bias is None else bias * cut)
    scaling = scaling or Scaling(repeated.run.size, noise)
    if bias is None or steady is None or not check.margin or not scaling.noise:
        return check
    is_distinct = abs(bias) > _DISTINCT * noise / math.sqrt(len(figures)) + steady.error
    # Solve a / sqrt(size) + b / size = margin, a quadratic in sqrt(size).
    a = _NINETEEN_IN_TWENTY * scaling.noise * math.sqrt(scaling.size)
    b = abs(bias) * repeated.run.size if is_distinct else 0.0
    size = ((a + math.sqrt(a * a + 4 * b * check.margin)) / (2 * check.margin)) ** 2
    return replace(check, length_needed=float(f"{size:.2g}"))


def _account(check: Check, run: Run, is_whole: bool, steady: SteadyState | None, truth: float) -> str:
    text = f". The run's noise is {'' if is_whole else 'about '}{relative(check.noise or 0.0, truth)}"
    if steady is None or check.bias is None:
        return f"{text}; the steady state, and so its start-up bias, is not known"
    text += (
        f", and its start-up bias about {relative(check.bias, truth, signed=True)} on the "
        f"{'exact' if steady.is_exact else 'simulated'} steady state of {steady.value:.{6 if steady.is_exact else 3}g}"
    )
    if check.length_needed is None:
        return text
    size = f"{check.length_needed:,.10g}"
    return f"{text}. It takes {f'a length of {size}' if run.length else f'{size} customers'} to reach the margin"
