"""How wrong a second station's wait is if the thesis's departures are taken as Poisson, or as independent."""

import queuecheck as qc
from benchmarks.harness import table
from tests.support.models import two_streams

FIRST = two_streams(0.5)


def row(load: float) -> list[object]:
    service = qc.Exponential(FIRST.arrivals.rate / load)
    first = qc.Station(arrivals=FIRST.arrivals, service=FIRST.service, servers=FIRST.servers, next={"second": 1})
    exact = qc.solve(qc.Network(time="continuous", stations={"first": first, "second": qc.Station(service=service)}))
    gap = qc.PH(*exact.distribution("first.interdeparture").phase_type())
    streams = qc.Poisson(FIRST.arrivals.rate), qc.Renewal(gap)
    shortcuts = [qc.solve(qc.Queue(time="continuous", arrivals=stream, service=service)) for stream in streams]
    point = exact["second.wait.quantile(0.99)"]
    means = [f"{100 * (shortcut['wait.mean'] / exact['second.wait.mean'] - 1):.1f}%" for shortcut in shortcuts]
    tails = [f"{100 * shortcut[f'wait.sf({point})']:.2f}%" for shortcut in shortcuts]
    return [load, f"{exact['second.wait.mean']:.4f}", *means, *tails]


if __name__ == "__main__":
    header = ["load", "mean wait", "as Poisson", "as independent", "1% tail as Poisson", "as independent"]
    table(header, map(row, (0.5, 0.7, 0.8, 0.9)))
