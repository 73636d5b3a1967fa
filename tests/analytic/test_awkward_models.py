"""Ordinary queues that trip up matrix methods, against closed forms or the simulation."""

import math
import tracemalloc

import numpy as np
import pytest

import queuecheck as qc
from tests.support.models import changed, mmc, two_streams

ONE, TWO = qc.Deterministic(1), qc.Deterministic(2)


def slotted(arrivals, service, **others):
    return qc.Queue(time="discrete", arrivals=arrivals, service=service, **others)


def continuous(arrivals, service, **others):
    return qc.Queue(time="continuous", arrivals=arrivals, service=service, **others)


def erlang_c(servers, offered):
    blocking = 1.0
    for n in range(1, servers + 1):
        blocking = offered * blocking / (n + offered * blocking)
    return blocking / (1 - offered / servers * (1 - blocking))


AWKWARD = {
    "periodic arrivals": slotted(qc.Renewal(qc.Deterministic(4)), qc.Geometric(0.4)),
    "periodic arrivals and service": slotted(qc.Renewal(qc.PMF([2, 6], [0.5, 0.5])), qc.PMF([2, 4], [0.7, 0.3])),
    "nobody ever waits": slotted(qc.Renewal(qc.Deterministic(3)), TWO),
    "cyclic phases": continuous(qc.MAP([[-1, 0], [0, -4]], [[0, 1], [4, 0]]), qc.Exponential(1.5), servers=2),
    "transient arrival phase": continuous(qc.MAP([[-3, 1], [0, -1]], [[2, 0], [0, 1]]), qc.Erlang(2, 4)),
    "transient slotted phase": slotted(qc.MAP([[0.1, 0.2], [0, 0.7]], [[0.7, 0], [0, 0.3]]), TWO),
    "unused service phase": continuous(qc.Poisson(1), qc.PH([1, 0], [[-1, 0], [1, -5]]), servers=2),
    "one slot to start": slotted(qc.Bernoulli(0.6), qc.Geometric(0.5), patience=qc.Patience(ONE, "waiting")),
    "one slot in all": slotted(qc.Bernoulli(0.6), qc.Geometric(0.5), patience=qc.Patience(ONE, "system")),
    "never empty": slotted(
        qc.Bernoulli(1), qc.PMF([2, 3], [0.5, 0.5]), patience=qc.Patience(qc.Deterministic(6), "waiting")
    ),
    "no waiting room": continuous(qc.Poisson(3), qc.Erlang(2, 2), servers=2, capacity=2),
    "overload with patience": changed(
        mmc(3, 0.5), arrivals=qc.Poisson(9), patience=qc.Patience(qc.Exponential(0.5), "waiting")
    ),
    "slow modulation": slotted(qc.MAP([[0.899, 0.001], [0.001, 0.599]], [[0.1, 0], [0, 0.4]]), TWO),
    "stiff arrivals": continuous(qc.MAP([[-1e6, 999_999], [1e6, -1e6]], [[1, 0], [0, 0]]), qc.Exponential(1)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_solver_and_simulation_agree(name):
    qc.assert_valid(qc.Scenario(AWKWARD[name], name), margin=0.1, max_customers=10**7, jobs=1)


@pytest.mark.parametrize("method", [None, "matrix-geometric", "ramaswami", "riccati"])
def test_load_0999(method):
    assert qc.solve(mmc(1, 0.999), method=method)["wait.mean"] == pytest.approx(999, rel=1e-8)


def test_load_0999_slotted_and_deterministic():
    p, q = 0.4995, 0.5
    assert qc.solve(slotted(qc.Bernoulli(p), qc.Geometric(q)))["sojourn.mean"] == pytest.approx(
        (1 - p) / (q - p), rel=1e-8
    )
    assert qc.solve(continuous(qc.Poisson(0.999), ONE))["wait.mean"] == pytest.approx(499.5, rel=1e-7)


@pytest.mark.parametrize("method", ["riccati", "block-lu"])
def test_rates_a_million_apart(method):
    service = qc.Hyperexponential([0.999, 0.001], [1e3, 1e-3])
    rate = 0.8 / service.mean
    solution = qc.solve(continuous(qc.Poisson(rate), service), method=method)
    assert solution["wait.mean"] == pytest.approx(rate * service.moment(2) / 0.4, rel=1e-7)
    assert solution["in_system.pmf(0)"] == pytest.approx(0.2, rel=1e-7)


@pytest.mark.parametrize("method", ["block-lu", "matrix-geometric", "ramaswami"])
def test_a_thousand_servers(method):
    solution = qc.solve(mmc(1000, 0.95), method=method)
    assert solution["wait.mean"] == pytest.approx(erlang_c(1000, 950) / 50, rel=1e-8)
    assert abs(solution["interdeparture.lag(2)"]) < 1e-9  # Burke's theorem


def test_ten_thousand_servers_do_not_overflow():
    assert qc.solve(mmc(10_000, 0.99))["wait.sf(0)"] == pytest.approx(erlang_c(10_000, 9900), rel=1e-8)
    solution = qc.solve(two_streams(0.8, 10_000, 0.00157))
    assert math.isfinite(solution["interdeparture.lag(1)"]) and 0 < solution["queue_empty"] < 1


@pytest.mark.parametrize(
    "queue",
    [
        continuous(qc.Poisson(1), qc.Erlang(20, 20), servers=200),
        slotted(qc.Bernoulli(1e-6), qc.Deterministic(10**5)),
        slotted(qc.Bernoulli(0.5), TWO, patience=qc.Patience(qc.Deterministic(10**9), "system")),
        continuous(qc.Superposition([qc.MAP(np.ones((9, 9)) - 10 * np.eye(9), np.eye(9))] * 6), qc.Exponential(9)),
    ],
)
def test_a_model_too_large_is_refused_before_the_memory_is_taken(queue):
    tracemalloc.start()
    with pytest.raises(qc.TooLargeError, match=r"is (above 1e15|[\d,]+), and the limit is [\d,]+"):
        qc.solve(queue)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_a_queue_without_a_solver_is_refused_but_its_claims_are_checked():
    service = qc.Lognormal(-0.5, 0.5)
    queue = continuous(qc.Poisson(1), service, speeds=[1 + 1e-9])  # no formula takes speeds
    with pytest.raises(qc.UnsupportedError, match="no exact solver covers"):
        qc.solve(queue)
    exact = service.moment(2) / (2 * (1 - service.mean))
    assert qc.validate(queue, {"wait.mean": exact}).verdict == "pass"
    assert qc.validate(queue, {"wait.mean": 1.05 * exact}).checks[0].contradicted_by == ("simulation",)


@pytest.mark.parametrize(
    ("metric", "value", "parts"),
    [
        ("sojourn.cdf(0.3)", 1, {"service": qc.Deterministic(3 * 0.1), "servers": "infinite"}),
        ("sojourn.sf(0.3)", 0.5, {"service": qc.PMF([3 * 0.1, 1], [0.5, 0.5]), "servers": 2, "capacity": 2}),
        ("sojourn.cdf(0.3)", 0.35 * 0.5, {"service": qc.PMF([3 * 0.1, 1], [0.5, 0.5])}),
        (
            "wait_lost.cdf(0.3)",
            1,
            {"service": qc.Exponential(1), "patience": qc.Patience(qc.Deterministic(3 * 0.1), "waiting")},
        ),
    ],
)
def test_a_fixed_time_that_equals_the_argument_on_paper_is_not_above_it(metric, value, parts):
    queue = qc.Queue(time="continuous", arrivals=qc.Poisson(1), **parts)
    assert qc.solve(queue)[metric] == pytest.approx(value)
