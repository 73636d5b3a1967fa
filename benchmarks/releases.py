"""An earlier commit of the package, set up so that another process can import it."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

FOLDERS = ("analytic", "fitting", "model", "reading", "reports", "simulation", "validation")


def extracted(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit], cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        raise SystemExit(f"this clone lacks commit {commit}; name a checkout of it with --old")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def installed(checkout: Path, site: Path) -> dict[str, str]:
    """Copies the package into ``site``, and gives the environment variables with which Python finds it there."""
    package = shutil.copytree(checkout / "interface", site / "queuecheck")
    for name in FOLDERS:
        if (checkout / name).is_dir():
            shutil.copytree(checkout / name, package / name)
    environment = {"PYTHONPATH": str(site)}
    script = [sys.executable, "-c", "import queuecheck.validation.suite as module; print(module.__file__)"]
    found = subprocess.run(script, cwd=site, env=os.environ | environment, capture_output=True, text=True)
    if not found.stdout.startswith(str(package)):
        raise RuntimeError(f"the release does not load from its copy: {found.stdout}{found.stderr}")
    return environment
