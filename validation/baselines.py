"""List the differences between a report and a baseline, which is the report of an earlier run.

Checks are matched by scenario, metric and source. The solver's values and the verdicts are
compared, but simulated estimates are not. The kinds of change are:

    moved       the solver's value is different
    verdict     the verdict is different
    appeared    the check is only in the report
    vanished    the check is only in the baseline
    solved      the check is only in the report, because this release solves more than the
                baseline's did; this kind never fails a run

See "Baselines" in docs/guides/ci.md.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from dataclasses import replace

from queuecheck.model.errors import unknown_name_error
from queuecheck.validation import naming
from queuecheck.validation.results import (
    REPEATED_RUNS,
    BaselineChange,
    Check,
    Report,
    ScenarioResult,
)

CHANGE_KINDS = ("moved", "verdict", "appeared", "vanished")  # those that can fail a run

# The relative difference up to which a solver's value counts as unchanged. It is a chosen value:
# a smaller one would notice smaller changes, but could report round-off.
_UNCHANGED_TOLERANCE = 1e-8
_MIN_PATH_DEPTH = 2  # files are matched by their name and at least one folder

# The scenario's label, the metric, the source, and the number of the check (from 1) among those
# that share these three.
_CheckKey = tuple[str, str, str, int]


def parse_fail_on(names: Iterable[str]) -> tuple[str, ...]:
    """The kinds of change that fail a run, from names that may be ``any`` or joined by commas."""
    groups = [names] if isinstance(names, str) else names
    requested = [name.strip() for group in groups for name in group.split(",")]
    valid_names = (*CHANGE_KINDS, "any")
    for name in requested:
        if name not in valid_names:
            raise unknown_name_error("kind of change", name, valid_names)
    return tuple(kind for kind in CHANGE_KINDS if kind in requested or "any" in requested)


def compare_with_baseline(
    report: Report, baseline: Report, fail_on: tuple[str, ...], is_subset: bool = False
) -> Report:
    """The report with its ``changes`` and ``fail_on`` filled in.

    ``is_subset`` says that only some of the given scenarios were run. The baseline's other
    scenarios then do not count as vanished.
    """
    baseline = _rename_to_match(baseline, report, is_subset)
    new_checks = _checks_by_key(report)
    old_checks = _checks_by_key(baseline)
    upgraded_labels = _same_model_in_another_release(report, baseline)
    old_claims = {
        (label, metric) for label, metric, source, _ in old_checks if source != "analytic"
    }
    labels_with_old_claims = {label for label, _ in old_claims}
    # What a time limit left undone, in either run, is no change.
    all_scenarios = (*report.scenarios, *baseline.scenarios)
    unfinished_labels = {scenario.label for scenario in all_scenarios if scenario.unfinished}
    log_labels = {scenario.label for scenario in all_scenarios if scenario.is_log}

    changes = []
    for key in old_checks | new_checks:
        label, metric, source, _ = key
        if label in unfinished_labels:
            continue
        if key not in old_checks:
            # The baseline asked its solver for the claimed metrics, or else for all default ones.
            was_requested = label not in labels_with_old_claims or (label, metric) in old_claims
            is_newly_solved = source == "analytic" and label in upgraded_labels and was_requested
            change = BaselineChange(
                kind="solved" if is_newly_solved else "appeared",
                scenario=label,
                metric=metric,
                source=source,
                before=None,
                after=new_checks[key].verdict,
            )
            changes.append(change)
        elif key not in new_checks:
            old_verdict = old_checks[key].verdict
            changes.append(BaselineChange("vanished", label, metric, source, old_verdict, None))
        else:
            changes += _compare_checks(label, old_checks[key], new_checks[key], label in log_labels)
    return replace(report, changes=tuple(changes), fail_on=fail_on)


def _compare_checks(label: str, old: Check, new: Check, is_log: bool) -> list[BaselineChange]:
    """The changes in a check that both runs have."""
    identity = (label, new.metric, new.source)
    is_same_value = math.isclose(
        old.expected, new.expected, rel_tol=_UNCHANGED_TOLERANCE, abs_tol=new.allowance
    )
    changes = []
    if new.source == "analytic" and not is_same_value:
        changes.append(BaselineChange("moved", *identity, old.expected, new.expected))
    # Beside stated runs alone, our simulation confirms the solver only as far as that is cheap.
    is_left_open = not is_log and not (old.counts and new.counts)
    has_failure = "fail" in (old.verdict, new.verdict)
    if old.verdict != new.verdict and (has_failure or not is_left_open):
        changes.append(BaselineChange("verdict", *identity, old.verdict, new.verdict))
    return changes


def _rename_to_match(baseline: Report, report: Report, is_subset: bool) -> Report:
    """The baseline, with each scenario under the name that its counterpart has in the report.

    A scenario's name in a report depends on which other scenarios of that name ran with it (see
    ``naming``), and a report of release 0.1 does not tell them apart at all.
    """
    new_groups = _group_by_original_label(report.scenarios)
    old_groups = _group_by_original_label(naming.disambiguate_names(baseline.scenarios))
    matched = []
    vanished = []
    for label, old_scenarios in old_groups.items():
        pairs, unmatched = _pair_scenarios(old_scenarios, new_groups[label])
        matched += [replace(old, name=new.name) for old, new in pairs]
        if not is_subset:
            vanished += unmatched

    # A vanished scenario must not have the label of one in the report. With the files left out,
    # it is the later of two equal names that gets a number, so the report's names stay.
    without_files = [replace(scenario, file=None) for scenario in (*report.scenarios, *vanished)]
    renamed_vanished = naming.disambiguate_names(without_files)[len(report.scenarios) :]
    return replace(baseline, scenarios=(*matched, *renamed_vanished))


def _group_by_original_label(
    scenarios: Iterable[ScenarioResult],
) -> defaultdict[str, list[ScenarioResult]]:
    """Group scenarios by the label that each would have if its file were run alone."""
    groups = defaultdict(list)
    for scenario in scenarios:
        groups[scenario.own_label].append(scenario)
    return groups


def _pair_scenarios(
    old_scenarios: list[ScenarioResult], new_scenarios: list[ScenarioResult]
) -> tuple[list[tuple[ScenarioResult, ScenarioResult]], list[ScenarioResult]]:
    """Among scenarios that share a label: the (old, new) pairs, and the old ones left over.

    The baseline may have been made in another folder, so only the ends of the files' paths are
    compared. Paths with the longest common ending are paired first. The last resort is the name
    that a scenario has in its report.
    """
    if len(old_scenarios) == 1 and len(new_scenarios) == 1:
        return [(old_scenarios[0], new_scenarios[0])], []
    all_scenarios = (*old_scenarios, *new_scenarios)
    longest_path = max(len(naming.path_parts(scenario.file)) for scenario in all_scenarios)
    depths = range(max(longest_path, _MIN_PATH_DEPTH), _MIN_PATH_DEPTH - 1, -1)

    pairs = []
    for depth in (*depths, None):
        candidates: defaultdict[object, deque[ScenarioResult]] = defaultdict(deque)
        for new in new_scenarios:
            candidates[_matching_key(new, depth)].append(new)
        unmatched = []
        for old in old_scenarios:
            matches = candidates[_matching_key(old, depth)]
            if matches:
                pairs.append((old, matches.popleft()))
            else:
                unmatched.append(old)
        old_scenarios = unmatched
        new_scenarios = [new for unused in candidates.values() for new in unused]
    return pairs, old_scenarios


def _matching_key(scenario: ScenarioResult, depth: int | None) -> object:
    """The last ``depth`` parts of the path of the scenario's file, or its name if that is None."""
    if depth is None:
        return scenario.name
    return naming.path_parts(scenario.file)[-depth:]


def _same_model_in_another_release(report: Report, baseline: Report) -> set[str]:
    """The labels of the scenarios in which a new value from the solver is due to the release.

    These are the scenarios with an unchanged model, if the two releases differ. A model that the
    baseline did not store is taken to be unchanged.
    """
    if report.version == baseline.version:
        return set()
    old_models = {scenario.label: scenario.queue for scenario in baseline.scenarios}
    return {
        scenario.label
        for scenario in report.scenarios
        if scenario.label in old_models and old_models[scenario.label] in (scenario.queue, None)
    }


def _checks_by_key(report: Report) -> dict[_CheckKey, Check]:
    """Index the checks. Those that share scenario, metric and source differ by their order."""
    occurrences: Counter[tuple[str, str, str]] = Counter()
    checks = {}
    for scenario in report.scenarios:
        for check in scenario.checks:
            # Whether a log is repeated depends on its length, so only a failure there is a change.
            if check.source == REPEATED_RUNS and check.verdict != "fail":
                continue
            identity = (scenario.label, check.metric, check.source)
            occurrences[identity] += 1
            checks[(*identity, occurrences[identity])] = check
    return checks
