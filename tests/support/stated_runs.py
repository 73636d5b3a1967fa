from queuecheck.model.metrics import parse
from queuecheck.model.queue import system_of
from queuecheck.simulation import regime
from queuecheck.simulation.simulator import Simulator


def repeated(model, run, names, count=1, seed=0, label="", engine="compiled"):
    """The figures of so many repetitions of a run, by repetition and then by name."""
    simulator = Simulator(system_of(model), seed, label, engine)
    return simulator.repeat(regime.stated(run), run.replications, list(map(parse, names)), range(count))
