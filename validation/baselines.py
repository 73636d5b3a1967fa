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
    changes = []
    for key in {**then, **now}:
        where, old, new = key[:3], then.get(key), now.get(key)
        if old is None or new is None:
            changes.append(
                Change(
                    "vanished" if old else "appeared",
                    *where,
                    old.verdict if old else None,
                    new.verdict if new else None,
                )
            )
            continue
        if new.source == "analytic" and not math.isclose(
            old.expected, new.expected, rel_tol=1e-8, abs_tol=new.allowance
        ):
            changes.append(Change("moved", *where, old.expected, new.expected))
        if old.verdict != new.verdict:
            changes.append(Change("verdict", *where, old.verdict, new.verdict))
    return replace(report, changes=tuple(changes), fail_on=fail_on)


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
