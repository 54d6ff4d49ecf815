"""Refusing work that cannot fit in memory, before any of it is allocated."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from mpecdemand.common.errors import InputError

GIGABYTE, BYTES_PER_TASK = 2**30, 2000
LIMIT_VARIABLE = "MPECDEMAND_MEMORY_GB"


def memory_limit() -> float:
    """Bytes that one model may take: three quarters of what this process can have, unless the environment says."""
    if setting := os.environ.get(LIMIT_VARIABLE):
        try:
            return float(setting) * GIGABYTE
        except ValueError:
            raise InputError(f"{LIMIT_VARIABLE} must be a number of gigabytes, not {setting!r}.") from None
    try:
        import resource

        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_group_limits()]
    except (ImportError, AttributeError, ValueError, OSError):
        return 8.0 * GIGABYTE
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
        # Libraries reserve much of it, and use little.
        with suppress(OSError):
            address_space -= int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
        limits.append(address_space)
    return 0.75 * min(limits)


@cache
def _group_limits() -> list[int]:
    """Those of this process's control groups, as in a container or a batch job, and of the groups above them."""
    limits = []
    with suppress(OSError):
        for _, kinds, path in (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()):
            name = "memory.limit_in_bytes" if "memory" in kinds else "" if kinds else "memory.max"
            for folder in (Path(path), *Path(path).parents) if name else ():
                with suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{'memory' if kinds else ''}{folder}", name).read_text()))
    return limits


def require_tasks(option: str, count: int) -> None:
    require_memory(BYTES_PER_TASK * float(count), f"{option}={count:,}", "A few hundred or a few thousand serve.")


def require_memory(needed: float, what: str, remedy: str) -> None:
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} would take about {needed / GIGABYTE:,.1f} GB, past the limit of {limit / GIGABYTE:,.1f} GB "
            f"({LIMIT_VARIABLE} sets it). {remedy}"
        )
