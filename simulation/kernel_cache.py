"""numba's cache of compiled kernels, made safe: if it is full or damaged, that costs a compilation and nothing else."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps


class KernelCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise nearly anything
            with suppress(OSError):
                self.flush()  # empties the index, so that the next compilation can be saved
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be emptied
            super().save_overload(signature, compiled)


class _CheckedFile(IndexDataCacheFile):  # type: ignore[misc]
    """Each entry carries a checksum, since damaged machine code would crash the process or give wrong numbers.

    It also says what it was compiled from. numba writes its index before the entry, so after a full disk, or a race
    between two processes, the index can point at the code of an older source or of another signature.
    """

    def save(self, key: object, data: object) -> None:
        content = dumps((key, self._source_stamp, data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: object) -> object:
        entry = super().load(key)
        if entry is None:
            return None
        checksum, content = entry
        if hashlib.sha256(content).digest() != checksum:
            return None
        stored_key, stamp, data = pickle.loads(content)  # noqa: S301 (as trusted as the rest of numba's cache)
        return data if (stored_key, stamp) == (key, self._source_stamp) else None
