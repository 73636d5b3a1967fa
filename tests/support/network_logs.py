"""Networks as scenarios and as Ciw models, so that Ciw can write their logs."""

import math

import ciw
import pandas as pd

import queuecheck as qc
from tests.support.commands import DATA


def reference(name: str) -> qc.Network:
    return qc.load(DATA / f"reference/networks/{name}.toml")[0].queue


def altered(network: qc.Network, **changes: dict) -> qc.Network:
    """With some keys of some stations changed."""
    stations = {
        name: qc.Station(**{key: getattr(station, key) for key in station.to_dict()} | changes.get(name, {}))
        for name, station in network.stations.items()
    }
    return qc.Network(time=network.time, stations=stations, population=network.population)


def ciw_log(network: qc.Network, length: float, seed: int = 0) -> pd.DataFrame:
    """For one type, Poisson arrivals and exponential service. In Ciw every full station blocks."""
    stations = network.stations.values()
    model = ciw.create_network(
        arrival_distributions=[each.arrivals and ciw.dists.Exponential(each.arrivals.rate) for each in stations],
        service_distributions=[ciw.dists.Exponential(1 / each.service.mean) for each in stations],
        number_of_servers=[each.servers for each in stations],
        queue_capacities=[(each.capacity or math.inf) - each.servers for each in stations],
        service_disciplines=[
            ciw.disciplines.LIFO if each.discipline == "lcfs" else ciw.disciplines.FIFO for each in stations
        ],
        routing=[[float(each.next.get(name, 0)) for name in network.stations] for each in stations],
    )
    ciw.seed(seed)
    run = ciw.Simulation(model)
    run.simulate_until_max_time(length)
    return pd.DataFrame(run.get_all_records())
