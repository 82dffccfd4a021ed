"""Compile all the kernels ahead of any fit."""

import os
import warnings
from contextlib import suppress
from pathlib import Path

# Importing a module declares its kernels.
from sktucker._kernels import (  # noqa: F401
    blocked,
    by_id,
    descending,
    fibre_gram,
    matmul,
    nodes,
    non_negative,
    observed,
    sorting,
    unblocked,
)
from sktucker._kernels.jit import IS_ENABLED, KERNELS


def precompile() -> Path | None:
    """Compile all of sktucker's inner loops now, so that no later fit has to wait for that.

    Call it when you build an image. It covers every estimator, rank and number of modes, in both
    float64 and float32. The code is stored on disk, where later processes find it if their CPU is
    of the same kind. The manual's section on the compile cache says how to compile for other CPUs.

    Returns
    -------
    folder : pathlib.Path or None
        The folder that holds the code. If it could not be stored, there is a `RuntimeWarning`,
        the result is None, and only this process gains.

    Examples
    --------
    In a Dockerfile::

        RUN python -c "import sktucker; sktucker.precompile()"
    """
    if not IS_ENABLED:
        raise RuntimeError("NUMBA_DISABLE_JIT is set, so nothing can be compiled. Unset it.")
    if not any(kernel.loaded for kernel in KERNELS):
        _round_file_times()
    for kernel in KERNELS:
        kernel.load()
    folders = [
        k.files.lasting.folder
        for k in KERNELS
        if k.files and k.files.lasting.count_signatures() >= len(k.declared)
    ]
    if len(folders) < len(KERNELS):
        warnings.warn(
            "sktucker could not store its compiled code, so other processes will compile again. "
            "Set NUMBA_CACHE_DIR to a writable folder with some room, before Python starts.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return folders[0]


def _round_file_times() -> None:
    """Drop the fractions of seconds from the sources' times, as saving an image would.

    Before 0.68, numba discards stored code if the time of its source has changed at all.
    """
    with suppress(OSError):
        for source in Path(__file__).parent.glob("*.py"):
            status = source.stat()
            os.utime(source, (status.st_atime, int(status.st_mtime)))
