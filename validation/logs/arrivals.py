"""Tests of stationary arrivals: the rate of each type, and the distribution of interarrival times.

A renewal stream has independent interarrival times, and gets the finite-sample tests of
``hypothesis_tests``. Any other stream gets the batch-means tests of ``process_tests``. In the names
of checks, ``gap`` is the interarrival time. See "Inputs" in docs/methods/logs.md.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from queuecheck.model.distributions import Distribution, Exponential, Geometric
from queuecheck.model.processes import MMAPRepresentation, Process, Renewal, Superposition
from queuecheck.model.representations import component_streams, get_type_rates
from queuecheck.model.system import Station
from queuecheck.model.values import Array
from queuecheck.model.visits import Visits
from queuecheck.validation.logs import distribution_tests, process_tests
from queuecheck.validation.logs.dependence_tests import (
    Predictor,
    duration_dependence_test,
    number_present_before_gaps,
)
from queuecheck.validation.logs.hypothesis_tests import (
    DurationSample,
    InputTest,
    InputTestResult,
    check_mean,
)
from queuecheck.validation.statistics.intervals import Estimate

# In mean interarrival times. With a larger time tolerance, rounding merges too many separate
# arrivals into batches for the times between true batches to be tested. A chosen value.
_MAX_TOLERANCE_FOR_BATCHES = 1e-4
_MIN_DIVISOR = 1e-300


class ArrivalTests:
    """Iterates over the tests of a station's arrival process.

    ``runs`` has the arrivals in the unbiased span of each run. ``time_scale`` is the mean number of
    arrivals, of all types, between occurrences of the rarest event among the inputs.
    ``skipped_count`` is the number of bad rows that were left out.
    """

    def __init__(
        self,
        station: Station,
        runs: Sequence[Visits],
        time_tolerance: float,
        time_scale: float,
        skipped_count: int,
    ) -> None:
        self._station = station
        self._runs = runs
        self._time_tolerance = time_tolerance
        self._time_scale = time_scale
        self._skipped_count = skipped_count

    def __iter__(self) -> Iterator[InputTest]:
        process = self._station.arrivals
        # If each stream has types of its own, the log tells the streams apart.
        if isinstance(process, Superposition) and _has_separate_types(process):
            for first_type, stream in component_streams(process):
                yield from self._stream_tests(stream, range(first_type, first_type + stream.types))
        else:
            yield from self._stream_tests(process, range(process.types))

    def _stream_tests(self, process: Process, types: range) -> Iterator[InputTest]:
        """The tests of one stream, which brings all the customers of these types."""
        if isinstance(process, Renewal):
            yield from self._renewal_tests(process.gap, types[0])
            return
        mmap = process_tests.matrix_form(process, self._station.time)
        if mmap is not None and len(mmap.D0) == 1 and not _has_batches(mmap):
            # With one phase and single arrivals, each type is a Poisson or Bernoulli process.
            slotted = self._station.time == "discrete"
            for k, rate in zip(types, get_type_rates(process), strict=True):
                yield from self._renewal_tests(Geometric(rate) if slotted else Exponential(rate), k)
            if len(types) == 1:
                return
        else:
            yield from self._correlated_rate_tests(process, types)
        if mmap is not None:
            yield from self._correlated_interarrival_tests(process, mmap, types)

    def _check_name(self, name: str, k: int) -> str:
        return f"{name}[{k + 1}]" if self._station.types > 1 else name

    def _interarrival_times(self, types: range) -> tuple[Array, Array]:
        """The times between arrivals of these types within each run, and the type ending each."""
        times = [np.zeros(0)]
        ending_types = [np.zeros(0, dtype=np.int32)]
        has_all_types = len(types) == self._station.types
        for run in self._runs:
            rows = slice(None) if has_all_types else np.isin(run.type, types)
            times.append(np.diff(run.arrival[rows]))
            ending_types.append(run.type[rows][1:])
        return np.concatenate(times), np.concatenate(ending_types)

    def _renewal_tests(self, distribution: Distribution, k: int) -> Iterator[InputTest]:
        """The rate and the distribution for type k, whose interarrival times are independent."""
        times, _ = self._interarrival_times(range(k, k + 1))
        # The end of each run cuts off one interarrival time, which tends to be a long one.
        # A row that was left out joins two.
        edge_count = len(self._runs) + 2 * self._skipped_count
        sample = DurationSample(times, self._time_tolerance, edge_count=edge_count)
        rate_name = self._check_name("arrival_rate", k)
        yield partial(self._check_renewal_rate, rate_name, distribution, sample)
        name = self._check_name("gap", k)
        yield distribution_tests.distribution_test(name, distribution, sample)
        present = [np.zeros(0)]
        for run in self._runs:
            own = run if self._station.types == 1 else run.select(run.type == k)
            present.append(number_present_before_gaps(own.arrival, own.departure))
        predictors = {"the number present": Predictor(np.concatenate(present))}
        yield from duration_dependence_test(name, distribution, sample, predictors, "gap")

    def _check_renewal_rate(
        self, name: str, distribution: Distribution, sample: DurationSample, alpha: float
    ) -> InputTestResult:
        """Test the mean interarrival time with ``check_mean``, and report its reciprocal."""
        # In the sum of a run's interarrival times, all roundings but the first and last cancel.
        error_of_mean = self._time_tolerance * len(self._runs) / max(len(sample.values), 1)
        sample = sample._replace(rounding_error=error_of_mean, rounding_bias=error_of_mean)
        result = check_mean(name, distribution, sample, alpha)
        mean = result.observed
        rate = Estimate(
            _reciprocal(mean.estimate), _reciprocal(mean.high), _reciprocal(mean.low), mean.note
        )
        return result._replace(expected=1 / distribution.mean, observed=rate)

    def _serial_dependence(self, process: Process) -> process_tests.SerialDependence:
        """For one stream, counted in its own arrivals."""
        return process_tests.SerialDependence(
            process_tests.process_autocorrelation_time(process, self._station.time),
            time_scale=self._time_scale * process.rate / self._station.arrivals.rate,
            run_count=len(self._runs),
        )

    def _correlated_rate_tests(self, process: Process, types: range) -> Iterator[InputTest]:
        """For each type, ``check_batch_ratio`` on its arrivals over the elapsed time."""
        times, ending_types = self._interarrival_times(types)
        tolerance = self._time_tolerance
        elapsed_time = max(times.sum(), tolerance, _MIN_DIVISOR)
        for k, rate in zip(types, get_type_rates(process), strict=True):
            # The elapsed time is off by at most one time tolerance for each run.
            rounding_error = rate * tolerance * len(self._runs) / elapsed_time
            yield partial(
                process_tests.check_batch_ratio,
                self._check_name("arrival_rate", k),
                float(rate),
                (ending_types == k).astype(float),
                times,
                rounding_error,
                self._serial_dependence(process),
                True,
            )

    def _correlated_interarrival_tests(
        self, process: Process, mmap: MMAPRepresentation, types: range
    ) -> Iterator[InputTest]:
        """``joint_survival_tests`` on the times between the stream's arrivals or batches."""
        times, _ = self._interarrival_times(types)
        if _has_batches(mmap):
            if self._time_tolerance * process.rate > _MAX_TOLERANCE_FOR_BATCHES:
                return
            times = times[times > 0]
        name = "gap" if len(types) == self._station.types else f"gap{[k + 1 for k in types]}"
        sample = DurationSample(times, self._time_tolerance)
        yield from process_tests.joint_survival_tests(
            name, mmap, self._station.time, sample, self._serial_dependence(process)
        )


def _has_separate_types(process: Superposition) -> bool:
    return process.types == sum(stream.types for stream in process.streams)


def _has_batches(mmap: MMAPRepresentation) -> bool:
    """Whether several customers can arrive at one instant."""
    return max(map(len, mmap.batches)) > 1


def _reciprocal(mean: float) -> float:
    return math.inf if mean <= 0 else 1 / mean
