"""The record of a log's estimated results, and the rule for which metrics a log can measure.

``batch_means`` fills the record for a steady state, and ``day_estimates`` for days.
"""

from typing import NamedTuple

from queuecheck.model.metrics import END_TO_END_QUANTITIES, Metric
from queuecheck.validation.logs.parsed_log import ParsedLog
from queuecheck.validation.statistics.sample import OutputSample

_AFFECTED_BY_PREEMPTION = ("wait", "wait_all", "wait_lost", "utilization")


class LogEstimates(NamedTuple):
    """A log's output samples, and what the report says of their size.

    The samples are keyed by the station's name in a metric. None is the only station, or the whole
    network. A scope with no customers in its unbiased span has no sample.
    """

    samples: dict[str | None, OutputSample]  # their intervals allow for the log's rounding
    plot_samples: dict[str | None, OutputSample]  # for the report's figures
    failed_diagnostic: str | None  # why the intervals decide nothing
    rows_needed: int | None  # the length of a log that would pass that diagnostic, if known
    customers: int  # that were measured; in a network, the visits
    batches: int  # or days
    warm_up: int  # the customers deleted from the start of each run, added up over the stations


def can_measure(parsed_log: ParsedLog, metric: Metric) -> bool:
    """Whether a log of this kind holds the information that the metric needs."""
    system = parsed_log.system
    quantity = metric.quantity
    is_network = not system.is_single_station
    if is_network and metric.station is None:
        hides_losses = any(
            not station_log.has_all_losses or station_log.log.has_ambiguous_losses
            for station_log in parsed_log.stations.values()
        )
        return not (hides_losses and quantity in END_TO_END_QUANTITIES)

    station_index = system.names.index(metric.station) if metric.station else 0
    station_log = parsed_log.stations.get(station_index)
    if station_log is None:
        return True  # it could, if the station had any rows
    if quantity in station_log.omissions.hidden_quantities:
        return False
    if quantity == "load" and (system.day or is_network):
        return False
    # Many customers start at once when a shift begins, and at that instant the slightest rounding
    # decides whether they count as waiting.
    is_at_instant = metric.window and metric.window.is_instant
    if station_log.station.staffing and quantity in ("in_queue", "queue_empty") and is_at_instant:
        return False
    # A log does not say when a customer was preempted. Only a long run's totals can do without.
    is_preemptive_day = system.day and station_log.station.is_preemptive
    return not (is_preemptive_day and quantity in _AFFECTED_BY_PREEMPTION)
