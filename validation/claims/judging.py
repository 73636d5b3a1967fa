"""The judge: each claim is held against one reference, which is chosen here."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto

from queuecheck.model.scenario import Claim, Scenario
from queuecheck.simulation.workers import Workers
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.claims.agenda import agenda, described
from queuecheck.validation.claims.simulating import check_by_simulation
from queuecheck.validation.figures.judging import Figures
from queuecheck.validation.results import ScenarioResult
from queuecheck.validation.settings import Settings
from queuecheck.validation.verdicts import Expectation, judge_by_solver


class Reference(Enum):
    SOLVER = auto()
    SIMULATION = auto()
    REPETITIONS = auto()  # of the claim's own run


def reference_of(claim: Claim, expected: Expectation | None = None) -> Reference:
    """``expected`` is what the claim says, beside the solver's value. Without it, the solver is not considered."""
    if claim.run:
        return Reference.REPETITIONS
    return Reference.SOLVER if expected and expected.is_backed else Reference.SIMULATION


def check_claims(
    scenario: Scenario,
    settings: Settings,
    alpha: Alpha,
    workers: Workers,
    tell: Callable[[str], None],
    confirm_solver: bool = True,
) -> ScenarioResult:
    """The verdicts on the solver's values, and then on the claims, in their order.

    Our simulation is the reference where the solver is none, and confirms the solver elsewhere. Without
    ``confirm_solver``, the solver decides alone what it can, and only the claims get a verdict.
    """
    claims = scenario.claims
    simulated = [place for place, claim in enumerate(claims) if claim.is_simulated]
    figures = Figures(scenario, settings, alpha.half.among(len(simulated)), workers)
    figures.repeat([place for place in simulated if reference_of(claims[place]) is Reference.REPETITIONS], tell)
    tell("solving")
    todo = agenda(scenario, settings.margin, limits={place: figures.limits(place) for place in simulated})
    first_claim = len(todo.items) - len(claims)
    of_solver, of_claims = todo.items[:first_claim], todo.items[first_claim:]

    verdicts = {
        place: judge_by_solver(expected, settings.strict)
        for place, (_, expected) in enumerate(of_claims)
        if not (confirm_solver or place in simulated) and reference_of(claims[place], expected) is Reference.SOLVER
    }
    rest = [place for place in range(len(claims)) if place not in verdicts]
    if verdicts:
        still_wanted = {of_claims[place][0] for place in rest}
        of_solver = [item for item in of_solver if item[0] in still_wanted]
    if rest or confirm_solver:
        todo = replace(todo, items=[*of_solver, *(of_claims[place] for place in rest)])
        result = check_by_simulation(scenario, todo, settings, alpha.half if simulated else alpha, workers, tell)
        verdicts.update(zip(rest, result.checks[len(of_solver) :], strict=True))
    else:
        result = described(scenario, todo)
    for place in simulated:
        verdicts[place] = figures.judge(place, verdicts[place], result.warm_up)
    confirmations = result.checks[: len(of_solver)] if confirm_solver else ()
    return replace(result, checks=(*confirmations, *(verdicts[place] for place in range(len(claims)))))
