"""Days with a constant rate, replications of a steady state, and the rows that a fit used."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import queuecheck as qc
from queuecheck.fitting.logs import fit_trace
from queuecheck.fitting.stations.station_fit import StationFit
from queuecheck.model.values import Array
from queuecheck.reports.fit_page import render_fit_page
from queuecheck.reports.fit_scenario import scenario_text, terminal_lines

TIMES = ["arrival", "service_start", "departure"]
Arrivals = Callable[[np.random.Generator], Array]  # draws the arrival times of one run


def poisson(rate: float, horizon: float = 480, rate_cv: float = 0) -> Arrivals:
    def draw(generator: np.random.Generator) -> Array:
        rate_of_day = rate * (1 + rate_cv * generator.choice([-1, 1]))
        return np.sort(generator.uniform(0, horizon, generator.poisson(rate_of_day * horizon)))

    return draw


def gamma_gaps(shape: float) -> Arrivals:
    """A stationary renewal process with the rate 0.16, until the time 480."""

    def draw(generator: np.random.Generator) -> Array:
        times = np.cumsum(generator.gamma(shape, 1 / (0.16 * shape), 600)) - 500
        return times[(times > 0) & (times < 480)]

    return draw


def pairs(generator: np.random.Generator) -> Array:
    return np.repeat(poisson(0.08)(generator), 2)


def runs_of(arrivals: Arrivals, run_count: int, seed: int = 0) -> pd.DataFrame:
    """Runs at two FCFS servers with a mean service of 10, each from empty until all have left."""
    generator = np.random.default_rng(seed)
    rows = []
    for run in range(run_count):
        free_at = np.zeros(2)
        for arrival in arrivals(generator):
            server = free_at.argmin()
            start = max(arrival, free_at[server])
            free_at[server] = start + generator.exponential(10)
            rows.append((run, arrival, start, free_at[server]))
    return pd.DataFrame(rows, columns=["run", *TIMES])


def with_dates(log: pd.DataFrame) -> pd.DataFrame:
    """The runs as consecutive days that open at 09:00."""
    opening = pd.Timestamp("2026-01-05 09:00") + pd.to_timedelta(log.run, "D")
    return pd.DataFrame({name: opening + pd.to_timedelta(log[name], "min") for name in TIMES})


def fitted(log: pd.DataFrame, **options: object) -> StationFit:
    return fit_trace(qc.Trace(log, **options), lambda step: None)


def fitted_days(log: pd.DataFrame, clock: str) -> StationFit:
    if clock == "runs":
        return fitted(log)
    dated = with_dates(log)
    return fitted(dated.assign(run=log.run) if clock == "dated runs" else dated, time_unit="min")


@pytest.mark.parametrize("clock", ["runs", "dates", "dated runs"])
@pytest.mark.parametrize("rate", [0.06, 0.18, 0.26], ids=["light", "busy", "overloaded"])
def test_days_with_a_constant_rate_get_a_horizon_and_one_rate(rate: float, clock: str) -> None:
    fit = fitted_days(runs_of(poisson(rate), 60), clock)
    queue = fit.queue()
    assert (queue.horizon, queue.servers, fit.warnings) == (480, 2, [])
    assert queue.arrivals.to_dict()["rate"] == pytest.approx(rate, rel=0.06)
    Path("days.toml").write_text(scenario_text(fit, "days.csv"))
    assert "every =" not in Path("days.toml").read_text()
    assert qc.load("days.toml")[0].queue == queue


@pytest.mark.parametrize("clock", ["runs", "dates"])
def test_days_with_rates_of_their_own_are_warned_of(clock: str) -> None:
    log = runs_of(poisson(0.18, rate_cv=0.2), 100)
    fit = fitted_days(log, clock)
    assert fit.horizon == 480
    assert fit.queue().arrivals.to_dict()["rate"] == pytest.approx(len(log) / 48_000, rel=1e-5)
    assert "the days differ more than Poisson arrivals allow" in " ".join(fit.warnings)


@pytest.mark.parametrize("clock", ["runs", "dates"])
@pytest.mark.parametrize(
    "arrivals",
    [gamma_gaps(4), gamma_gaps(0.4), pairs],
    ids=["regular", "bursty", "pairs"],
)
def test_days_that_are_not_poisson_get_a_horizon(arrivals: Arrivals, clock: str) -> None:
    log = runs_of(arrivals, 60)
    fit = fitted_days(log, clock)
    queue = fit.queue()
    assert queue.horizon == pytest.approx(480, rel=0.002)
    assert queue.arrivals.kind != "poisson"
    assert queue.arrivals.rate == pytest.approx(len(log) / (60 * 480), rel=0.02)
    assert fit.warnings == []


@pytest.mark.parametrize("clock", ["runs", "dates"])
def test_days_of_appointments_get_a_horizon(clock: str) -> None:
    fit = fitted_days(runs_of(lambda _: np.arange(0, 481, 6.0), 20), clock)
    assert (fit.horizon, fit.queue().arrivals.gap.mean) == (480, pytest.approx(6))


def test_days_of_arrivals_alone_get_a_horizon() -> None:
    fit = fitted(runs_of(poisson(0.18), 60)[["run", "arrival"]])
    assert (fit.horizon, fit.process().rate) == (480, pytest.approx(0.18, rel=0.04))


@pytest.mark.parametrize("rate", [0.18, 0.26], ids=["busy", "overloaded"])
@pytest.mark.parametrize("written_at", ["service_start", "departure"])
def test_days_that_were_stopped_keep_their_rate_and_say_so(written_at: str, rate: float) -> None:
    log = runs_of(poisson(rate), 150)
    fit = fitted(log[log[written_at] < 480])
    assert (fit.horizon, fit.queue().servers) == (480, 2)
    assert fit.process().rate == pytest.approx(rate, rel=0.03)
    assert "stopped" in " ".join(terminal_lines(fit))


def test_days_without_their_warm_up_begin_at_0() -> None:
    log = runs_of(poisson(0.18), 60)
    fit = fitted(log[log.arrival > 60])
    assert (fit.horizon, fit.queue().servers, fit.warnings) == (480, 2, [])
    assert fit.process().rate == pytest.approx(0.18, rel=0.04)
    assert "a warm-up seems to have been deleted" in " ".join(fit.caveats)


@pytest.mark.parametrize("cut_by", ["arrival", "departure"])
def test_long_replications_are_a_steady_state(cut_by: str) -> None:
    log = runs_of(poisson(0.14, horizon=20_000), 5)
    assert fitted(log[log[cut_by] < 20_000]).horizon is None


def test_replications_after_an_ample_warm_up_are_a_steady_state() -> None:
    log = runs_of(poisson(0.14, horizon=1500), 30)
    assert fitted(log[log.arrival > 500]).horizon is None


def test_runs_of_a_fixed_number_of_customers_are_a_steady_state() -> None:
    log = runs_of(lambda generator: np.cumsum(generator.exponential(7, 100)), 40)
    assert fitted(log).horizon is None


def test_a_trimmed_log_says_which_rows_were_fitted() -> None:
    log = runs_of(lambda generator: np.cumsum(generator.exponential(7, 401)), 1)[TIMES]
    early = int((log.arrival <= log.departure.min()).sum())
    longest_sojourn = (log.departure - log.arrival).max()
    late = int((log.arrival >= log.arrival.max() - longest_sojourn).sum())
    fit = fitted(log)
    terminal = "\n".join(terminal_lines(fit))
    scenario = " ".join(scenario_text(fit, "log.csv").replace("#", "").split())
    for text in (terminal, scenario, render_fit_page(fit, "log.csv")):
        assert f"{401 - early - late} of the 401 customers were fitted" in text
        assert f"{early} who arrived before the first departure" in text
        assert f"{late} who arrived within the longest sojourn" in text
    assert "in the fitted rows" in terminal
    assert "in the log" not in terminal


def test_a_log_that_is_fitted_whole_is_called_the_log() -> None:
    terminal = "\n".join(terminal_lines(fitted(runs_of(poisson(0.18), 30))))
    assert "in the log" in terminal
    assert "rows:" not in terminal


@pytest.mark.parametrize("columns", [TIMES, ["run", "arrival"]], ids=["full", "arrivals alone"])
def test_the_notes_on_reading_are_printed(columns: list[str]) -> None:
    log = runs_of(poisson(0.14, horizon=3000), 1)[columns].astype(object)
    log.loc[200, "arrival"] = "oops"
    notes = [line for line in terminal_lines(fitted(log, skip_bad_rows=True)) if "note: " in line]
    assert "oops" in " ".join(notes)
