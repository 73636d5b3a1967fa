"""Other simulators' logs."""

import ciw
import numpy as np
import pandas as pd
import pytest

import queuecheck as qc
from queuecheck.reading.logs.customers import read_log
from tests.support.commands import MM1, run, write
from tests.support.models import changed, mmc

RENEGING = changed(mmc(2, 0.8), patience=qc.Patience(qc.Exponential(0.5), "waiting"))


def ciw_records(time, **options):
    ciw.seed(1)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1.6)],
        service_distributions=[ciw.dists.Exponential(1)],
        number_of_servers=[2],
        reneging_time_distributions=[ciw.dists.Exponential(0.5)],
        **options,
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(time)
    return pd.DataFrame(simulation.get_all_records())


def test_ciw_with_reneging_passes_and_fails_against_a_service_rate_10_percent_off():
    ciw_records(100_000).to_csv("ciw.csv", index=False)
    qc.assert_valid(RENEGING, trace="ciw.csv", margin=0.5)
    qc.assert_valid(RENEGING, qc.solve(RENEGING).to_dict(["loss", "sojourn.mean"]), trace="ciw.csv", margin=0.05)
    report = qc.validate(changed(RENEGING, service=qc.Exponential(1.1)), trace="ciw.csv", margin=0.5)
    assert report.verdict == "fail" and "fail" in [check.verdict for check in report.checks]
    assert "do not fit the scenario (service.mean, service.moment(2))" in report.scenarios[0].notes[0]


def test_ciws_reneged_baulked_and_rejected_rows_are_lost():
    table = ciw_records(500, queue_capacities=[3], baulking_functions=[lambda n, **_: 0.2 * (n > 2)])
    found = read_log(qc.Trace(table), RENEGING).replications[0].table()
    kinds = table.sort_values("arrival_date").record_type[: len(found)]
    assert set(zip(kinds, found.outcome, strict=True)) == {
        ("service", "served"),
        ("renege", "reneged"),
        ("baulk", "rejected"),
        ("rejection", "rejected"),
    }


def test_a_wrong_simulator_is_told_from_a_wrong_model():
    log = qc.simulate(changed(mmc(2, 0.7), servers=3), customers=10**5).records(100_000)
    (result,) = qc.validate(mmc(2, 0.7), trace=log).scenarios
    assert result.verdict == "fail" and "suspect the simulator's logic" in result.notes[0]


@pytest.mark.parametrize("name", ["deadlines-by-type", "abandonment", "two-slotted-servers", "map-map-1"])
def test_our_own_records_pass(name):
    assert run("simulate", name, "--customers", 200_000, "--records", "log.csv").exit_code == 0
    qc.assert_valid(name, trace="log.csv", margin=0.5)


def test_a_short_log_is_inconclusive():
    qc.simulate(mmc(1, 0.5)).records(400).to_csv("log.csv", index=False)
    done = run("validate", write(MM1), "--trace", "log.csv", "--margin", 0.9)
    assert done.exit_code == 3 and "too short" in done.stdout


@pytest.fixture(scope="module")
def clean():
    """Whole seconds, in minutes."""
    queue = qc.Queue(time="discrete", arrivals=qc.Bernoulli(0.02), service=qc.Geometric(1 / 70), servers=2)
    return qc.simulate(queue).records(300)[["arrival", "service_start", "departure"]] / 60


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
            (pd.Timestamp(start) + pd.to_timedelta((one * 60).round(), "s")).dt.strftime(pattern) for one in times
        )
        return dict(zip(("Arrival Time", "Start Time", "End Time"), stamps, strict=True))

    return columns


FORMS = {
    "simmer": simmer,
    "queueing-tool": lambda a, s, d: {"arrival": a, "service": s, "departure": d},
    "queuecomputer": lambda a, s, d: {"arrivals": a, "service": d - s, "departures": d},
    "wait and duration": lambda a, s, d: {"arrival": a, "wait": s - a, "service_time": d - s},
    "an empty column of outcomes": lambda a, s, d: {"arrival": a, "start": s, "departure": d, "status": ""},
    "clock times": stamped("%H:%M:%S", "2026-03-01 09:00"),
    "clock times past midnight": stamped("%I:%M:%S %p", "2026-03-01 22:00"),
    "dates": stamped("%Y-%m-%d %H:%M:%S", "2026-03-31 22:00"),
    "day-first dates": stamped("%d/%m/%Y %H:%M:%S", "2026-03-31 22:00"),
}


def assert_reads_as(trace, clean):
    (found,) = read_log(trace, mmc(2, 0.5)).replications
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
    assert read_log(qc.Trace(table), mmc(2, 0.5)).censored == 3
    assert_reads_as(qc.Trace(table), clean)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("arrival,service,departure\n1,2,5\n1,3,6\n", "fits both .* --column service_start=service"),
        ("arrival,start,departure\n09:00:30,09:01:00,09:02:00\n", "line 2, column 'arrival': .*--time-unit"),
        ("arrival,start,departure\n1,2,3\n4,oops,6\n", "line 3, column 'start': 'oops' is not a number"),
        ("arrival,start,departure\n1,2,3\n4,7,6\n", "line 3.*leaves before starting"),
        ("arrival,start,departure,node\n1,2,3,1\n4,5,6,2\n", "--where node=1"),
        ("a,b,c\n1,2,3\n", "--column arrival=NAME"),
        ("arrival,start,departure\n", "no rows"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(qc.InvalidInputError, match=rf"log\.csv: .*{words}"):
        qc.validate(mmc(1, 0.5), trace=write(text, "log.csv"))
