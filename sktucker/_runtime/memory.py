"""Refuse work that cannot fit, before the operating system ends the process for it."""

import os
import re
import sys
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

_ALWAYS_FITS = 32 << 20
_OVERRIDE = "SKTUCKER_AVAILABLE_MEMORY"
_SIZE = re.compile(r"(\d+\.?\d*(?:e\+?\d{1,2})?) *(?:([kmgtp])(i?))?b?")
# Folder, limit, usage, and the kinds of usage that the system frees on demand. Shared memory
# and tmpfs count under "file" and "cache", but not under these.
_CGROUP_FILES = (
    (
        "sys/fs/cgroup",
        "memory.max",
        "memory.current",
        ("active_file", "inactive_file", "slab_reclaimable"),
    ),
    (
        "sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


class TooLargeError(ValueError, MemoryError):
    """The result or workspace asked for would not fit in memory."""


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _number(path: Path, label: str = "") -> int | None:
    found = re.search(rf"^{label}:?\s*(\d+)", _read(path), re.MULTILINE)
    return int(found[1]) if found else None


def _container_room(root: Path) -> Iterator[int]:
    """Give the bytes that each control group around this process still allows."""
    groups = {Path()}
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            group = Path(name.lstrip("/"))
            groups.update([group, *group.parents])
    for mount, limit_file, usage_file, reclaimable in _CGROUP_FILES:
        for group in groups:
            folder = root / mount / group
            if (limit := _number(folder / limit_file)) is not None:
                cached = sum(_number(folder / "memory.stat", kind) or 0 for kind in reclaimable)
                yield limit - max((_number(folder / usage_file) or 0) - cached, 0)


def _process_room(root: Path) -> Iterator[int]:
    """Give the bytes that `ulimit -v` and `ulimit -d` still allow."""
    for limit_label, used_label in (("address space", "VmSize"), ("data size", "VmData")):
        limit = _number(root / "proc/self/limits", f"Max {limit_label}")
        if limit is not None:
            yield limit - 1024 * (_number(root / "proc/self/status", used_label) or 0)


def available_bytes(root: Path = Path("/")) -> int:
    """Return the tightest known limit on new allocations."""
    machine = _number(root / "proc/meminfo", "MemAvailable")
    if machine is not None:
        machine *= 1024
    elif hasattr(os, "sysconf"):
        machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    else:
        machine = sys.maxsize
    return max(0, min([machine, *_container_room(root), *_process_room(root)]))


def describe_bytes(count: int) -> str:
    units = ("bytes", "kB", "MB", "GB", "TB", "PB")
    power = min((len(str(count)) - 1) // 3, len(units) - 1)
    return f"{Decimal(count) / 1000**power:.3g} {units[power]}"


def _stated_bytes() -> int | None:
    """Return the bytes that the user says are available, if any."""
    stated = os.environ.get(_OVERRIDE, "").strip()
    if not stated:
        return None
    if stated.lower() == "unlimited":
        return sys.maxsize
    if not (size := _SIZE.fullmatch(stated.lower())):
        raise ValueError(f"{_OVERRIDE} is {stated!r}; use a size such as 16GB, or unlimited.")
    power = "kmgtp".index(size[2]) + 1 if size[2] else 0
    return int(Decimal(size[1]) * (1024 if size[3] else 1000) ** power)


def require_memory(needed: int, purpose: str, remedy: str) -> None:
    if needed <= _ALWAYS_FITS:
        return
    stated = _stated_bytes()
    available = available_bytes() if stated is None else stated
    if needed > available:
        override = (
            f"If more is available, set the environment variable {_OVERRIDE} to that size."
            if stated is None
            else f"The environment variable {_OVERRIDE} sets what counts as available."
        )
        raise TooLargeError(
            f"{purpose} needs about {describe_bytes(needed)} of memory, but only "
            f"{describe_bytes(available)} is available. {remedy} {override}"
        )
