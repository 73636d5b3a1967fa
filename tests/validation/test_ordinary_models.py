"""A slice of the study of ordinary models, and checks of the exact answers that it works out for itself."""

from collections import Counter

import numpy as np
import pytest
from scipy.integrate import quad

import queuecheck as qc
from tests.support.ordinary_models import SHAPES, draw_case, laws, try_case
from tests.support.ordinary_models.answers import NoExactAnswerError
from tests.support.ordinary_models.call_centres import trunks_for
from tests.support.ordinary_models.machines import conserved
from tests.support.ordinary_models.many_sources import lumped, periodic_wait_mean, periodic_wait_tail
from tests.support.ordinary_models.offsets import Source, periodic_answers
from tests.support.ordinary_models.slotted_sources import slotted_queue
from tests.support.trials import off_by_twice_the_margin

SEED = 0
BUDGET = 600_000
FAIR_SHARE = 0.2  # of the right claims; so small a budget cannot decide those of the slow models


def test_a_slice_of_the_study_has_no_wrong_verdict_and_decides_a_fair_share():
    counts = Counter()
    for number in range(len(SHAPES)):
        trial = try_case(draw_case(SEED, number), SEED, number, BUDGET)
        assert (trial.errors, trial.wrong_verdicts()) == ([], []), f"model {number}"
        counts.update(trial.counts())
    assert counts["right pass"] >= FAIR_SHARE * counts["right claims"]


def test_a_model_depends_only_on_the_seed_and_its_number():
    assert draw_case(SEED, 3) == draw_case(SEED, 3) != draw_case(SEED + 1, 3)


def test_wrong_claims_are_twice_their_own_margin_off_and_possible():
    station = qc.Station(arrivals=qc.Poisson(0.95), service=qc.Exponential(1), next={"b": 1})
    network = qc.Network(time="continuous", stations={"a": station, "b": qc.Station(service=qc.Exponential(2))})
    assert off_by_twice_the_margin(network, "a.wait.mean", 19, 0.05) == pytest.approx([19 / 0.9, 19 / 1.1])
    assert off_by_twice_the_margin(network, "a.utilization", 0.95, 0.05) == pytest.approx([0.95 / 1.1])


@pytest.mark.parametrize("kind", laws.ALL_KINDS)
def test_each_law_has_the_mean_asked_for(kind):
    tolerance = 0.002 if kind is laws.normal else 1e-9
    assert kind(np.random.default_rng(SEED), 7.0).moment(1) == pytest.approx(7, rel=tolerance)


def test_the_trunks_are_the_fewest_that_block_so_rarely():
    def loss(trunks):
        station = {"service": qc.Exponential(1), "servers": 10, "capacity": trunks}
        return qc.solve(qc.Queue(time="continuous", arrivals=qc.Poisson(8), **station))["loss"]

    trunks = trunks_for(10, 0.8, blocking=1e-9)
    assert loss(trunks) <= 1e-9 < loss(trunks - 1)


@pytest.mark.parametrize("machines", [1, 2])
def test_conservation_with_wear_out_agrees_with_the_chain(machines):
    breakdowns = qc.Breakdowns(qc.Erlang(3, 0.5), qc.Exponential(0.7))
    station = {"service": qc.Exponential(1), "servers": machines, "breakdowns": breakdowns}
    shop = qc.Queue(time="continuous", arrivals=qc.Poisson(0.5), **station)
    answers = conserved(shop)
    assert answers == pytest.approx(qc.solve(shop).to_dict(list(answers)))


def test_lumped_sources_give_the_queue_of_their_superposition():
    source = qc.MAP([[-0.3, 0.1], [0.4, -1.4]], [[0.2, 0], [0.3, 0.7]])
    waits = [
        qc.solve(qc.Queue(time="continuous", arrivals=arrivals, service=qc.Exponential(2)))["wait.mean"]
        for arrivals in (lumped(source, 3), qc.Superposition([source] * 3))
    ]
    assert waits[0] == pytest.approx(waits[1])


def test_one_of_two_periodic_sources_waits_if_the_other_came_within_a_service():
    assert periodic_wait_tail(2, 5, 0.25) == pytest.approx(0.75 / 5)
    assert periodic_wait_mean(2, 5) == pytest.approx(0.5 / 5)


def test_the_mean_wait_of_periodic_sources_is_the_integral_of_its_tail():
    integral, _ = quad(lambda time: periodic_wait_tail(6, 7.5, time), 0, 5, points=range(1, 5))
    assert periodic_wait_mean(6, 7.5) == pytest.approx(integral)


def test_enumeration_of_two_equal_sources():
    """Of ten offsets, one makes the second source wait 2 slots, and two make one of the sources wait 1."""
    answers = periodic_answers([Source(10, {2: 1.0})] * 2, longest_wait=None)
    assert answers["wait.mean"] == pytest.approx((2 + 1 + 1) / 20)
    assert answers["wait[2].mean"] == pytest.approx((2 + 1) / 10)


@pytest.mark.parametrize(
    ("services", "rules", "longest_wait"),
    [
        ([{1: 0.7, 4: 0.3}, {2: 0.9, 3: 0.1}], {"patience": qc.Patience(qc.Deterministic(3), "waiting")}, 2),
        ([{2: 1.0}, {2: 1.0}], {"capacity": 1}, 0),
    ],
)
def test_enumeration_agrees_with_the_solver(services, rules, longest_wait):
    sources = [Source(3, services[0]), Source(5, services[1])]
    answers = periodic_answers(sources, longest_wait)
    assert answers == pytest.approx(qc.solve(slotted_queue(sources, **rules)).to_dict(list(answers)))


def test_enumeration_refuses_a_queue_that_keeps_its_backlog_for_ever():
    with pytest.raises(NoExactAnswerError, match="depends on the start"):
        periodic_answers([Source(4, {4: 1.0})], longest_wait=2)
