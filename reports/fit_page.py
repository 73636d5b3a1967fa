"""The report of a fit: one HTML page that needs no other file, from templates/fit.html.

See "Read the report" in docs/guides/fitting.md.
"""

from contextlib import suppress
from typing import NamedTuple

from queuecheck.fitting.arrivals.waits import LOADS
from queuecheck.fitting.stations.station_fit import StationFit
from queuecheck.model.errors import QueueCheckError, suppress_warnings
from queuecheck.reports import fit_figures, fit_scenario, wording
from queuecheck.reports.markup import template_environment
from queuecheck.reports.metric_descriptions import describe_metric
from queuecheck.reports.page import embed_drawings
from queuecheck.reports.station_figure import station_diagram
from queuecheck.validation.explaining.models import describe_model
from queuecheck.validation.explaining.schema import ModelDescription


class _WaitsAtLoad(NamedTuple):
    """The mean wait at one exponential server, in the log's unit of time."""

    load: float
    data: float  # with the real interarrival times, in their order
    model: float  # with the fitted arrivals


def render_fit_page(fit: StationFit, source: str) -> str:
    """The page's HTML. ``source`` is the name of the log that was fitted."""
    template = template_environment().get_template("fit.html")
    return template.render(
        fit=fit,
        source=source,
        describe_metric=describe_metric,
        wording=wording,
        station_diagram=station_diagram,
        description=_describe_fitted_model(fit),
        warnings=fit.warnings,
        fitted_count=fit_scenario.describe_fitted_count(fit),
        omitted_rows=fit_scenario.describe_omitted_rows(fit),
        summary=fit_scenario.summary_rows(fit),
        images=embed_drawings(fit_figures.fit_drawings(fit)),
        waits=_waits_by_load(fit),
        has_batches=fit_scenario.has_batches(fit),
        scenario_text=fit_scenario.scenario_text(fit, source),
    )


def _waits_by_load(fit: StationFit) -> list[_WaitsAtLoad]:
    arrivals = fit.arrivals
    mean_interarrival = arrivals.sequence.interarrivals.mean()  # the unit of the stored waits
    data_waits = mean_interarrival * arrivals.trace_waits.mean
    model_waits = mean_interarrival * arrivals.model_waits.mean
    return [_WaitsAtLoad(*row) for row in zip(LOADS, data_waits, model_waits, strict=True)]


def _describe_fitted_model(fit: StationFit) -> ModelDescription | None:
    """The model in words. None if the data hold arrivals alone, or the fitted queue is unstable."""
    if not fit.rules:
        return None
    with suppress(QueueCheckError), suppress_warnings():
        return describe_model(fit.queue())
    return None
