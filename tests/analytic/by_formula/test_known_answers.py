"""The formulas against published values, and against the other solvers where both apply."""

from pathlib import Path

import numpy as np
import pytest

import queuecheck as qc
from tests.analytic.by_formula.queues import assert_agree, laws, poisson, queue, solved

STATIONS = Path(__file__).parents[2] / "data" / "stations"
METHODS = {
    "general/d-m-1": "gi-m-c",
    "general/erlang-loss": "insensitive",
    "general/infinite-servers": "insensitive",
    "general/m-gamma-1": "m-g-1",
    "general/m-lognormal-1": "m-g-1",
    "general/m-m-20-uniform-patience": "m-m-n-g",
    "general/m-m-5-deadline": "m-m-n-g",
    "general/weibull-m-3": "gi-m-c",
    "rules/breakdowns": "m-g-1",
    "rules/lcfs": "m-g-1",
    "rules/preemptive-m-g-1": "m-g-1",
    "rules/priority-m-g-1": "m-g-1",
    "rules/processor-sharing": "insensitive",
    "rules/random-order": "m-g-1",
    "rules/srpt": "srpt",
}
PH, MIXED = laws()["ph"], laws()["hyperexponential"]
TIME = ["mean", "var", "moment(5)", "cdf(0.01)", "sf(1)", "sf(12)", "quantile(0.9)"]
COUNT = ["mean", "var", "moment(3)", "pmf(0)", "pmf(3)", "cdf(2)", "sf(3)"]
GAPS = [f"interdeparture.{statistic}" for statistic in ("mean", "var", "moment(3)", "lag(1)", "lag(2)", "lag(7)")]


def names(times=("wait", "sojourn"), counts=("in_system", "in_queue")):
    of_times = [f"{time}.{statistic}" for time in times for statistic in TIME]
    return of_times + [f"{count}.{statistic}" for count in counts for statistic in COUNT]


@pytest.mark.parametrize("name", METHODS)
def test_every_claim_is_met(name):
    (scenario,) = qc.load(STATIONS / f"{name}.toml")
    solution = qc.solve(scenario.queue)
    assert solution.method == METHODS[name] and scenario.claims
    for claim in scenario.claims:
        assert solution[claim.metric] == pytest.approx(claim.value, rel=1e-10), claim.metric


def compare(ours, theirs, model, metrics):
    assert_agree(qc.solve(model, method=ours), qc.solve(model, method=theirs), metrics)


@pytest.mark.parametrize("law", [PH, MIXED, qc.Erlang(7, 7)])
def test_m_g_1_with_and_without_a_room_is_the_matrix_solvers(law):
    compare("m-g-1", "block-lu", queue(poisson(0.7), law), [*names(), *GAPS, "in_system.sf(150)"])
    means = ["loss", "utilization", "wait.mean", "wait.cdf(0)", "sojourn.mean"]
    for rate, room in ((0.7, 4), (3, 9), (0.2, 30)):
        compare("m-g-1-k", "block-lu", queue(poisson(rate), law, capacity=room), names(times=()) + GAPS + means)


def test_types_with_their_own_laws():
    metrics = names(("wait", "sojourn", "sojourn[2]"), ("in_system", "in_system[1]", "in_queue[2]"))
    compare("m-g-1", "riccati", queue(poisson(0.3, 0.4), [PH, MIXED]), metrics)


@pytest.mark.parametrize("servers", [1, 2, 7, 60])
def test_gi_m_c_is_the_matrix_solvers(servers):
    for gap in (laws(1 / (0.8 * servers))["ph"], qc.Erlang(4, 3.6 * servers)):
        compare("gi-m-c", "block-lu", queue(qc.Renewal(gap), qc.Exponential(1), servers=servers), names())


@pytest.mark.parametrize(("servers", "rate"), [(1, 0.5), (5, 7), (40, 38)])
def test_exponential_patience_is_the_matrix_solvers(servers, rate):
    model = queue(
        poisson(rate), qc.Exponential(1), servers=servers, patience=qc.Patience(qc.Exponential(0.3), "waiting")
    )
    metrics = [name for name in names(("wait", "sojourn", "wait_all", "wait_lost")) if "sf(12)" not in name]
    compare("m-m-n-g", "block-lu", model, [*metrics, "loss", "utilization"])


def test_m_m_c_and_the_loss_system_are_the_matrix_solvers():
    compare("m-m-c", "block-lu", queue(poisson(4), qc.Exponential(1), servers=5), names() + GAPS)
    compare("insensitive", "block-lu", queue(poisson(4), PH, servers=4, capacity=4), [*names(["sojourn"]), "loss"])


@pytest.mark.parametrize("discipline", ["lcfs", "random"])
def test_the_wait_of_m_m_c_out_of_order_is_that_of_a_tagged_customer(discipline):
    """The state is the number of rivals: all who wait under random order, and later arrivals under LCFS."""
    from scipy.linalg import expm

    rate, servers, n = 2.1, 3, np.arange(150)
    solution = solved("m-m-c", poisson(rate), qc.Exponential(1), servers=servers, discipline=discipline)
    delayed = solved("block-lu", poisson(rate), qc.Exponential(1), servers=servers)["wait.sf(0)"]
    passed_over = n[1:] / (n[1:] + 1) if discipline == "random" else np.ones(149)
    start = 0.3 * 0.7**n if discipline == "random" else n == 0
    moves = rate * np.eye(150, k=1) + servers * np.diag(passed_over, -1) - (rate + servers) * np.eye(150)
    for x in (0.1, 2, 15):
        assert solution[f"wait.sf({x})"] == pytest.approx(delayed * (start @ expm(moves * x)).sum(), rel=1e-8)
    second = 2 * delayed * (start @ np.linalg.inv(moves @ moves)).sum()
    assert solution["wait.moment(2)"] == pytest.approx(second, rel=1e-9)


def test_srpt_keeps_the_order_of_sizes_that_are_equal_on_paper():
    solution = solved("srpt", poisson(1, 1), [qc.Deterministic(3 * 0.1), qc.Deterministic(0.3)], discipline="srpt")
    assert [solution["wait[1].mean"], solution["wait[2].mean"]] == pytest.approx([0.225, 0.225], rel=1e-10)  # M/D/1


def test_a_limit_of_the_fitting_formula_is_the_only_reason_given():
    with pytest.raises(qc.TooLargeError, match=r"^the load is so high"):
        qc.solve(queue(poisson(800), qc.Deterministic(1), capacity=2))


def test_srpt_with_equal_services_is_fcfs_and_with_two_sizes_is_by_hand():
    assert solved("srpt", poisson(0.8), qc.Deterministic(1), discipline="srpt")["wait.mean"] == pytest.approx(2)
    solution = solved("srpt", poisson(0.3, 0.1), [qc.Deterministic(1), qc.Deterministic(3)], discipline="srpt")
    # A short one waits for those with at most 1 left. A long one waits for all, and yields until it has 1 left.
    assert solution["wait[1].mean"] == pytest.approx(0.4 / 2 / 0.7)
    assert solution["wait[2].mean"] == pytest.approx(1.2 / 2 / 0.7 / 0.4 + 2 * 0.3 / 0.7)


def test_poisson_streams_are_recognised_in_every_form():
    forms = [
        qc.Superposition([qc.Poisson(0.2), qc.Renewal(qc.Gamma(1, 2.5))]),
        qc.MMAP([[-0.6]], [[[0.25]], [[0.35]]]),
        qc.MAP([[-0.6]], [[0.6]]),
    ]
    for arrivals in forms:
        assert qc.solve(queue(arrivals, qc.Gamma(2.5, 0.4)))["wait.mean"] == pytest.approx(1.05)


@pytest.mark.parametrize(
    ("arrivals", "others"),
    [
        (qc.MMAP([[-0.3]], batches=[qc.Batch([1, 1], [[0.3]])]), {}),
        (qc.Renewal(qc.Erlang(2, 1)), {}),
        (qc.Poisson(0.5), {"servers": 2}),
        (qc.Poisson(0.5), {"speeds": [2]}),
        (qc.Poisson(0.5), {"baulking": [0, 0.5]}),
        (qc.Poisson(0.5), {"patience": qc.Patience(qc.Exponential(1), "waiting")}),
        (qc.Poisson(0.5), {"breakdowns": qc.Breakdowns(qc.Deterministic(9), qc.Exponential(1))}),
        (qc.Poisson(0.5), {"capacity": 3, "discipline": "srpt"}),
        (qc.Poisson(0.5), {"servers": "infinite", "patience": qc.Patience(qc.Exponential(1), "system")}),
    ],
)
def test_what_no_formula_fits_is_refused(arrivals, others):
    with pytest.raises(qc.UnsupportedError):
        qc.solve(queue(arrivals, qc.Lognormal(-0.5, 0.5), **others))
