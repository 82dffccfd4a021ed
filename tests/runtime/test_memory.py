"""What counts as available memory, and fits under a cap."""

import pytest

from sktucker._runtime import memory
from tests.helpers import linux_only, run_python

OVERRIDE = "SKTUCKER_AVAILABLE_MEMORY"
VERSION_1 = {
    "proc/self/cgroup": "4:memory:/docker/abc\n3:cpu:/",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "7000",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": "6000",
}
VERSION_2 = {
    "proc/self/cgroup": "0::/pod/box",
    "sys/fs/cgroup/pod/box/memory.max": "max",
    "sys/fs/cgroup/pod/memory.max": "5000",
    "sys/fs/cgroup/pod/memory.current": "4900",
}
STAT_1, STAT_2 = "sys/fs/cgroup/memory/memory.stat", "sys/fs/cgroup/pod/memory.stat"
CONTAINERS = {
    "none": ({}, 8_192_000),
    "version 1": (VERSION_1, 1000),
    "version 1, cache and tmpfs": (
        VERSION_1
        | {
            STAT_1: "active_file 1\ntotal_cache 5500\ntotal_shmem 2000\n"
            "total_inactive_file 500\ntotal_active_file 3000"
        },
        4500,
    ),
    "version 2, cache and tmpfs": (
        VERSION_2
        | {
            STAT_2: "file 4500\nshmem 1000\ninactive_file 500\nactive_file 3000\n"
            "slab_reclaimable 20\nslab_unreclaimable 7"
        },
        3620,
    ),
    "counters that lag": (VERSION_2 | {STAT_2: "active_file 6000"}, 5000),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_container_limits(tmp_path, container):
    files, expected = CONTAINERS[container]
    files = {"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable:  8000 kB", **files}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.available_bytes(tmp_path) == expected


@pytest.mark.parametrize(
    ("stated", "n_bytes"),
    [
        ("", 10**8),
        ("2000000000", 2 * 10**9),
        ("2e9", 2 * 10**9),
        ("1.5 GB", 15 * 10**8),
        ("64m", 64 * 10**6),
        ("3GiB", 3 * 2**30),
        ("unlimited", 2**63 - 1),
    ],
)
def test_the_override_replaces_what_the_system_says(monkeypatch, stated, n_bytes):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**8)
    monkeypatch.setenv(OVERRIDE, stated)
    memory.require_memory(n_bytes, "This", "Ask for less.")
    with pytest.raises(MemoryError, match=f"Ask for less. .*{OVERRIDE}"):
        memory.require_memory(n_bytes + 1, "This", "Ask for less.")


@pytest.mark.parametrize("stated", ["plenty", "-1", "4 bananas"])
def test_an_override_that_is_no_size(monkeypatch, stated):
    monkeypatch.setenv(OVERRIDE, stated)
    with pytest.raises(ValueError, match=f"{OVERRIDE} is '{stated}'; use a size"):
        memory.require_memory(10**9, "This", "Ask for less.")


@linux_only
@pytest.mark.slow
def test_a_fit_under_a_memory_cap():
    script = """
import resource, psutil, sktucker
from sktucker.datasets import make_random_tensor
X = make_random_tensor((10**6,) * 3, 10**6, random_state=0)
model = sktucker.TuckerHOQRI(2, tol=0, max_iter=1).fit(X)
cap = psutil.Process().memory_info().vms + 700 * 10**6
resource.setrlimit(resource.RLIMIT_AS, (cap, resource.getrlimit(resource.RLIMIT_AS)[1]))
try:
    model.set_params(rank=40).fit(X)
except ValueError as error:
    print(error)
print(model.set_params(rank=4).fit(X).rank_)
"""
    refusal, ranks = run_python("-c", script).stdout.splitlines()
    assert "GB of memory, but only" in refusal
    assert ranks == "(4, 4, 4)"
