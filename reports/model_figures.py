"""The figures that only some kinds of model have. They stand before a scenario's distributions."""

from typing import TYPE_CHECKING

from queuecheck.validation.results import ScenarioResult

if TYPE_CHECKING:
    from queuecheck.reports.figures import Drawing


def model_drawings(scenario: ScenarioResult) -> list["Drawing"]:
    """Each kind imports its module only once it applies: a page without these figures need not load matplotlib."""
    found: list[Drawing] = []
    if scenario.periods:
        from queuecheck.reports.day_figures import day_drawings

        found += day_drawings(scenario)
    if scenario.description and (scenario.description.routes or len(scenario.description.stations) > 1):
        from queuecheck.reports.network_figure import network_drawing

        found.append(network_drawing(scenario))
    return found
