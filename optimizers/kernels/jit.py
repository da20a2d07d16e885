"""Compilation with an on-disk cache that cannot go stale."""

import functools
import hashlib
import inspect
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise. Infinities keep their meaning: needs use them.
_FASTMATH = {"contract", "reassoc", "nsz"}
_KERNEL_IMPORT = re.compile(rb"^from (stenv\.[\w.]+) import", re.MULTILINE)


def kernel(function: Function) -> Function:
    """Compile `function` on first use. It releases the GIL, and x / 0 follows IEEE.

    Numba notices a change to a function's own file only, not to the kernels it calls. Each
    module therefore gets a cache folder named after its source and that of all it imports.
    """
    outer = numba.config.CACHE_DIR
    root = outer or Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    numba.config.CACHE_DIR = str(Path(root, "stenv", _digest(function.__module__)))
    try:
        decorate = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=_FASTMATH)
        return cast(Function, decorate(function))
    finally:
        numba.config.CACHE_DIR = outer


@functools.cache
def _digest(module: str) -> str:
    source = Path(inspect.getfile(sys.modules[module])).read_bytes()
    imported = "".join(_digest(name.decode()) for name in _KERNEL_IMPORT.findall(source))
    return hashlib.sha256(source + imported.encode()).hexdigest()[:16]
