"""Plant each fault in a copy of the package, and run a bundled suite on it until a scenario does not pass.

The engines' cross-check is off, since it would catch a fault in one engine before the statistics had their turn.
A fault in a compiled file pays for compiling its kernels again.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import queuecheck as qc
from queuecheck.reports.findings import list_problems
from queuecheck.simulation.workers import Workers
from queuecheck.validation.alpha import Alpha
from queuecheck.validation.claims.judging import check_claims
from queuecheck.validation.settings import Settings
from tests.support.commands import ROOT
from tests.support.planted_faults import Fault

PACKAGE = Path(qc.__file__).parent


def caught(fault: Fault) -> list[str]:
    """The verdict, the scenario and the first complaint."""
    return printed_with(fault, "tests.support.planting", fault.suspect)


def printed_with(fault: Fault, module: str, *arguments: str) -> list[str]:
    """The lines that a module prints when it runs on a copy of the package that has the fault."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(shutil.copytree(PACKAGE, Path(folder, "queuecheck")), fault.file)
        source = path.read_text()
        if source.count(fault.right) != 1:
            raise LookupError(f"{fault.file} holds {fault.right!r} {source.count(fault.right)} times")
        path.write_text(source.replace(fault.right, fault.wrong))
        command = [sys.executable, "-m", module, *arguments]
        done = subprocess.run(
            command,
            env=os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(ROOT)])},
            capture_output=True,
            text=True,
        )
    if done.returncode:
        raise RuntimeError(f"the fault crashed the run, so it says nothing about verdicts:\n{done.stderr}")
    return done.stdout.splitlines()


def first_to_notice(suspect: str) -> tuple[str, str, str]:
    """Each scenario gets the same result here as within the whole suite, so the order is free."""
    suite = qc.load("default")
    if suspect not in [scenario.name for scenario in suite]:
        suite = qc.load("stations")
    settings = Settings(engine="compiled")
    for scenario in sorted(suite, key=lambda scenario: scenario.name != suspect):
        try:
            result = check_claims(scenario, settings, Alpha(settings.alpha, len(suite)), Workers(), lambda _: None)
        except qc.QueueCheckError as error:
            return "error", scenario.name, str(error)
        if found := list_problems(qc.Report((result,))):
            return (
                result.verdict,
                scenario.name,
                f"{found[0].subject}" + f" and {len(found) - 1} more" * (len(found) > 1),
            )
    return "pass", "-", "-"


if __name__ == "__main__":
    print(*first_to_notice(sys.argv[1]), sep="\n")
