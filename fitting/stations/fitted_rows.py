"""Choose the rows of a log to which the inputs are fitted, and say why others were left out.

A log that was cut at a fixed time lacks the short sojourns at its start and the long ones at its
end, so the rows there are a biased sample. See ``Log.unbiased_span``. The replay, which finds the
servers and the discipline, uses every row.
"""

from dataclasses import dataclass

from queuecheck.reading.logs.log import Log

# The biased ends of the runs are dropped only if that leaves this fraction and number of the rows.
_MIN_UNBIASED_FRACTION = 0.5
_MIN_UNBIASED_ROWS = 100


@dataclass(frozen=True)
class FittedRows:
    """The rows that are fitted, and with which the fitted queue is compared."""

    by_run: list[slice]
    count: int
    log_count: int  # the customers in the whole log
    omissions: list[str]  # for the user: which customers were left out, and why
    # The times of day between which the fitted customers arrived, if that is not the whole day.
    window: tuple[float, float] | None = None
    # The days were stopped with customers waiting, and too few rows are safe to leave the rest out.
    has_biased_ends: bool = False

    @property
    def is_whole_log(self) -> bool:
        return self.count == self.log_count


def choose_rows(log: Log) -> FittedRows:
    """The unbiased part of each run, or all rows if too little would be left."""
    by_run = [log.unbiased_rows(run) for run in log.runs]
    count = sum(rows.stop - rows.start for rows in by_run)
    count_in_runs = sum(len(run.arrival) for run in log.runs)
    omissions = []
    if count_in_runs < log.row_count:
        omissions.append(f"{log.row_count - count_in_runs:,} on days when nobody left")

    if count < max(_MIN_UNBIASED_FRACTION * log.row_count, _MIN_UNBIASED_ROWS):
        return FittedRows(
            by_run=[slice(None)] * len(log.runs),
            count=count_in_runs,
            log_count=log.row_count,
            omissions=omissions,
            has_biased_ends=_are_days_stopped(log),
        )

    early_count = sum(rows.start for rows in by_run)
    late_count = count_in_runs - count - early_count
    window = None
    if log.horizon and count < count_in_runs:
        window = log.unbiased_span(log.runs[len(log.runs) // 2])  # the first and last may differ
        early = f"before the time {window[0]:.4g} of their day"
        late = f"after the time {window[1]:.4g} of their day"
    else:
        of_run = " of their run" if len(log.runs) > 1 else ""
        early = f"before the first departure{of_run}"
        late = f"within the longest sojourn ({log.longest_sojourn:.4g}) of the last arrival{of_run}"
    if early_count:
        omissions.append(
            f"{early_count:,} who arrived {early}, since a log that omits a warm-up may lack the "
            "short sojourns there"
        )
    if late_count:
        omissions.append(
            f"{late_count:,} who arrived {late}, since a log that was stopped may lack the long "
            "sojourns there"
        )
    return FittedRows(by_run, count, log.row_count, omissions, window)


def _are_days_stopped(log: Log) -> bool:
    """Whether the runs are days in which some customers wait, but none starts after the horizon."""
    if not log.horizon or log.is_drained:
        return False
    tolerance = log.time_tolerance
    anybody_waited = any((run.start > run.arrival + tolerance).any() for run in log.runs)
    last_start = max(run.start.max() for run in log.runs)
    return bool(anybody_waited and last_start <= log.horizon + tolerance)
