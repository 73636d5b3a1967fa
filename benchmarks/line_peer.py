"""Our exact answers beside LINE's, for one open station and one closed network."""

import time
from collections.abc import Callable

import line_solver as line

import queuecheck as qc
from benchmarks.harness import table

POPULATION, SERVERS = 50, 3


def our_station() -> float:
    queue = qc.Queue(time="continuous", servers=SERVERS, arrivals=qc.Poisson(2), service=qc.Erlang(2, mean=1))
    return qc.solve(queue)["sojourn.mean"]


def their_station() -> float:
    model = line.Network("station")
    source, desk, sink = line.Source(model, "source"), line.Queue(model, "desk"), line.Sink(model, "sink")
    customers = line.OpenClass(model, "customers")
    source.setArrival(customers, line.Exp(2))
    desk.setService(customers, line.Erlang(2, 2))
    desk.setNumberOfServers(SERVERS)
    model.link(line.Network.serialRouting(source, desk, sink))
    return float(line.SolverMAM(model, verbose=False).getAvgRespT()[1][0])


def our_loop() -> float:
    stations = {
        "think": qc.Station(servers="infinite", service=qc.Exponential(0.1), next={"desk": 1}),
        "desk": qc.Station(servers=SERVERS, service=qc.Exponential(1.5), next={"think": 1}),
    }
    return qc.solve(qc.Network(time="continuous", stations=stations, population=POPULATION))["desk.sojourn.mean"]


def their_loop() -> float:
    model = line.Network("loop")
    think, desk = line.Delay(model, "think"), line.Queue(model, "desk", line.SchedStrategy.FCFS)
    customers = line.ClosedClass(model, "customers", POPULATION, think)
    think.setService(customers, line.Exp(0.1))
    desk.setService(customers, line.Exp(1.5))
    desk.setNumberOfServers(SERVERS)
    model.link(line.Network.serialRouting(think, desk))
    return float(line.SolverMVA(model, method="exact", verbose=False).getAvgRespT()[1][0])


def timed(solve: Callable[[], float]) -> tuple[str, str]:
    solve()  # imports
    start = time.process_time()
    value = solve()
    return f"{value:.10g}", f"{time.process_time() - start:.3f}"


if __name__ == "__main__":
    cases = {"M/E2/3": (our_station, their_station), "a closed loop of 50": (our_loop, their_loop)}
    table(
        ("mean sojourn of", "ours", "CPU s", "LINE's", "CPU s"),
        ((name, *timed(ours), *timed(theirs)) for name, (ours, theirs) in cases.items()),
    )
