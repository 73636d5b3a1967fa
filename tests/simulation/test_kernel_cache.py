"""A cache of compiled kernels that is damaged or full."""

import errno
import os
import runpy
from pathlib import Path

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from tests.support.commands import write

SOURCE = "from queuecheck.simulation.jit import kernel\n@kernel\ndef scaled(x):\n    return {} * x\n"


@pytest.fixture(autouse=True)
def cache_beside_the_source(monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")


def called_afresh():
    """The value at 7, and whether the kernel came from the cache."""
    scaled = runpy.run_path(os.path.abspath("scaling.py"), run_name=__name__)["scaled"]
    return scaled(7), bool(scaled.stats.cache_hits)


def flipped(data):
    middle = len(data) // 4
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [("nbi", lambda data: b""), ("nbi", lambda data: data[:40]), ("nbc", lambda data: data[:40]), ("nbc", flipped)],
)
def test_a_damaged_cache_is_compiled_again_and_mended(suffix, damage):
    write(SOURCE.format(2), "scaling.py")
    assert called_afresh() == (14, False)
    (file,) = Path("__pycache__").glob(f"*.{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [called_afresh(), called_afresh()] == [(14, False), (14, True)]


def test_a_full_cache_neither_stops_a_run_nor_revives_the_code_of_an_older_source(monkeypatch):
    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write(SOURCE.format(2), "scaling.py")
    called_afresh()
    write(SOURCE.format(30), "scaling.py")
    monkeypatch.setattr(IndexDataCacheFile, "_save_data", no_room)  # the small index still fits
    assert [called_afresh(), called_afresh()] == [(210, False)] * 2
