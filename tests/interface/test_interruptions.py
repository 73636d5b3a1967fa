"""Signals, full disks, closed pipes and lost workers."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest
from distributed import LocalCluster

import queuecheck as qc
from tests.support.commands import COMMAND, MM1, claiming, run, write
from tests.support.models import bundled
from tests.support.processes import is_gone, wait_until

REPORT = Path("queuecheck-report")


@pytest.mark.parametrize(
    ("sent", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)], ids=["ctrl-c", "kill"]
)
def test_an_interrupted_run_stops_its_workers_and_resumes_to_the_same_results(sent, status):
    (
        write(claiming('"load" = 0.5'), "suite/a.toml"),
        write(claiming('"wait.sf(6)" = 0.0248935', "tolerance = 1e-5"), "suite/b.toml"),
    )
    options = "validate", "suite", "--margin", "0.005"
    assert run(*options, "--jobs", 1).exit_code == 0
    unbroken = (REPORT / "results.json").read_text()

    process = subprocess.Popen(
        [*COMMAND, *options, "--jobs", "2"], stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    assert "[1/2] a: pass" in process.stderr.readline()
    workers = psutil.Process(process.pid).children(recursive=True)
    # A terminal signals the whole group, and a kill reaches the parent alone.
    (os.killpg if sent == signal.SIGINT else os.kill)(process.pid, sent)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == status and "Traceback" not in errors
    wait_until(lambda: all(map(is_gone, workers)))
    assert len(workers) >= 2 and not list(REPORT.glob("[!.]*"))

    resumed = run(*options, "--jobs", 1, "--resume")
    assert "a: pass (resumed)" in resumed.stderr and "b: pass\n" in resumed.stderr
    assert (REPORT / "results.json").read_text() == unbroken


def test_resume_does_not_reuse_a_scenario_that_changed():
    def stop(line, done):
        if done:
            raise KeyboardInterrupt

    path = write(claiming('"load" = 0.5'))
    with pytest.raises(KeyboardInterrupt):
        qc.validate(path, out=REPORT, progress=stop)
    assert qc.validate(write(claiming('"load" = 0.6')), out=REPORT, resume=True).verdict == "fail"


def test_an_unwritable_folder_is_found_before_simulating():
    done = run("validate", write(MM1), "--out", "queue.toml/report")
    assert done.exit_code == 2 and done.stderr.startswith("error: cannot write to")


def test_a_full_disk_gives_a_clear_error_and_leaves_the_old_files_whole():
    run("validate", write(MM1), "--margin", 0.3)
    before = {path: path.read_bytes() for path in REPORT.iterdir()}

    def little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    done = subprocess.run(
        [*COMMAND, "report", REPORT / "results.json"], capture_output=True, text=True, preexec_fn=little_room
    )
    assert done.returncode == 2 and "cannot write to" in done.stderr and "Traceback" not in done.stderr
    assert {path: path.read_bytes() for path in REPORT.iterdir()} == before


def test_a_closed_pipe_does_not_change_the_outcome():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run(
        [*COMMAND, "validate", write(claiming('"load" = 0.5'))],
        stdout=writing,
        stderr=writing,
        stdin=subprocess.DEVNULL,
    )
    os.close(writing)
    assert done.returncode == 0 and json.loads((REPORT / "results.json").read_text())["verdict"] == "pass"


def test_an_ascii_locale():
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    path = write('name = "\u03bb caf\u00e9"\n' + claiming('"load" = 0.5'))
    done = subprocess.run([*COMMAND, "validate", path], capture_output=True, env=ascii_only)
    assert done.returncode == 0 and b"\\u03bb caf\\xe9" in done.stdout
    assert "\u03bb caf\u00e9" in (REPORT / "summary.md").read_text(encoding="utf-8")


def test_dask_gives_the_local_results_even_if_a_worker_is_killed():
    queue, options = bundled("map-m-n"), {"metrics": ["wait.mean", "in_system.pmf(15)"], "customers": 10**7}
    local = qc.simulate(queue, jobs=1, **options).to_dict()
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        remote = {"backend": "dask", "scheduler": cluster.scheduler_address}
        killed = []

        def kill_a_busy_worker():
            wait_until(lambda: any(one.processing for one in cluster.scheduler.workers.values()))
            busy = next(one for one in cluster.scheduler.workers.values() if one.processing)
            os.kill(busy.pid, signal.SIGKILL)
            killed.append(busy.pid)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        assert qc.simulate(queue, **options, **remote).to_dict() == local
        assert killed
        killer.join()
        for asked in ("m-m-c", ["m-m-c", "ph-ph-1"]):  # replications are shared out, and then whole scenarios
            assert qc.validate(asked, margin=0.2, out="out", **remote) == qc.validate(asked, margin=0.2, jobs=1)


def test_an_install_that_can_cache_nothing_still_simulates():
    """A file in the way of each cache folder stops root too, which permissions would not."""
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(Path(qc.__file__).parent, Path("site/queuecheck").absolute(), ignore=ignored)
    blocked = str(write("", copy / "simulation/__pycache__"))
    places = {"PYTHONPATH": str(copy.parent), "HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": blocked}
    script = "import queuecheck as qc; print(qc.__file__, qc.simulate('m-m-c', metrics='load')['load'].estimate)"
    done = subprocess.run([sys.executable, "-c", script], env=os.environ | places, capture_output=True, text=True)
    assert done.stdout.startswith(str(copy)), done.stderr
    assert float(done.stdout.split()[-1]) == pytest.approx(0.6, rel=0.02)
