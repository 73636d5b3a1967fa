"""Helpers that several test modules share."""

import sys
from pathlib import Path

from typer.testing import CliRunner

from queuecheck.cli import app

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
COMMAND = [sys.executable, "-m", "queuecheck"]

# Its mean wait is 1, and its mean sojourn 2.
MM1 = """time = "continuous"
[arrivals]
kind = "poisson"
rate = 0.5
[service]
kind = "exponential"
rate = 1
"""


def write(text, name="queue.toml"):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def claiming(values, options=""):
    return f'{MM1}[[claims]]\nsource = "a paper"\n{options}\n[claims.values]\n{values}\n'


def run(*arguments):
    """The command line, in this process. An exception that escapes it fails the test."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
