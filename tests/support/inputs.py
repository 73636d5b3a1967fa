"""A station's inputs, for the tests and benchmarks that run an engine by itself."""

from queuecheck.model.system import System
from queuecheck.simulation.drawing.by_customer import InputsByCustomer
from queuecheck.simulation.drawing.sources import Seed
from queuecheck.simulation.regime import EMPTY


def inputs_of(station):
    return InputsByCustomer(System.of_station(station))


def demands(station, seed, lengths):
    return inputs_of(station).customers(Seed(seed), EMPTY, lengths)


def supplies(station, seed):
    return inputs_of(station).stock(Seed(seed))
