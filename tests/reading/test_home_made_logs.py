"""Logs with the words and columns of people's own programs and spreadsheets."""

import numpy as np
import pandas as pd
import pytest

import queuecheck as qc
from queuecheck.model.queue import as_station, as_system
from queuecheck.reading.logs.customers import read_log
from queuecheck.validation.logs.parsed_log import parse_log
from tests.support import day_logs, logs

DAY = qc.Queue(
    time="continuous",
    horizon=480,
    servers=2,
    arrivals=qc.Poisson(0.4),
    service=qc.Exponential(0.25),
    patience=qc.Patience(qc.Exponential(0.1), "waiting"),
)
DAYS = day_logs.own_days(DAY, 700).round(0)
DAYS["ticket"] = DAYS.groupby("replication").cumcount()
SERVED = DAYS.outcome == "served"


def on_clock(column, pattern):
    opening = pd.Timestamp("2026-03-13 08:00") + pd.to_timedelta(DAYS.replication, "D")
    return (opening + pd.to_timedelta(DAYS[column], "min")).dt.strftime(pattern)


def clock_times(pattern):
    return pd.DataFrame({name: on_clock(name, pattern) for name in logs.TIMES})


def as_events(names, times=DAYS):
    """``names`` are those of the arrival, the start, the departure and the abandonment."""
    parts = [("arrival", DAYS.index), ("service_start", SERVED), ("departure", SERVED), ("departure", ~SERVED)]
    tables = [
        DAYS[["replication", "ticket"]].assign(time=times[column], event=name).loc[rows]
        for name, (column, rows) in zip(names, parts, strict=False)
    ]
    return pd.concat(tables).rename(columns={"ticket": "customer"}).sort_values(["replication", "time"], kind="stable")


DATES = on_clock("arrival", "%d/%m/%Y")
WAIT = (DAYS.service_start.fillna(DAYS.departure) - DAYS.arrival) * 60
TALK = (DAYS.departure - DAYS.service_start).fillna(0) * 60
LOGS = {
    "a date beside its time": clock_times("%H:%M")
    .rename(columns={"arrival": "Arrival Time"})
    .assign(**{"Arrival Date": DATES}),
    "each date once": clock_times("%H:%M").assign(**{"Visit date": DATES.mask(DATES.duplicated())}),
    "packed digits": clock_times("%H%M").assign(date=DATES),
    "a point for the colon": clock_times("%H.%M").assign(date=DATES),
    "twelve hours": clock_times("%I:%M").assign(date=DATES),
    "trials in order of time": DAYS.rename(columns={"replication": "trial"}).sort_values("arrival"),
    "a total duration, and a flag": DAYS[["replication", "arrival"]].assign(
        Wait=WAIT / 60, Duration=(WAIT + TALK) / 60, **{"Talk time": TALK / 60}, Abandoned=(~SERVED).astype(int)
    ),
    "tellers": DAYS.assign(resource=np.where(DAYS.ticket % 2, "Teller 1", "Teller 2")),
    "words that are no stations": as_events(["Car arrives", "Wash starts", "Wash ends", "driver gave up"]),
    "leaving the queue": as_events(["arrives at bank", "starts service", "leaves bank", "left queue"]),
    "numbered rows": as_events(["arrival", "start", "end", "renege"])
    .rename(columns={"customer": "patient_id"})
    .pipe(lambda log: log.assign(id=range(len(log)))),
    "tickets that recur, and no last event": as_events(["arrival", "start", "end"], clock_times("%Y-%m-%d %H:%M")).drop(
        columns="replication"
    ),
}


@pytest.mark.parametrize("name", LOGS)
def test_the_days_are_read_as_they_were(name):
    LOGS[name].to_csv("log.csv", index=False)
    parsed_log = parse_log(qc.Trace("log.csv", time_unit="min"), as_system(DAY))
    visits = parsed_log.all_visits
    is_served = (visits.outcome == 0) & (visits.departure > visits.start)
    has_service = SERVED & (DAYS.departure > DAYS.service_start)
    assert (parsed_log.row_count, parsed_log.run_count) == (len(DAYS), DAYS.replication.nunique())
    assert visits.wait[is_served].mean() == pytest.approx((DAYS.service_start - DAYS.arrival)[has_service].mean())
    assert np.sum(visits.service[is_served]) == pytest.approx(TALK.sum() / 60)


def test_arrivals_with_an_action_are_no_events():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"timestamp": np.cumsum(random.exponential(size=300)), "user": random.integers(20, size=300)})
    log = read_log(qc.Trace(table.assign(action=random.choice(["GET", "POST"], 300)), {"arrival": "timestamp"}))
    assert log.has_only_arrivals and log.row_count == 300


def test_a_rejection_needs_no_arrival_before_it():
    events = [(1.5, 1, "arrival"), (1.5, 1, "start"), (2.25, 2, "rejected"), (3.5, 1, "end")]
    (visits,) = read_log(qc.Trace(pd.DataFrame(events, columns=["time", "customer", "event"]))).runs
    assert list(visits.arrival) == [1.5, 2.25] and list(visits.outcome) == [0, 3]


def test_the_runs_of_several_scenarios_are_not_merged():
    table = pd.concat([DAYS.assign(scenario="base"), DAYS.assign(scenario="more staff")])
    with pytest.raises(qc.InvalidInputError, match="--where scenario=base"):
        read_log(qc.Trace(table), as_station(DAY))


def test_a_station_whose_columns_are_not_recognised_is_not_dropped():
    stations = {
        "triage": qc.Station(arrivals=qc.Poisson(0.1), service=qc.Exponential(1), next={"exam": 0.5}),
        "exam": qc.Station(service=qc.Exponential(1)),
    }
    row = {"arrival": 1.5, "triage_start": 1.5, "triage_end": 2.5, "With doctor": 2.5, "Home": 4.25}
    table = pd.DataFrame([row, {name: time + 7.1 for name, time in row.items()}])
    with pytest.raises(qc.InvalidInputError, match=r"no columns for 'exam', and \['With doctor', 'Home'\]"):
        qc.validate(qc.Network(time="continuous", stations=stations), trace=table)


def tandem_visits(second="b", time_unit=None, **columns):
    stations = {
        "a": qc.Station(arrivals=qc.Poisson(0.1), service=qc.Exponential(1), next={second: 0.5}),
        second: qc.Station(service=qc.Exponential(1), next={"a": 0.1}),
    }
    system = as_system(qc.Network(time="continuous", stations=stations))
    visits = parse_log(qc.Trace(pd.DataFrame(columns), time_unit=time_unit), system).all_visits
    return list(zip(visits.station.tolist(), visits.arrival.tolist(), visits.departure.tolist(), strict=True))


def test_a_customers_row_may_begin_at_time_zero_and_have_zeros_for_a_skipped_station():
    at_a = {"a_arrival": [0, 5], "a_start": [0, 5], "a_end": [1.5, 6.5]}
    at_b = {"b_arrival": [1.5, 0], "b_start": [1.5, 0], "b_end": [2.5, 0]}
    assert tandem_visits(**at_a, **at_b) == [(0, 0, 1.5), (1, 1.5, 2.5), (0, 5, 6.5)]


def test_a_visit_that_takes_no_time_comes_before_one_that_begins_with_it():
    at_a = {"a_arrival": [1.5], "a_wait": [0], "a_service_time": [2]}
    at_b = {"b_arrival": [1.5], "b_wait": [0], "b_service_time": [0]}
    assert [station for station, *_ in tandem_visits(**at_a, **at_b)] == [1, 0]


def test_a_station_may_have_the_letter_of_a_unit():
    at_a = {"arrival_a": [1.5], "start_a": [1.5], "end_a": [2.5]}
    at_d = {"arrival_d": [2.5], "start_d": [2.5], "end_d": [4.5]}
    assert tandem_visits("d", **at_a, **at_d) == [(0, 1.5, 2.5), (1, 2.5, 4.5)]


MINUTES = pd.DataFrame({"arrival": [1.5, 30, 70], "start": [1.5, 31, 70], "departure": [31, 45.25, 72]})


def as_stopwatch(minutes):
    return minutes.map(lambda value: f"{int(value):02}:{round(value % 1 * 60):02}")


@pytest.mark.parametrize(
    "table",
    [
        as_stopwatch(MINUTES).add_suffix(" (mm:ss)"),
        (MINUTES * 6e7).add_suffix("_us"),
        pd.DataFrame([["min", "s", "s"], *(MINUTES * [1, 60, 60]).to_numpy()], columns=MINUTES.columns),
        pd.DataFrame([*MINUTES.reset_index().to_numpy(), ["Max", *MINUTES.max()]], columns=["id", *MINUTES]),
        pd.concat([MINUTES, MINUTES.min().to_frame().T]).assign(customer=[1, 2, 3, "Min"]),
    ],
    ids=["stopwatch", "microseconds", "row of units", "maximum below", "minimum named last"],
)
def test_headings_and_footers_are_heeded(table):
    table.to_csv("log.csv", index=False)
    (run,) = read_log(qc.Trace("log.csv", time_unit="min")).runs
    assert np.column_stack([run.arrival, run.start, run.departure]) == pytest.approx(MINUTES.to_numpy())


def test_a_runs_number_may_stand_only_in_its_first_row():
    table = DAYS.assign(replication=DAYS.replication.mask(DAYS.replication.duplicated()))
    sizes = [len(run.arrival) for run in read_log(qc.Trace(table), as_station(DAY)).runs]
    assert sizes == DAYS.groupby("replication").size().tolist()


def test_a_departure_that_was_not_recorded_can_be_skipped():
    table = logs.own_log(qc.Queue(time="continuous", arrivals=qc.Poisson(0.5), service=qc.Exponential(1)), 2000)
    table.loc[[700, 1999], "departure"] = np.nan
    log = read_log(qc.Trace(table[logs.TIMES], skip_bad_rows=True))
    assert (log.skipped_count, log.censored_count) == (1, 1)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_visits_after_midnight_may_have_the_date_of_admission(order):
    times = {"arrival": ["23:50", "00:10"], "start": ["23:50", "00:10"], "departure": ["00:10", "00:30"]}
    table = pd.DataFrame({"customer": 1, "station": ["a", "b"], "date": "2026-03-13", **times}).iloc[order]
    assert tandem_visits(time_unit="min", **table) == [(0, 1430, 1450), (1, 1450, 1470)]


def test_a_date_and_time_may_be_packed_into_one_number():
    times = {"arrival": [202603132350, 202603132355], "start": [202603132350, 202603140010]}
    table = pd.DataFrame({**times, "departure": [202603140010, 202603140105]})
    (run,) = read_log(qc.Trace(table, time_unit="min")).runs
    assert (run.departure - run.arrival).tolist() == [20, 70]


def test_a_customer_may_be_called_max():
    assert read_log(qc.Trace(MINUTES.assign(customer=["Ann", "Bo", "Max"]))).row_count == 3


def test_a_ticket_number_may_come_again_on_another_date():
    times = {"arrival": ["09:00", "09:10"] * 2, "start": ["09:00", "09:10"] * 2, "departure": ["09:10", "09:30"] * 2}
    dates = np.repeat(["2026-03-13", "2026-03-14"], 2)
    table = pd.DataFrame({"customer": 1, "station": ["a", "b"] * 2, "date": dates, **times})
    stations = {
        "a": qc.Station(arrivals=qc.Poisson(0.001), service=qc.Exponential(0.1), next={"b": 1}),
        "b": qc.Station(service=qc.Exponential(0.1)),
    }
    system = as_system(qc.Network(time="continuous", stations=stations))
    assert parse_log(qc.Trace(table, time_unit="min"), system).all_visits.is_first.sum() == 2


def test_two_who_hold_one_ticket_at_midnight_are_refused():
    times = {"arrival": ["23:50", "00:05"], "start": ["23:50", "00:30"], "departure": ["00:30", "00:40"]}
    table = pd.DataFrame({"customer": 1, "station": "a", "date": ["2026-03-13", "2026-03-14"], **times})
    with pytest.raises(qc.InvalidInputError, match="lines 2 and 3 have one customer in two places"):
        tandem_visits(time_unit="min", **table)
