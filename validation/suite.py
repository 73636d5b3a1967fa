"""Validate many scenarios under one false-alarm budget. An error in one does not cost the others."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from functools import partial
from importlib import metadata
from typing import Protocol

from queuecheck.model.errors import QueueCheckError
from queuecheck.model.scenario import Scenario
from queuecheck.model.scenario_files import Broken
from queuecheck.simulation.workers import Workers
from queuecheck.validation.checking import check_scenario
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
    on_look: Callable[[Scenario, int], None] = lambda scenario, customers: None,
) -> Iterator[ScenarioResult]:
    for scenario in scenarios:
        if isinstance(scenario, Broken):
            yield ScenarioResult(scenario.name, scenario.parameters, error=str(scenario.error), file=scenario.file)
            continue
        key = _fingerprint(scenario, settings, len(scenarios))
        result = journal.recall(key) if journal else None
        if result is None:
            try:
                result = check_scenario(scenario, settings, len(scenarios), workers, partial(on_look, scenario))
            except Exception as error:  # whatever went wrong here, the other scenarios are still owed their verdicts
                cause = str(error) if isinstance(error, QueueCheckError) else f"unexpected {error!r}; please report it"
                result = ScenarioResult(scenario.name, dict(scenario.parameters), error=f"{scenario.label}: {cause}", file=scenario.file)
            if journal and result.error is None:
                journal.keep(key, result)
        yield result


def _fingerprint(scenario: Scenario, settings: Settings, scenarios: int) -> str:
    """Everything that a scenario's result depends on."""
    claims = [asdict(claim) for claim in scenario.claims]
    content = [version(), scenario.label, scenario.file, scenario.queue.to_dict(), claims, asdict(settings), scenarios]
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:32]
