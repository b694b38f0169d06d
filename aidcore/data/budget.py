"""How much memory a run may use when its spec does not say."""

from __future__ import annotations

import sys
from contextlib import suppress
from pathlib import Path

# A container's limit and use, under the second and the first version of cgroups.
_CONTAINER = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "total_rss"),
)
_LEAST = 2**26


def default_memory() -> int:
    """Four fifths of what is free: on the machine, in its container, and under the process's own limits."""
    import psutil

    free = [psutil.virtual_memory().available]
    for limit, statistics, field in _CONTAINER:
        with suppress(OSError, ValueError, KeyError):
            used = dict(line.split() for line in Path(statistics).read_text().splitlines())[field]
            free.append(int(Path(limit).read_text()) - int(used))
    if sys.platform == "linux":
        import resource

        taken = psutil.Process().memory_info()
        for kind, size in ((resource.RLIMIT_AS, taken.vms), (resource.RLIMIT_DATA, taken.data)):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                free.append(cap - size)
    return max(int(0.8 * min(free)), _LEAST)
