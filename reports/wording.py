"""The sentences and formatted numbers in which all report formats give a check or a scenario.

The results are plain text, which each format escapes in its own way. docs/reference/results.md
defines the fields of a ``Check``.

A check's error is a *tested* value minus a *reference* value. Which is which depends on the check:

    what is checked                 tested              reference
    a claim                         the claimed value   the exact value, or else our estimate
    the solver (source "analytic")  the exact value     our estimate
    a log, or a user's simulator    its estimate        the expected value

The argument ``is_log`` says whether the check's scenario is that of a log. A claim beside a log or
a simulator is judged ``apart`` from it, and falls under the first row.
"""

from queuecheck.model.scenario import DEFAULT_TOLERANCE
from queuecheck.reports import command_lines
from queuecheck.validation.results import (
    Check,
    ScenarioResult,
)
from queuecheck.validation.settings import Settings
from queuecheck.validation.simulated_claims.passes import format_with_percentage

# The following are chosen values, which affect only how a number is printed.
# A correlation near 0 has an absolute margin. Where the margin exceeds this fraction of the
# correlation, the error is printed as absolute too.
_MAX_RELATIVE_CORRELATION_MARGIN = 0.05
_MAX_RELATIVE_ERROR = 100  # an error of this many times the reference is printed as absolute
_MIN_TWO_DECIMAL_PERCENT = 0.01  # a smaller error of a refuted value must not print as 0.00%
# Three digits could round a load between these to 1.
_NEAR_ONE_LOW = 0.995
_NEAR_ONE_HIGH = 1.005


# Numbers


def format_number(value: float | str | None) -> str:
    """Six significant digits, or "-" for an unknown value. Text stays as it is."""
    if value is None:
        return "-"
    if isinstance(value, str):
        return value
    return f"{value:.6g}"


def format_interval(low: float | None, high: float | None) -> str:
    """Such as "[0.99, 1.01]". An end that is None is unbounded."""
    if low is None and high is None:
        return "unbounded"
    upper_end = "inf" if high is None else format_number(high)
    return f"[{format_number(low)}, {upper_end}]"


def format_load(value: float | None) -> str:
    """The load, with enough digits to tell it from 1; empty if it is unknown."""
    if value is None:
        return ""
    is_near_one = _NEAR_ONE_LOW < value < _NEAR_ONE_HIGH
    return f"{value:.6g}" if is_near_one else f"{value:.3g}"


def format_count(count: int, noun: str) -> str:
    """Such as "1 claim" or "1,200 claims"."""
    plural_ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{plural_ending}"


# The values and the error of one check


def format_exact(check: Check) -> str:
    """The solver's value, which may be "infinite", or "-" if there is none."""
    return "infinite" if check.infinite else format_number(check.analytic)


def format_reference(check: Check) -> str:
    """The check's confidence interval, for the column of estimates in a table.

    For a claim beside a log or a simulator, it is the solver's value or our simulation's interval,
    and says so, since the heading of that column names the log or the simulator.
    """
    if is_judged_by_solver_only(check):
        return f"exact {format_exact(check)}"
    interval = format_interval(check.low, check.high)
    return f"our simulation {interval}" if check.apart else interval


def is_judged_by_solver_only(check: Check) -> bool:
    """Whether this is a claim beside a log or a simulator, with an exact value and no estimate."""
    has_exact_value = check.infinite or check.analytic is not None
    return check.apart and check.estimate is None and has_exact_value


def is_refuted_as_marked(check: Check) -> bool:
    """Whether this is a claim marked as known to be wrong, which passes by being refuted."""
    return check.known_wrong and check.verdict == "pass"


def source_label(check: Check) -> str:
    """Where the expected value comes from, in words for a reader."""
    return {"analytic": "exact", "model": "the scenario"}.get(check.source, check.source)


def reference_value(check: Check) -> float | None:
    """What the expected value is compared with: a claim's exact value, or else the estimate.

    For a stated run it is always the estimate, since the exact value is the steady state's.
    """
    if check.source != "analytic" and check.analytic is not None and check.kind != "run":
        return check.analytic
    return check.estimate


def is_estimate_under_test(check: Check, is_log: bool) -> bool:
    """Whether the tested value is the estimate, which then comes from a log or a user's simulator.

    It is not where the solver contradicts the expected value, since that is then what is wrong.
    """
    is_from_log = is_log and not check.apart
    is_external = is_from_log or check.kind == "simulator"
    return is_external and "solver" not in check.contradicted_by and check.estimate is not None


def tested_and_reference(check: Check, is_log: bool) -> tuple[float, float | None]:
    """The tested value and the reference value. The latter is None if unknown or infinite."""
    if check.estimate is not None and is_estimate_under_test(check, is_log):
        return check.estimate, check.expected
    if check.infinite:
        return check.expected, None
    return check.expected, reference_value(check)


def format_error(check: Check, is_log: bool = False) -> str:
    """The error tested - reference, with its sign, as a percentage of |reference|.

    It is absolute where a percentage would mean little: for a correlation near 0, and where the
    reference is 0 or tiny beside the error.
    """
    tested, reference = tested_and_reference(check, is_log)
    if reference is None:
        return "infinite" if check.infinite else "-"
    error = tested - reference
    has_wide_margin = check.margin > _MAX_RELATIVE_CORRELATION_MARGIN * abs(reference)
    is_small_correlation = ".lag(" in check.metric and has_wide_margin
    is_moderate_error = abs(error) < _MAX_RELATIVE_ERROR * abs(reference)
    if is_small_correlation or not is_moderate_error:
        return f"{error:+.3g}"
    percent = 100 * error / abs(reference)
    if check.contradicted_by and abs(percent) < _MIN_TWO_DECIMAL_PERCENT:
        return f"{percent:+.1g}%"
    return f"{percent:+.2f}%"


# The verdict of one check


def verdict_label(check: Check) -> str:
    """The verdict as a table shows it, which tells the kinds of pass apart."""
    if not check.counts:  # an inconclusive check that is only advisory
        return "not contradicted"
    if check.verdict != "pass":
        return check.verdict
    if check.known_wrong:
        return "refuted, as marked"
    return "loose pass" if check.loose else "pass"


def verdict_css_class(check: Check) -> str:
    """The class in templates/report.css that colours the verdict."""
    if not check.counts:
        return "advisory"
    if check.verdict != "pass":
        return check.verdict
    if check.loose:
        return "loose"
    return "refuted" if check.known_wrong else "pass"


def describe_contradiction(check: Check) -> str:
    """Such as "contradicted by the solver and the simulation"."""
    return "contradicted by the " + " and the ".join(check.contradicted_by)


def describe_tolerance(check: Check) -> str:
    """The true values that a claim's tolerance allows: the claimed value +- its allowance.

    This is spelt out because the tolerance is a fraction of the claim, while the error is printed
    as a fraction of the reference. It is empty unless a plain value was given a tolerance.
    """
    if check.tolerance <= DEFAULT_TOLERANCE or check.kind != "value":
        return ""
    low = format_number(check.expected - check.allowance)
    high = format_number(check.expected + check.allowance)
    percent = 100 * check.tolerance
    return f"its tolerance is {percent:.3g}% of the claim, which allows {low} to {high}"


def table_remark(check: Check, is_log: bool) -> str:
    """The remark beneath a check's row in a table, which does not repeat the row's numbers."""
    if (
        check.contradicted_by
        and check.kind == "value"
        and not is_estimate_under_test(check, is_log)
    ):
        text = describe_contradiction(check)
        if "solver" in check.contradicted_by:
            text += f"; the exact value is {format_exact(check)}"
        text += _tolerance_clause(check)
    else:
        text = check.note
    return text + _cause_clause(check) + accuracy_sentences(check)


def format_noise(check: Check) -> str:
    """A stated run's noise, with its percentage of the run's mean."""
    return "-" if check.noise is None else format_with_percentage(check.noise, check.estimate)


def format_bias(check: Check) -> str:
    """A stated run's start-up bias, with its percentage of the steady state."""
    if check.bias is None or check.estimate is None:
        return "-"
    return format_with_percentage(check.bias, check.estimate - check.bias, signed=True)


def accuracy_sentences(check: Check) -> str:
    """What a stated run is worth. It begins with a full stop, or is empty for any other check."""
    if not check.advice or check.estimate is None:
        return ""
    text = f". The run's noise is {format_noise(check)}"
    if check.bias is not None:
        steady_state = check.estimate - check.bias
        reference = f"exact steady state of {steady_state:.6g}"
        if check.analytic is None:
            reference = f"simulated steady state of {steady_state:.3g}"
        text += f", and its start-up bias about {format_bias(check)} on the {reference}"
    return f"{text}. To reach the margin it takes {check.advice}"


def explain_verdict(check: Check, is_log: bool = False) -> str:
    """One sentence on why the check has its verdict, with its numbers and any likely cause."""
    is_from_log = is_log and not check.apart
    if check.kind != "value":  # the note is then the complete explanation
        reason = check.note
    elif is_from_log and not check.known_wrong and "solver" not in check.contradicted_by:
        reason = _explain_log_estimate(check)
    else:
        reason = _explain_expected_value(check)
    return reason + _cause_clause(check)


def _explain_expected_value(check: Check) -> str:
    """The reason for a verdict where a claim, or the solver's value, is tested."""
    source = "the solver" if check.source == "analytic" else check.source
    statement = f"{source} gives {format_number(check.expected)}"
    if check.infinite:
        return f"{statement}, but the exact value is infinite"

    if is_judged_by_solver_only(check):
        evidence = format_reference(check)
    else:
        evidence = f"simulated {_format_estimate(check)}"
        if "solver" in check.contradicted_by:
            evidence = f"exact {format_exact(check)}, {evidence}"

    if check.contradicted_by:
        return (
            f"{statement}, off by {format_error(check)}; "
            f"{describe_contradiction(check)} ({evidence}){_tolerance_clause(check)}"
        )
    if check.verdict == "fail":
        return (
            f"{statement}, which is marked as known to be wrong "
            f"but is no longer refuted ({evidence})"
        )
    return f"{statement}; {evidence}{_note_clause(check)}"


def _explain_log_estimate(check: Check) -> str:
    """The reason for a verdict where a log's estimate is tested against the expected value."""
    source = "the solver" if check.source == "analytic" else source_label(check)
    statement = f"the log gives {_format_estimate(check)}"
    expected = format_number(check.expected)
    if check.verdict != "fail":
        return f"{statement}, and {source} {expected}{_note_clause(check)}"
    error = format_error(check, is_log=True)
    return f"{statement}, which is {error} off what {source} gives, {expected}"


def _format_estimate(check: Check) -> str:
    return f"{format_number(check.estimate)} in {format_interval(check.low, check.high)}"


def _tolerance_clause(check: Check) -> str:
    tolerance = describe_tolerance(check)
    return f"; {tolerance}" if tolerance else ""


def _cause_clause(check: Check) -> str:
    return f"; likely cause: {check.cause}" if check.cause else ""


def _note_clause(check: Check) -> str:
    """The check's note in brackets, and the run length that would decide it, if it has either."""
    text = f" ({check.note})" if check.note else ""
    if check.customers_needed and check.verdict != "pass":
        text += f"; about {check.customers_needed:,} customers would decide it"
    return text


def loose_remark(check: Check) -> str:
    """The error that a loose pass rules out, as its note gives it."""
    if check.kind != "value":  # the note then names the value too
        return check.note + accuracy_sentences(check)
    return f"{format_number(check.expected)} ({source_label(check)}): {check.note}"


# One scenario


def scenario_title(scenario: ScenarioResult) -> str:
    """The label, with the model in Kendall's notation and its load."""
    description = scenario.description
    if description is None:
        return scenario.label
    title = f"{scenario.label}: {description.notation}"
    if description.load is not None:
        title += f" at load {format_load(description.load)}"
    return title


def log_diagnosis(scenario: ScenarioResult) -> str | None:
    """A log's first note, which says what part of it fails first.

    None if this is not a log, or if its replay failed: the replay's problem then says the same.
    """
    replay_failed = scenario.rules is not None and scenario.rules.verdict == "fail"
    if scenario.is_log and scenario.notes and not replay_failed:
        return scenario.notes[0]
    return None


def scenario_notes(scenario: ScenarioResult) -> list[str]:
    """The notes to show, with one on infinite metrics, and without a diagnosis that is a repeat."""
    notes = list(scenario.notes)
    if scenario.is_log and log_diagnosis(scenario) is None:
        notes = notes[1:]
    if scenario.infinite:
        metrics = ", ".join(scenario.infinite)
        notes.append(f"These are infinite, so no simulation can confirm them: {metrics}.")
    return notes


def noisy_pass_notes(scenario: ScenarioResult) -> list[str]:
    """For each claimed simulation estimate that passed, the note on what error it could hide.

    Loose passes are left out, since they are listed separately, and so are refuted claims.
    """
    return [
        f"{check.metric}: {check.note}"
        for check in scenario.checks
        if check.kind in ("estimate", "run") and verdict_label(check) == "pass"
    ]


def accuracy_rows(scenario: ScenarioResult) -> list[tuple[str, ...]]:
    """For each claim from a stated run: its metric and source, noise, bias, and what it needs."""
    return [
        (check.metric, check.source, format_noise(check), format_bias(check), check.advice)
        for check in scenario.checks
        if check.advice and not check.known_wrong
    ]


def describe_methods(scenario: ScenarioResult) -> str:
    """How the scenario was solved and simulated, and the error probability of each interval."""
    sentences = []
    if scenario.method:
        residual = scenario.residual or 0
        truncated_mass = scenario.truncated_mass or 0
        accuracy = f"residual {residual:.1e}, truncated mass {truncated_mass:.1e}"
        sentences.append(f"Solved by {scenario.method} ({accuracy}).")
    if scenario.customers:
        sentences.append(_describe_sample_size(scenario))
    if scenario.confidence:
        sentences.append(f"Each interval misses with probability {1 - scenario.confidence:.1e}.")
    return " ".join(sentences)


def _describe_sample_size(scenario: ScenarioResult) -> str:
    """The size of the sample. A log has batches and one warm-up; replications each have one."""
    is_network = scenario.description is not None and len(scenario.description.stations) > 1
    unit = "visits" if is_network else "customers"
    groups = "batches" if scenario.is_log else "replications"
    text = f"{scenario.customers:,} {unit} in {scenario.replications:,} {groups}"
    if scenario.warm_up:
        after = "after" if scenario.is_log else "each after"
        text += f", {after} a warm-up of {scenario.warm_up:,} {unit}"
    return f"{text}."


def describe_invariants(scenario: ScenarioResult) -> str:
    """A sentence on the invariants that the simulation violated, and one on those that held."""
    sentences = []
    for verdict, verb in (("fail", "breaks"), ("pass", "keeps")):
        names = [
            invariant.law for invariant in scenario.conservation if invariant.verdict == verdict
        ]
        if names:
            sentences.append(f"The run {verb} these invariants: {'; '.join(names)}.")
    return " ".join(sentences)


def rerun_command(scenario: ScenarioResult, settings: Settings) -> str | None:
    """The command line that repeats one scenario with the same estimates; None without a file."""
    if scenario.file is None:
        return None
    words = [
        "queuecheck",
        "validate",
        command_lines.file_argument(scenario.file),
        *scenario.options,
    ]
    if scenario.parameters:  # it is one point of a sweep
        words += ["--only", scenario.own_label]
    for name, value in vars(settings).items():
        default = getattr(Settings, name)
        if value != default:
            words.append(f"--{name.replace('_', '-')}")
            if value is not True:  # a flag such as --strict takes no value
                words.append(str(value))
    return command_lines.command_line(words)
