"""The same queues in other simulators. Each function runs about so many customers and gives their mean wait."""

import random
from collections.abc import Callable, Generator
from statistics import fmean

import cimba
import ciw
import simpy


def textbook_simpy(servers: int, load: float, customers: int) -> float:
    env, waits = simpy.Environment(), []
    counter = simpy.Resource(env, servers)

    def customer() -> Generator:
        arrival = env.now
        with counter.request() as request:
            yield request
            waits.append(env.now - arrival)
            yield env.timeout(random.expovariate(1))

    def source() -> Generator:
        for _ in range(customers):
            yield env.timeout(random.expovariate(servers * load))
            env.process(customer())

    env.process(source())
    env.run()
    return fmean(waits)


def with_ciw(servers: int, load: float, customers: int) -> float:
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(servers * load)],
        service_distributions=[ciw.dists.Exponential(1)],
        number_of_servers=[servers],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(customers)
    return fmean(record.waiting_time for record in simulation.get_all_records())


def cimba_mm1(load: float, customers: int) -> Callable[[], float]:
    """Compiles once. The line is a counter, cimba's cheapest form, and the wait follows from Little's law."""

    class Counter(cimba.Model):
        gap: cimba.Input[float] = cimba.inputs.dist.exponential(mean=1 / load)
        work: cimba.Input[float] = cimba.inputs.dist.exponential(mean=1)
        line: cimba.Container
        waiting: cimba.Output[float]

        @cimba.process
        def come(self) -> None:
            while True:
                cimba.hold(self.gap.next())
                self.line.put(1)

        @cimba.process
        def serve(self) -> None:
            while True:
                self.line.get(1)
                cimba.hold(self.work.next())

        @cimba.on_end
        def record(self) -> None:
            self.waiting = self.line.mean_level()

    model = Counter()
    experiment = cimba.Experiment(model, window=cimba.Window(warmup=0, duration=customers / load), seed=1)
    return lambda: cimba.analysis.summary(experiment.run(workers=1)[model].waiting).mean.item() / load


def ciw_priorities(servers: int, load: float, customers: int) -> float:
    """Two types that come equally often. The first has priority, without preemption."""
    types = ("first", "second")
    network = ciw.create_network(
        arrival_distributions={name: [ciw.dists.Exponential(servers * load / 2)] for name in types},
        service_distributions={name: [ciw.dists.Exponential(1)] for name in types},
        priority_classes={name: rank for rank, name in enumerate(types)},
        number_of_servers=[servers],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(customers)
    return fmean(record.waiting_time for record in simulation.get_all_records())


def cimba_priorities(servers: int, load: float, customers: int) -> Callable[[], float]:
    """The same queue. Customers are arrival times in a priority store, which spares cimba a process for each."""

    class Desk(cimba.Model):
        first_gap: cimba.Input[float] = cimba.inputs.dist.exponential(mean=2 / (servers * load))
        second_gap: cimba.Input[float] = cimba.inputs.dist.exponential(mean=2 / (servers * load))
        work: cimba.Input[float] = cimba.inputs.dist.exponential(mean=1)
        line: cimba.PriorityStore[float]
        waited: float = 0.0
        served: int = 0
        wait: cimba.Output[float]

        @cimba.process
        def come_first(self) -> None:
            while True:
                cimba.hold(self.first_gap.next())
                self.line.put(cimba.now(), 1)

        @cimba.process
        def come_second(self) -> None:
            while True:
                cimba.hold(self.second_gap.next())
                self.line.put(cimba.now(), 0)

        @cimba.process(copies=servers)
        def serve(self) -> None:
            while True:
                arrival = self.line.get()
                self.waited += cimba.now() - arrival
                self.served += 1
                cimba.hold(self.work.next())

        @cimba.on_end
        def record(self) -> None:
            self.wait = self.waited / self.served

    model = Desk()
    experiment = cimba.Experiment(model, window=cimba.Window(warmup=0, duration=customers / (servers * load)), seed=1)
    return lambda: cimba.analysis.summary(experiment.run(workers=1)[model].wait).mean.item()
