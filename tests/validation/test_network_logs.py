"""Logs of whole networks: Ciw's and simmer's own are right, and each kind of wrong one is caught at its line."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import queuecheck as qc
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.logs.inputs import check_inputs
from tests.support.commands import DATA
from tests.support.network_logs import altered, ciw_log, own_log, reference, replayed

REWORK, LINE = reference("rework"), reference("blocking-line")


@cache
def real(network):
    return ciw_log(network, 1500)


def misfits(network, log):
    return [
        check.metric
        for check in check_inputs(replayed(network, log), 0.3, Alpha(0.001)).checks
        if check.verdict == "fail"
    ]


def row_at(log, line):
    return log.iloc[line - 2]


def tandem(first="s", second="t"):
    stations = {
        first: qc.Station(arrivals=qc.Poisson(2.1), service=qc.Exponential(1), servers=3, next={second: 1}),
        second: qc.Station(service=qc.Exponential(1.5), servers=2),
    }
    return qc.Network(time="continuous", stations=stations)


@pytest.mark.parametrize("network", [REWORK, LINE], ids=["feedback", "blocking"])
def test_a_real_ciw_run_is_right(network):
    log = real(network)
    assert (log.time_blocked > 0).any() == (network is LINE)
    (result,) = qc.validate(network, trace=log, margin=0.5, jobs=1).scenarios
    assert (result.verdict, result.rules.verdict) == ("pass", "pass"), result.notes


@pytest.mark.parametrize("network", [REWORK, LINE], ids=["feedback", "blocking"])
@pytest.mark.parametrize(
    "handed_over",
    [
        lambda log: log.drop(columns=["destination", "time_blocked"]),
        lambda log: log.round(2),
        lambda log: log[log.arrival_date > 200].sort_values(["node", "exit_date"]),
        lambda log: log[log.id_number.between(200, 1200)],
    ],
    ids=["few columns", "rounded", "warm-up", "whole customers"],
)
def test_it_stays_right_however_it_is_cut_and_rounded(network, handed_over):
    log = handed_over(real(network))
    assert replayed(network, log).verdict.verdict == "pass"
    assert misfits(network, log) == []


@pytest.mark.parametrize("network", [REWORK, LINE], ids=["feedback", "blocking"])
def test_two_runs_are_right_and_one_run_twice_is_refused(network):
    first, second = real(network).assign(replication=1), ciw_log(network, 1500, seed=1).assign(replication=2)
    log = pd.concat([first, second])
    assert replayed(network, log).verdict.verdict == "pass"
    assert misfits(network, log) == []
    with pytest.raises(qc.InvalidInputError, match="not independent"):
        replayed(network, pd.concat([first, first.assign(replication=2)]))


@pytest.mark.parametrize(
    ("name", "labels"), [("ciw-two-stations", {}), ("simmer-two-resources", {"s": "front", "t": "back"})]
)
def test_stations_are_found_by_number_or_label(name, labels):
    trace = qc.Trace(DATA / f"logs/{name}.csv.xz", labels=labels)
    (result,) = qc.validate(tandem("front", "back"), trace=trace, margin=0.3, jobs=1).scenarios
    assert result.verdict == "pass", result.notes


@pytest.mark.parametrize(
    ("network", "change", "words", "is_wrong"),
    [
        (REWORK, {"pack": {"servers": 4}}, "right with servers = 3", lambda row: row.node == 3 and row.waiting_time),
        (REWORK, {"test": {"next": {"pack": 0.8}}}, "goes on to 'cut'", lambda row: row.destination == 1),
        (REWORK, {"test": {"next": {"pack": 0.8, "cut": 0.2}}}, "leaves the", lambda row: row.destination == -1),
        (REWORK, {"pack": {"arrivals": None}}, "comes from outside", lambda row: row.node == 3),
        (LINE, {"drill": {"when_full": "lose"}}, "should have left", lambda row: row.node == 2 and row.time_blocked),
        (LINE, {"drill": {"capacity": 3}}, "only 2 of its 3 places", lambda row: row.node == 2 and row.time_blocked),
        (LINE, {"drill": {"capacity": 1}}, "right with capacity = 2", lambda row: row.queue_size_at_arrival == 1),
    ],
)
def test_a_run_of_another_network_is_caught_at_a_line(network, change, words, is_wrong):
    log = real(network)
    found = replayed(altered(network, **change), log).verdict
    assert found.verdict == "fail" and words in found.text
    assert is_wrong(row_at(log, found.line)) and found.line in [stay.line for stay in found.timeline]


def test_wrong_shares_fail_the_inputs():
    wrong = altered(REWORK, test={"next": {"cut": 0.25, "pack": 0.7}})
    assert replayed(wrong, real(REWORK)).verdict.verdict == "pass"
    assert misfits(wrong, real(REWORK)) == ["test.next: cut", "test.next: pack"]


def test_a_customer_who_vanishes_between_stations_is_caught():
    log = real(REWORK)
    last_visits = log[(log.node == 3) & log.id_number.duplicated() & (log.queue_size_at_departure == 0)]
    lonely = last_visits[(last_visits.queue_size_at_arrival == 0) & (last_visits.arrival_date > 700)].index[0]
    log = log.drop(index=lonely)
    found = replayed(REWORK, log).verdict
    assert "no row has it come there" in found.text and row_at(log, found.line).name == lonely - 1


def test_patience_ends_with_the_service_and_not_with_the_blocking():
    network = altered(LINE, mill={"patience": qc.Patience(qc.Deterministic(3), "system")})
    log = own_log(network, 3000)
    assert ((log.departure - log.arrival)[log.station == "mill"] > 3.5).any()
    assert replayed(network, log).verdict.verdict == "pass"


def test_a_closed_network_must_have_its_population():
    network = reference("closed")
    log = own_log(network, 5000)
    assert replayed(network, log).verdict.verdict == "pass"
    larger = qc.Network(time="continuous", stations=network.stations, population=13)
    assert "one of 12 customers, but the population is 13" in replayed(larger, log).verdict.text


def visits(rows):
    return pd.DataFrame(rows, columns=["customer", "station", "arrival", "service_start", "departure", "time_blocked"])


def test_the_longest_blocked_must_go_first():
    def log(first, second):
        at_a = [(1, "a", 0, 0, 1, 0), (2, "a", 0.5, 0.5, first, first - 2), (3, "a", 1.5, 1.5, second, second - 3)]
        at_b = [(1, "b", 1, 1, 4, 0), (2, "b", first, first, first + 1, 0), (3, "b", second, second, second + 1, 0)]
        table = visits(at_a + at_b)
        times = table.columns[2:]
        return table.assign(**table[times] * np.pi)  # no clock is so fine by chance

    stations = {
        "a": qc.Station(arrivals=qc.Poisson(0.1), service=qc.Exponential(1), servers=2, next={"b": 1}),
        "b": qc.Station(service=qc.Exponential(1), capacity=1, when_full="block"),
    }
    network = qc.Network(time="continuous", stations=stations)
    assert replayed(network, log(4, 5)).verdict.verdict != "fail"
    found = replayed(network, log(5, 4)).verdict
    assert (found.verdict, found.line, found.other_line) == ("fail", 4, 3)


def test_a_random_split_is_not_the_shortest_queue():
    def fork(route):
        first = qc.Station(arrivals=qc.Poisson(1), service=qc.Exponential(4), next=route)
        lines = {name: qc.Station(service=qc.Exponential(0.8)) for name in "bc"}
        return qc.Network(time="continuous", stations={"a": first, **lines})

    log = ciw_log(fork({"b": 0.5, "c": 0.5}), 500)
    found = replayed(fork({"shortest": ["b", "c"]}), log).verdict
    assert "should have chosen" in found.text and row_at(log, found.line).node == 1


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda log: log.drop(columns="id_number"), {}, "--column customer=NAME"),
        (lambda log: log.replace({"node": {3: 7}}), {}, "--label 7=STATION"),
        (lambda log: log, {"where": {"node": 1}}, "judged whole"),
        (lambda log: log.drop(columns=["time_blocked", "service_time"]), {}, "needs a column time_blocked"),
    ],
)
def test_a_log_that_cannot_be_followed_says_what_it_lacks(change, options, words):
    with pytest.raises(qc.InvalidInputError, match=words):
        replayed(LINE, change(real(LINE)), **options)
