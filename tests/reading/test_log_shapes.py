"""A log gives the same visits whatever its shape, its clock, its delimiter and the order of its rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import queuecheck as qc
from queuecheck.model.queue import as_station, as_system
from queuecheck.model.visits import concatenate_visits
from queuecheck.reading.logs.customers import read_log
from queuecheck.validation.logs.parsed_log import parse_log
from tests.support import log_shapes, logs, network_logs
from tests.support.log_shapes import CLOCKS, DELIMITERS, ROW_ORDERS, STYLES
from tests.support.models import changed, mmc

ROWS = 150
ROUND_OFF = 1e-9
# Services last seconds at least, so that no clock rounds one to nothing.
SERVICE = qc.Uniform(0.2, 1.8)
PATIENCE = qc.Patience(qc.Uniform(0.2, 2), "waiting")
DESK = changed(mmc(2, 0.8), service=SERVICE)
TWO_TYPES = qc.Superposition([qc.Poisson(0.8), qc.Poisson(0.7)], separate_types=True)


def clinic(triage_next, exam_next=None, **exam):
    stations = {
        "triage": qc.Station(arrivals=qc.Poisson(0.7), service=SERVICE, next=triage_next),
        "x_ray": qc.Station(service=SERVICE, next={"exam": 1}),
        "exam": qc.Station(service=SERVICE, next=exam_next or {}, **exam),
    }
    return qc.Network(time="continuous", stations=stations)


MODELS = {
    "a desk": DESK,
    "a desk with losses": changed(DESK, arrivals=qc.Poisson(2.5), capacity=4, patience=PATIENCE),
    "a desk with priorities": changed(DESK, arrivals=TWO_TYPES, discipline="priority"),
    "a line": clinic({"x_ray": 1}),
    "a branch": clinic({"x_ray": 0.4, "exam": 0.5}),
    "a line with losses": clinic({"x_ray": 1}, capacity=2, when_full="lose", patience=PATIENCE),
    "a line with blocking": clinic({"x_ray": 1}, capacity=1, when_full="block"),
    "rework": clinic({"x_ray": 1}, {"x_ray": 0.2}),
}


@cache
def visits_of(name, runs, seed):
    own_log = network_logs.own_log if isinstance(MODELS[name], qc.Network) else logs.own_log
    if runs == 1:
        return own_log(MODELS[name], ROWS, seed)
    tables = [own_log(MODELS[name], ROWS, seed * runs + run).assign(replication=run + 1) for run in range(runs)]
    return pd.concat(tables, ignore_index=True)


def read_back(trace, model):
    """The visits as a table like that of ``own_log``, with the runs and the customers in any numbering."""
    if isinstance(model, qc.Network):
        system = as_system(model)
        visits = parse_log(trace, system).journeys.visits
        table = visits.table(system.names).assign(replication=visits.run)
        return table.assign(time_blocked=visits.departure - visits.service_end)
    runs = read_log(trace, as_station(model)).runs
    numbers = np.repeat(np.arange(len(runs)), [len(run.arrival) for run in runs])
    return concatenate_visits(runs).table().assign(replication=numbers)


def by_journey(visits):
    """The runs, each with its journeys in order of entering, and a ``step`` that counts the visits of each journey."""
    visits = visits.assign(customer=visits.get("customer", np.arange(len(visits))))
    runs = []
    for _, run in visits.groupby(visits.get("replication", np.zeros(len(visits)))):
        journeys = run.groupby("customer")
        run = run.assign(entered=journeys.arrival.transform("min"), step=journeys.arrival.rank(method="first"))
        runs.append(run.sort_values(["entered", "customer", "step"]))
    return runs


def unmatched_journeys(written, read, tolerance):
    """The written customers whose journey no journey that was read equals. Rounding may swap two close arrivals."""
    origin = read.arrival.min() - written.arrival.min()  # a clock may count from midnight
    times = [name for name in (*logs.TIMES, "time_blocked") if name in written]
    read = read.assign(**{name: read[name] - origin for name in logs.TIMES})
    is_same = np.ones((len(written), len(read)), dtype=bool)
    for name in times:
        is_same &= np.isclose(written[[name]], read[name], rtol=0, atol=tolerance, equal_nan=True)
    for name in ("station", "type", "outcome", "step"):
        if name in written:
            is_same &= written[[name]].to_numpy() == read[name].to_numpy()
    pairs = pd.DataFrame(is_same, index=written.customer, columns=read.customer)
    shared_visits = pairs.groupby(level=0).sum().T.groupby(level=0).sum()
    lengths = written.groupby("customer").size()
    return lengths.index[shared_visits.max() < lengths].tolist()


def check_round_trip(seed, path, style=None, clock=None):
    random = np.random.default_rng(seed)

    def pick(options):
        return list(options)[random.integers(len(options))]

    while True:
        name = pick(MODELS)
        visits = visits_of(name, runs=pick([1, 1, 2]), seed=pick([0, 1]))
        styles = log_shapes.styles_for(visits)
        if style in (None, *styles):
            break
    style = style or pick(styles)
    clock = clock or pick(CLOCKS)
    order = pick(ROW_ORDERS)
    delimiter = pick(DELIMITERS)
    case = f"{name}, {style}, {clock}, {order}, {delimiter!r}"
    print(case)  # pytest shows it if the log is refused

    table = log_shapes.in_style(visits, style, CLOCKS[clock], seed)
    ROW_ORDERS[order](table, random).to_csv(path, sep=delimiter, index=False)
    read_runs = by_journey(read_back(qc.Trace(path, time_unit=CLOCKS[clock].time_unit), MODELS[name]))
    written_runs = by_journey(visits)

    # Half a tick for the origin, and for each rounded term: an arrival and three durations at each of three stations.
    terms = 10 if "durations" in style else 1
    tolerance = (terms + 1) * CLOCKS[clock].resolution / 2 + ROUND_OFF
    assert sorted(map(len, read_runs)) == sorted(map(len, written_runs)), case
    assert sum(run.customer.nunique() for run in read_runs) == sum(run.customer.nunique() for run in written_runs), case
    for written in written_runs:
        assert min((unmatched_journeys(written, read, tolerance) for read in read_runs), key=len) == [], case


@pytest.mark.parametrize("repeat", range(3))
@pytest.mark.parametrize("style", STYLES)
def test_each_style_gives_back_its_visits(style, repeat, tmp_path):
    check_round_trip([0, list(STYLES).index(style), repeat], tmp_path / "log.csv", style=style)


@pytest.mark.parametrize("repeat", range(2))
@pytest.mark.parametrize("clock", CLOCKS)
def test_each_clock_gives_back_its_visits(clock, repeat, tmp_path):
    check_round_trip([1, list(CLOCKS).index(clock), repeat], tmp_path / "log.csv", clock=clock)
