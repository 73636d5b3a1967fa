"""report.html: one page that needs no other file."""

import base64
import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from queuecheck.reports import comparing, overview, wording
from queuecheck.reports.charts.along import lag_charts, sweep_charts
from queuecheck.reports.charts.chart import Chart
from queuecheck.reports.charts.distributions import distribution_chart
from queuecheck.reports.charts.svg import svg
from queuecheck.reports.markup import environment
from queuecheck.reports.model_figures import model_drawings
from queuecheck.validation.explaining.sweeps import MOST_SWEEPS, sweeps_of
from queuecheck.validation.results import Report, ScenarioResult, counts

if TYPE_CHECKING:
    from queuecheck.reports.figures import Drawing

# The overview lists every scenario. The rest of the page is for the gravest, so that its size has a bound.
_MOST_SCENARIOS = 100
_MOST_WITH_DRAWINGS = 20  # matplotlib's figures, which take far longer than charts
_MOST_LISTED = 500  # changes, loose passes and refuted claims


class Picture(NamedTuple):
    title: str
    uri: str


def page(report: Report) -> str:
    rows, sweeps = overview.rows(report.scenarios), sweeps_of(report.scenarios)
    detailed = {row.place: row.scenario for row in rows[:_MOST_SCENARIOS]}
    drawn = itertools.islice(
        ((place, found) for place, scenario in detailed.items() if (found := model_drawings(scenario))),
        _MOST_WITH_DRAWINGS,
    )
    model_pictures = {place: pictures(drawings) for place, drawings in drawn}
    problems: dict[int, list[wording.Problem]] = {place: [] for place in detailed}
    for problem in comparing.condensed(wording.problems(report)):
        problems.get(problem.place, []).append(problem)
    template = environment().get_template("report.html")
    return template.render(
        report=report,
        counts=counts(report),
        words=wording,
        comparing=comparing,
        overview=overview,
        rows=rows,
        detailed=detailed,
        problems={place: found for place, found in problems.items() if found},
        refuted=wording.refuted(report),
        loose=wording.loose_passes(report),
        most_listed=_MOST_LISTED,
        timelines={place: _timeline(scenario) for place, scenario in detailed.items()},
        pictures={
            place: model_pictures.get(place, []) + _charted(_charts(scenario)) for place, scenario in detailed.items()
        },
        sweeps=[(sweep, _charted(sweep_charts(sweep))) for sweep in sweeps[:MOST_SWEEPS]],
        sweeps_left_out=len(sweeps[MOST_SWEEPS:]),
    )


def _charts(scenario: ScenarioResult) -> list[Chart]:
    observed = comparing.observer(scenario)
    return [
        *(distribution_chart(curve, scenario.time, observed) for curve in scenario.curves),
        *lag_charts(scenario, observed),
    ]


def _timeline(scenario: ScenarioResult) -> list[Picture]:
    if not (scenario.rules and scenario.rules.timeline):
        return []
    from queuecheck.reports.timeline import timeline_drawing

    return pictures([timeline_drawing(scenario.rules)])


def pictures(drawings: Iterable["Drawing"]) -> list[Picture]:
    from queuecheck.reports.figures import rendered

    return [_picture(drawing.title, rendered([drawing])) for drawing in drawings]


def _charted(charts: Iterable[Chart]) -> list[Picture]:
    return [_picture(chart.title, svg(chart).encode()) for chart in charts]


def _picture(title: str, content: bytes) -> Picture:
    """Each SVG goes in an image, where its identifiers cannot clash with another's and no script can run."""
    return Picture(title, "data:image/svg+xml;base64," + base64.b64encode(content).decode())
