"""The ``assert_queue`` fixture. pytest loads this module in every project, so it imports nothing heavy."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from queuecheck.validation.results import Report

_OPTIONS: dict[str, Callable[[str], float]] = {"margin": float, "alpha": float, "seed": int, "max_customers": int}


def pytest_addoption(parser: "pytest.Parser") -> None:
    group = parser.getgroup("queuecheck")
    for name, kind in _OPTIONS.items():
        group.addoption(f"--queuecheck-{name.replace('_', '-')}", type=kind, help=f"default {name} of assert_queue")


@pytest.fixture
def assert_queue(pytestconfig: "pytest.Config") -> Callable[..., "Report"]:
    """``queuecheck.assert_valid``, with defaults from the --queuecheck-* options."""
    from queuecheck.api import assert_valid

    given = {name: pytestconfig.getoption(f"queuecheck_{name}") for name in _OPTIONS}
    return partial(assert_valid, **{name: value for name, value in given.items() if value is not None})
