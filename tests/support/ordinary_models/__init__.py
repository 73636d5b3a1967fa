"""Models drawn at random from the shapes that practitioners build, each with a few exact answers."""

import warnings

import numpy as np

import queuecheck as qc
from tests.support.ordinary_models.answers import Case, NoExactAnswerError
from tests.support.ordinary_models.call_centres import call_centre
from tests.support.ordinary_models.lines import line
from tests.support.ordinary_models.load_tests import load_test
from tests.support.ordinary_models.machines import machine
from tests.support.ordinary_models.many_sources import many_sources
from tests.support.ordinary_models.plain_stations import plain_station
from tests.support.ordinary_models.slotted_sources import slotted_sources
from tests.support.trials import Trial, run_trial

SHAPES = {
    "load-test": load_test,
    "line": line,
    "call-centre": call_centre,
    "machine": machine,
    "many-sources": many_sources,
    "slotted-sources": slotted_sources,
    "plain-station": plain_station,
}
MARGIN = 0.05
SIMULATED_SHARE = 0.05  # of the budget, for the coverage: a million customers of twenty million
FEWEST_ANSWERS = 3
MOST_DRAWS = 100  # a shape that fails so often is broken, not unlucky


def shape_of(number: int) -> str:
    """The shapes take turns."""
    return list(SHAPES)[number % len(SHAPES)]


def draw_case(seed: int, number: int) -> Case:
    """One that cannot be built or solved is drawn again. No simulation has a say in that."""
    shape = SHAPES[shape_of(number)]
    for attempt in range(MOST_DRAWS):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", qc.QueueCheckWarning)  # such as that a normal law is cut at 0
                case = shape(np.random.default_rng([seed, number, attempt]))
        except (qc.QueueCheckError, NoExactAnswerError):
            continue
        if len(case.answers) >= FEWEST_ANSWERS:
            return case
    raise RuntimeError(f"no {shape_of(number)} with exact answers in {MOST_DRAWS} draws")


def try_case(case: Case, seed: int, number: int, budget: int) -> Trial:
    """Each model gets a simulation seed of its own, so that the trials are independent."""
    simulation_seed = int(np.random.SeedSequence([seed, number]).generate_state(1)[0])
    customers = round(SIMULATED_SHARE * budget)
    return run_trial(
        case.model, case.answers, seed=simulation_seed, margin=MARGIN, customers=customers, max_customers=budget
    )
