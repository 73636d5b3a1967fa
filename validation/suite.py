"""Validate many scenarios under one false-alarm budget. An error in one does not cost the others."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from importlib import metadata
from typing import Protocol

from queuecheck.model.errors import QueueCheckError
from queuecheck.model.scenario import Scenario
from queuecheck.reading.scenarios import Broken
from queuecheck.simulation.workers import Workers
from queuecheck.validation.claims.stopping import check_scenario
from queuecheck.validation.figures.judging import check_with_figures
from queuecheck.validation.results import ScenarioResult
from queuecheck.validation.settings import Settings


class Journal(Protocol):
    """Where finished scenarios are kept, so that an interrupted run can continue."""

    def recall(self, key: str) -> ScenarioResult | None: ...

    def keep(self, key: str, result: ScenarioResult) -> None: ...


def version() -> str:
    try:
        return metadata.version("queuecheck")
    except metadata.PackageNotFoundError:
        return "unknown"


def check_all(
    scenarios: Sequence[Scenario | Broken],
    settings: Settings,
    workers: Workers,
    journal: Journal | None = None,
    progress: Callable[[str, bool], None] | None = None,
) -> list[ScenarioResult]:
    results = []
    for i, scenario in enumerate(scenarios, 1):

        def tell(news: str, done: bool = False, start: str = f"[{i}/{len(scenarios)}] {scenario.label}") -> None:
            if progress:
                progress(f"{start}: {news}", done)

        if isinstance(scenario, Broken):
            result, recalled = _failed(scenario, str(scenario.error)), None
        else:
            key = _fingerprint(scenario, settings, len(scenarios))
            recalled = journal.recall(key) if journal else None
            result = recalled or _guarded(scenario, settings, len(scenarios), workers, tell)
            if journal and not recalled and result.error is None:
                journal.keep(key, result)
        tell(f"{result.verdict} (resumed)" if recalled else result.verdict, True)
        results.append(result)
    return results


def _guarded(
    scenario: Scenario, settings: Settings, scenarios: int, workers: Workers, tell: Callable[[str], None]
) -> ScenarioResult:
    check = check_with_figures if any(claim.is_simulated for claim in scenario.claims) else check_scenario
    try:
        return check(scenario, settings, scenarios, workers, tell)
    except Exception as error:  # whatever went wrong here, the other scenarios are still owed their verdicts
        cause = str(error) if isinstance(error, QueueCheckError) else f"unexpected {error!r}; please report it"
        return _failed(scenario, f"{scenario.label}: {cause}")


def _failed(scenario: Scenario | Broken, error: str) -> ScenarioResult:
    return ScenarioResult(scenario.name, dict(scenario.parameters), error=error, file=scenario.file)


def _fingerprint(scenario: Scenario, settings: Settings, scenarios: int) -> str:
    """Everything that a scenario's result depends on."""
    claims = [asdict(claim) for claim in scenario.claims]
    content = [version(), scenario.label, scenario.file, scenario.queue.to_dict(), claims, asdict(settings), scenarios]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:32]
