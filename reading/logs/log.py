"""One station's log once it is read, and the part of each run that is an unbiased sample.

A log is often trimmed by departure time, which selects customers by their sojourn. If it keeps
those who left after a warm-up, it lacks the short sojourns among the first arrivals. If it keeps
those who had left by the end, it lacks the long sojourns among the last. So inputs are tested only
on the customers who arrived in a span of time that neither kind of trimming can have affected.
See "Inputs" and "Days" in docs/methods/logs.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from queuecheck.model.visits import Visits
from queuecheck.reading.logs.day_cuts import DayCuts, find_day_cuts

# A run whose first arrival is within this fraction of its length from time 0 lacks no warm-up. A
# chosen value.
_MAX_UNTRIMMED_START = 0.02
# If a sojourn lasts this fraction of a run, longer ones may not have fitted in. A chosen value.
_LONG_SOJOURN_FRACTION = 0.25


@dataclass(frozen=True)
class Log:
    """The runs of one station's log, and how far they can be trusted.

    Times are in the scenario's unit.
    """

    runs: list[Visits]  # each in order of arrival, with the columns ``line`` and ``unfinished``
    row_count: int  # the number of customers in the log
    censored_count: int  # the number of those who were still present at the end of their run
    type_names: tuple[str, ...]  # the log's name for each type; empty if it has none
    resolution: float  # the unit to which the times were rounded; 0 if they are exact
    time_tolerance: float  # how far apart rounding may put two times that were the same instant
    # Service times were rounded as durations, which may bias their mean by half the resolution.
    has_rounded_durations: bool
    # Some customer is listed as lost. A log in which all are served may have been filtered.
    has_recorded_losses: bool
    # The log does not say when customers abandoned, or cannot tell that from a very short service.
    has_ambiguous_losses: bool
    notes: tuple[str, ...]  # for the user, on how the log was read
    # If set, each run is a day that starts empty at time 0, and has arrivals until this time.
    horizon: float | None = None
    # A service time that about one customer in the log should exceed, according to the scenario.
    # Runs that were stopped with customers present may not show any so long.
    extreme_service_time: float = 0.0
    has_no_complete_day: bool = False  # the log's one or two days lack their start or their end
    begins_late: bool = False  # the first day lacks earlier customers, who may still hold servers
    lacks_start: bool = False  # every day lacks its first customers, as if after a warm-up
    may_lack_start: bool = False  # the days begin late enough for that to be possible
    lacks_end: bool = False  # every day lacks its last arrivals, as if before a cool-down
    # The log is read as if it lacked rows at its ends, even where it shows no sign of that.
    is_trimmed: bool = False
    network_cuts: DayCuts | None = None  # for a part of a network's days: those of the whole
    # How long a customer who has no row may have stayed at other stations; see
    # ``omitted_journeys``.
    time_elsewhere: float = 0.0
    has_only_arrivals: bool = False  # everybody is then served at once, and in no time
    unread_times: tuple[str, ...] = ()  # beside arrivals alone: headings that may hold other times
    skipped_count: int = 0  # the bad rows that were left out
    may_list_no_losses: bool = False  # all of its ambiguous losses may be very short services
    is_resolution_stated: bool = False  # by the user

    @cached_property
    def longest_sojourn(self) -> float:
        """The longest sojourn of any customer who left."""
        sojourns_by_run = ((run.departure - run.arrival)[~run.unfinished] for run in self.runs)
        return max(float(sojourns.max(initial=0)) for sojourns in sojourns_by_run)

    @cached_property
    def day_cuts(self) -> DayCuts:
        """How the days seem to have been cut."""
        assert self.horizon
        return self.network_cuts or find_day_cuts(
            self.runs,
            self.horizon,
            last_arrival=max(run.arrival[-1] for run in self.runs),
            long_stay=self.longest_sojourn + self.extreme_service_time,
            longest_stay=self.longest_sojourn,
            time_tolerance=self.time_tolerance,
            has_unfinished=self.censored_count > 0,
        )

    @property
    def is_drained(self) -> bool:
        """Whether the runs are days that seem to have gone on until every customer had left."""
        return self.horizon is not None and (self.has_only_arrivals or self.day_cuts.is_drained)

    @cached_property
    def _day_span(self) -> tuple[float, float]:
        """The unbiased span of a day, unless the file begins or ends within it."""
        assert self.horizon
        cuts = self.day_cuts
        start = 0.0
        if self.lacks_start:
            start = cuts.latest_first_departure + self.time_elsewhere
        elif self.is_trimmed:
            start = cuts.earliest_departure
        end = self.horizon if self.is_drained else cuts.unbiased_until
        if self.is_trimmed or self.lacks_end:
            end = min(end, cuts.trimmed_until)
        if self.is_trimmed and self.time_elsewhere:
            end = min(end, max(run.arrival[-1] for run in self.runs) - self.time_elsewhere)
        return start, end

    def unbiased_span(self, run: Visits) -> tuple[float, float]:
        """The times (start, end) between which the run's arrivals are an unbiased sample.

        Without a horizon, the span is from the first departure until the longest sojourn before the
        last arrival. Days share one span. The file may begin within the first and end within the
        last, so these are shortened if ``is_trimmed``. The span may be empty.
        """
        tolerance = self.time_tolerance
        if self.horizon is None:
            elsewhere = self.time_elsewhere if self.is_trimmed else 0.0
            start = run.departure.min() + tolerance
            if not 0 <= run.arrival[0] <= _MAX_UNTRIMMED_START * np.ptp(run.arrival):
                start += elsewhere  # those who entered the model during a warm-up may be missing
            long_stay = max(self.longest_sojourn, elsewhere)
            if self.longest_sojourn > _LONG_SOJOURN_FRACTION * np.ptp(run.arrival):
                long_stay = max(long_stay, self.extreme_service_time)
            end = run.arrival[-1] - long_stay - tolerance
            return start, end

        start, end = self._day_span
        if self._may_lack_first_rows(run):
            start = max(start, run.departure.min() + tolerance)
        if self._may_lack_last_rows(run):
            # A file that ends early may not show how long a sojourn can be.
            longest_wait = float((run.start - run.arrival).max())
            long_sojourn = max(self.longest_sojourn, longest_wait + self.extreme_service_time)
            last_safe_arrival = run.departure.max() - long_sojourn
            end = min(end, run.arrival[-1] - tolerance, last_safe_arrival - tolerance)
        return start, end

    def unbiased_rows(self, run: Visits) -> slice:
        """The run's rows whose arrivals are within ``unbiased_span``.

        A day keeps its first rows if that begins at 0, and its last if it is drained and complete.
        """
        start, end = self.unbiased_span(run)
        first_row = 0
        if self.horizon is None or start > 0:
            first_row = int(np.searchsorted(run.arrival, start, side="right"))
        has_complete_end = self.is_drained and end == self.horizon
        stop_row = len(run.arrival) if has_complete_end else int(np.searchsorted(run.arrival, end))
        return slice(first_row, max(first_row, stop_row))

    def unbiased_visits(self) -> list[Visits]:
        """The ``unbiased_rows`` of each run that has any."""
        parts = (run.select(self.unbiased_rows(run)) for run in self.runs)
        return [part for part in parts if len(part.arrival)]

    def _may_lack_first_rows(self, run: Visits) -> bool:
        return self.is_trimmed and run is self.runs[0]

    def _may_lack_last_rows(self, run: Visits) -> bool:
        return self.is_trimmed and run is self.runs[-1]
