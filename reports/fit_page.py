"""The report of a fit: one page that needs no other file."""

from contextlib import suppress
from typing import NamedTuple

from queuecheck.fitting.arrivals.waits import LOADS
from queuecheck.fitting.stations.whole import Fit
from queuecheck.model.errors import QueueCheckError, quietly
from queuecheck.reports import fit_figures, fit_scenario, wording
from queuecheck.reports.markup import environment
from queuecheck.reports.meanings import meaning
from queuecheck.reports.page import pictures
from queuecheck.reports.station_figure import station_diagram
from queuecheck.validation.explaining.models import description_of
from queuecheck.validation.explaining.stored import Description


class _WaitsAtLoad(NamedTuple):
    load: float
    data: float
    model: float


def fit_page(fit: Fit, source: str) -> str:
    arrivals, unit = fit.arrivals, fit.arrivals.stream.gaps.mean()
    waits = zip(LOADS, unit * arrivals.trace_waits.mean, unit * arrivals.model_waits.mean, strict=True)
    template = environment().get_template("fit.html")
    return template.render(
        fit=fit,
        source=source,
        meaning=meaning,
        words=wording,
        station_diagram=station_diagram,
        description=_description(fit),
        warnings=fit.warnings,
        summary=fit_scenario.summary(fit),
        pictures=pictures(fit_figures.drawings(fit)),
        waits=[_WaitsAtLoad(*row) for row in waits],
        batches=max(map(len, arrivals.stream.kinds)) > 1,
        text=fit_scenario.scenario_text(fit, source),
    )


def _description(fit: Fit) -> Description | None:
    """None if the data hold arrivals alone, or if the fitted queue is unstable."""
    with suppress(QueueCheckError), quietly():
        return description_of(fit.queue()) if fit.rules else None
    return None
