"""Logs in the forms in which people have them."""

import ciw
import numpy as np
import pandas as pd
import pytest

import queuecheck as qc
from queuecheck.model.queue import as_station
from queuecheck.reading.logs.customers import read_log
from queuecheck.reading.logs.precision import infer_resolution
from tests.support import logs
from tests.support.commands import write
from tests.support.models import mmc

STATION = as_station(mmc(2, 0.5))


def test_ciws_reneged_baulked_and_rejected_rows_are_lost():
    ciw.seed(1)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1.6)],
        service_distributions=[ciw.dists.Exponential(1)],
        number_of_servers=[2],
        reneging_time_distributions=[ciw.dists.Exponential(0.5)],
        queue_capacities=[3],
        baulking_functions=[lambda n, **_: 0.2 * (n > 2)],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(500)
    table = pd.DataFrame(simulation.get_all_records())
    found = read_log(qc.Trace(table)).runs[0].table()
    kinds = table.sort_values("arrival_date").record_type
    assert set(zip(kinds, found.outcome, strict=True)) == {
        ("service", "served"),
        ("renege", "reneged"),
        ("baulk", "rejected"),
        ("rejection", "rejected"),
    }


@pytest.fixture(scope="module")
def clean():
    """Whole seconds, in minutes."""
    queue = qc.Queue(time="discrete", arrivals=qc.Bernoulli(0.02), service=qc.Geometric(1 / 70), servers=2)
    return logs.own_log(queue, 300)[["arrival", "service_start", "departure"]] / 60


def simmer(a, s, d):
    return {
        "name": "c",
        "start_time": a,
        "end_time": d,
        "activity_time": d - s + 1e-13,
        "finished": True,
        "replication": 1,
    }


def stamped(pattern, start):
    def columns(*times):
        stamps = (
            (pd.Timestamp(start) + pd.to_timedelta((time * 60).round(), "s")).dt.strftime(pattern) for time in times
        )
        return dict(zip(("Arrival Time", "Start Time", "End Time"), stamps, strict=True))

    return columns


FORMS = {
    "simmer": simmer,
    "queueing-tool": lambda a, s, d: {"arrival": a, "service": s, "departure": d},
    "queuecomputer": lambda a, s, d: {"arrivals": a, "service": d - s, "departures": d},
    "wait and duration": lambda a, s, d: {"arrival": a, "wait": s - a, "service_time": d - s},
    "an empty column of outcomes": lambda a, s, d: {"arrival": a, "start": s, "departure": d, "status": ""},
    "plural names": lambda a, s, d: {"Arrival Times": a, "waits": s - a, "service_times": d - s},
    "durations": lambda *times: {
        name: pd.to_timedelta((time * 60).round() + 80_000, "s")
        for name, time in zip(("arrival", "start", "departure"), times, strict=True)
    },
    "clock times": stamped("%H:%M:%S", "2026-03-01 09:00"),
    "clock times past midnight": stamped("%I:%M:%S %p", "2026-03-01 22:00"),
    "dates": stamped("%Y-%m-%d %H:%M:%S", "2026-03-31 22:00"),
    "day-first dates": stamped("%d/%m/%Y %H:%M:%S", "2026-03-31 22:00"),
}


def assert_reads_as(trace, clean):
    (run,) = read_log(trace, STATION).runs
    found = run.select(~run.unfinished)
    expected = clean.to_numpy()[: len(found.arrival)]
    assert len(expected) > 250
    np.testing.assert_allclose(np.transpose(found[:3]) - found.arrival[0], expected - expected[0, 0], atol=1e-9)
    assert ((found.start == found.arrival) == (expected[:, 1] == expected[:, 0])).all()


@pytest.mark.parametrize("form", FORMS)
def test_columns_and_times_in_other_forms(clean, form):
    pd.DataFrame(FORMS[form](clean.arrival, clean.service_start, clean.departure)).to_csv("log.csv", index=False)
    assert_reads_as(qc.Trace("log.csv", time_unit="min"), clean)


def test_departure_order_a_title_semicolons_xlsx_and_a_mapping(clean):
    table = clean.sort_values("departure").set_axis(["Entered", "Begun", "Left"], axis=1)
    write("ProModel export;;\n\n" + table.to_csv(index=False, sep=";", decimal=","), "log.csv")
    table.to_excel("log.xlsx", index=False, startrow=2)
    for log in ("log.csv", "log.xlsx", table):
        assert_reads_as(qc.Trace(log, {"arrival": "Entered", "service_start": "Begun", "departure": "Left"}), clean)


@pytest.mark.parametrize("blank", [0, np.nan])
def test_customers_still_present_are_censored_and_counted(clean, blank):
    table = clean.copy()
    table.loc[297:, "departure"] = blank
    assert read_log(qc.Trace(table), STATION).censored_count == 3
    assert_reads_as(qc.Trace(table), clean)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("arrival,service,departure\n1,2,5\n1,3,6\n", "fits both .* --column service_start=service"),
        ("arrival,start,departure\n09:00:30,09:01:00,09:02:00\n", "line 2, column 'arrival': .*--time-unit"),
        ("arrival,start,departure\n1,2,3\n4,oops,6\n", "line 3, column 'start': 'oops' is not a number"),
        ("arrival,start,departure\n1,2,3\n4,9,6\n", "line 3.*leaves before starting"),
        ("arrival,start,departure,node\n1,2,3,1\n4,5,6,2\n", "--where node=1"),
        ("arrival,start\n1,2\n2,3\n", "has only arrival and service_start; it also needs two of service_start"),
        ("arrival,gone\n1,2.5\n2,3.5\n", "--column ROLE=gone"),
        ("arrival,start,departure\n1,2,3\n\n# a remark\n4,5,6,7\n", "line 5 has more cells"),
        ("arrival,start,departure\n1,2,3,4\n", "line 2 has more cells"),
        ("arrival,start,departure\n1,2,\n", "no customer who has left"),
        ("", "is empty"),
        ("a,b,c\n1,2,3\n", "--column arrival=NAME"),
        ("arrival,start,departure\n", "no rows"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(qc.InvalidInputError, match=rf"log\.csv: .*{words}"):
        qc.validate(mmc(1, 0.5), trace=write(text, "log.csv"))


def test_rs_write_table_numpys_header_and_compression(clean):
    rows = (f'"{i}" {a} {s} {d}' for i, (a, s, d) in enumerate(clean.to_numpy(), 1))
    write("\n".join(['"arrival" "service.start" "departure"', *rows]), "r.txt")
    np.savetxt("numpy.txt.gz", clean, header="made by hand\narrival start departure")
    write(clean.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"), "excel.txt")
    for log in ("r.txt", "numpy.txt.gz", "excel.txt"):
        assert_reads_as(qc.Trace(log), clean)


def test_labels_give_types_their_numbers(clean):
    table = clean.assign(type=np.where(clean.index % 3, "walk-in", "booked"))
    assert read_log(qc.Trace(table)).type_names == ("booked", "walk-in")
    log = read_log(qc.Trace(table, labels={"walk-in": 1, "booked": 2}))
    assert log.type_names == ("walk-in", "booked") and list(log.runs[0].type[:3]) == [1, 0, 0]
    with pytest.raises(qc.InvalidInputError, match="served"):
        read_log(qc.Trace(table, labels={"booked": "sevred"}))


def test_a_word_in_both_columns_takes_the_label_that_is_meant_for_each():
    times = {"arrival": [0.0, 1.0, 2.5], "start": [0.0, None, 2.5], "departure": [2.0, 1.5, 3.0]}
    for columns, labels in (
        ({"type": [2, 1, 1], "outcome": [2, 3, 2]}, {"2": "served", "3": "reneged"}),
        ({"type": [1, 0, 0], "outcome": [1, 0, 1]}, {"0": 1, "1": 2}),
    ):
        (visits,) = read_log(qc.Trace(pd.DataFrame(times | columns), labels=labels)).runs
        assert list(visits.type) == [1, 0, 0] and list(visits.outcome) == [0, 1, 0]
    with pytest.raises(qc.InvalidInputError, match="give each its number"):
        read_log(qc.Trace(pd.DataFrame(times | {"type": [1, 0, 0], "outcome": [1, 0, 1]}), labels={"1": 1}))
    of_one_type = pd.DataFrame(times | {"type": 1, "outcome": [1, 0, 1]})
    (visits,) = read_log(qc.Trace(of_one_type, labels={"0": 1, "1": 1})).runs
    assert list(visits.outcome) == [0, 1, 0]


def test_a_log_with_an_arrival_column_is_not_from_simmer():
    table = pd.DataFrame(
        {"arrival": [0.0, 1.0], "start_time": [0.0, 2.0], "end_time": [2.0, 3.5], "activity_time": [2.0, 1.5]}
    )
    (visits,) = read_log(qc.Trace(table)).runs
    assert list(visits.arrival) == [0, 1] and list(visits.start) == [0, 2]


def test_a_log_that_lists_one_server_after_another_is_one_run():
    table = logs.own_log(mmc(2, 0.5), 400)
    assert len(read_log(qc.Trace(pd.concat([table[::2], table[1::2]])), STATION).runs) == 1
    assert len(read_log(qc.Trace(pd.concat([table, table])), STATION).runs) == 2


@pytest.mark.parametrize(
    ("write_down", "unit"),
    [
        (lambda times: times.round(2), 0.01),
        (lambda times: (times * 4).round() / 4, 0.25),
        (lambda times: ((times * 60).round() / 60).round(6), 1 / 60),
        (lambda times: np.array([float(f"{time:g}") for time in times]), 0.01),
        (lambda times: times.astype(np.float32).astype(float), 2**-12),
        (lambda times: times, 0),
    ],
)
def test_the_rounding_of_a_clock_is_recognised(write_down, unit):
    times = np.cumsum(np.random.default_rng(0).exponential(size=3000))
    assert infer_resolution(write_down(times)) == pytest.approx(unit, rel=1e-3, abs=1e-10)


def test_a_regular_log_is_not_taken_for_a_coarse_one():
    arrival = 2.0 * np.arange(1, 501)
    table = pd.DataFrame({"arrival": arrival, "start": arrival, "departure": arrival + 1.5})
    assert read_log(qc.Trace(table)).resolution < 1


@pytest.mark.parametrize(("given", "meant"), [("start", "service_start"), ("End", "departure"), ("staton", "station")])
def test_an_unknown_role_suggests_the_one_that_is_meant(given, meant):
    table = pd.DataFrame({"arrival": [1], "X": [1], "departure": [2]})
    with pytest.raises(qc.InvalidInputError, match=f"role '{given}'; did you mean '{meant}'"):
        read_log(qc.Trace(table, columns={given: "X"}))
