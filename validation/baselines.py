"""Compare a run with an earlier one."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from queuecheck.model.errors import unknown
from queuecheck.validation.results import Change, Check, Report

KINDS = ("moved", "verdict", "appeared", "vanished")


def gates(names: Iterable[str]) -> tuple[str, ...]:
    """The kinds of change that fail a run, from names that may be ``any`` or joined by commas."""
    given = [name.strip() for group in ([names] if isinstance(names, str) else names) for name in group.split(",")]
    for name in given:
        if name not in (*KINDS, "any"):
            raise unknown("kind of change", name, (*KINDS, "any"))
    return tuple(kind for kind in KINDS if kind in given or "any" in given)


def compared(report: Report, baseline: Report, fail_on: tuple[str, ...]) -> Report:
    now, then = _by_identity(report), _by_identity(baseline)
    upgraded = _same_question_in_another_release(report, baseline)
    claimed_before = {(label, metric) for label, metric, source, _ in then if source != "analytic"}
    had_claims = {label for label, _ in claimed_before}
    # What a time limit left undone, now or then, is no change.
    unfinished = {scenario.label for scenario in (*report.scenarios, *baseline.scenarios) if scenario.unfinished}
    changes = []
    for key in {**then, **now}:
        where, old, new = key[:3], then.get(key), now.get(key)
        label, metric, source = where
        if label in unfinished:
            continue
        if old is None:
            asked_before = label not in had_claims or (label, metric) in claimed_before
            solved = source == "analytic" and label in upgraded and asked_before
            changes.append(Change("solved" if solved else "appeared", *where, None, now[key].verdict))
        elif new is None:
            changes.append(Change("vanished", *where, old.verdict, None))
        else:
            same_value = math.isclose(old.expected, new.expected, rel_tol=1e-8, abs_tol=new.allowance)
            if source == "analytic" and not same_value:
                changes.append(Change("moved", *where, old.expected, new.expected))
            if old.verdict != new.verdict:
                changes.append(Change("verdict", *where, old.verdict, new.verdict))
    return replace(report, changes=tuple(changes), fail_on=fail_on)


def _same_question_in_another_release(report: Report, baseline: Report) -> set[str]:
    """The scenarios whose queue is unchanged, so that a new value from the solver is the release's doing."""
    if report.version == baseline.version:
        return set()
    earlier = {scenario.label: scenario for scenario in baseline.scenarios}
    return {
        scenario.label
        for scenario in report.scenarios
        if scenario.label in earlier and earlier[scenario.label].queue in (scenario.queue, None)
    }


def _by_identity(report: Report) -> dict[tuple[str, str, str, int], Check]:
    """Checks that share scenario, metric and source are told apart by their order."""
    seen: Counter[tuple[str, str, str]] = Counter()
    found = {}
    for scenario in report.scenarios:
        for check in scenario.checks:
            key = scenario.label, check.metric, check.source
            seen[key] += 1
            found[(*key, seen[key])] = check
    return found
