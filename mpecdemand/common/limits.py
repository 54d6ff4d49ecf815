"""Refusing work that cannot fit in memory, before any of it is allocated.

A process that runs out of memory is often killed with no message. So code that is about to build something large
estimates its size, and calls `require_memory`.
"""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from mpecdemand.common.errors import InputError

GIGABYTE = 2**30

# The environment variable by which a user sets the limit, in gigabytes.
LIMIT_VARIABLE = "MPECDEMAND_MEMORY_GB"

# The fraction of the available memory that one model may take. The rest is for the data, the interpreter and other
# programs, and for the roughness of the estimates.
USABLE_FRACTION = 0.75

# The limit where the system cannot be asked, as on Windows. It is a guess at an ordinary computer.
DEFAULT_LIMIT = 8.0 * GIGABYTE

# A rough size for one task's description and result. It only has to catch a count that is absurd, such as a billion.
BYTES_PER_TASK = 2000


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise an `InputError` if `needed` bytes are past the limit. It names `what` needs them, and a `remedy`."""
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} would take about {needed / GIGABYTE:,.1f} GB, past the limit of {limit / GIGABYTE:,.1f} GB "
            f"({LIMIT_VARIABLE} sets it). {remedy}"
        )


def require_tasks(option: str, count: int) -> None:
    """Raise an `InputError` if an option asks for so many starts or replications that even their list would not fit."""
    require_memory(BYTES_PER_TASK * float(count), f"{option}={count:,}", "A few hundred or a few thousand serve.")


def memory_limit() -> float:
    """Return the bytes that one model may take.

    Unless the environment sets it, this is a fraction of the least of the machine's memory, the limits of the process's
    control groups, and what is left of its address space.
    """
    if setting := os.environ.get(LIMIT_VARIABLE):
        try:
            return float(setting) * GIGABYTE
        except ValueError:
            raise InputError(f"{LIMIT_VARIABLE} must be a number of gigabytes, not {setting!r}.") from None
    try:
        import resource

        page_size = os.sysconf("SC_PAGE_SIZE")
        limits = [page_size * os.sysconf("SC_PHYS_PAGES"), *_group_limits()]
    except (ImportError, AttributeError, ValueError, OSError):
        return DEFAULT_LIMIT

    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space > 0:  # It is negative if there is no limit.
        # Libraries reserve much address space that they never use, so what is taken already must be subtracted.
        with suppress(OSError):
            address_space -= int(Path("/proc/self/statm").read_text().split()[0]) * page_size
        limits.append(address_space)
    return USABLE_FRACTION * min(limits)


@cache
def _group_limits() -> list[int]:
    """Return the memory limits, in bytes, of this process's Linux control groups and of the groups above them.

    Containers and batch jobs are limited in this way. Elsewhere the list is empty.
    """
    try:
        memberships = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    limits = []
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        if not controllers:  # Version 2 of control groups has one tree for every resource.
            root, file_name = "/sys/fs/cgroup", "memory.max"
        elif "memory" in controllers:  # Version 1 has a tree for each.
            root, file_name = "/sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        for folder in (Path(group), *Path(group).parents):
            with suppress(OSError, ValueError):  # A group without a limit has no such file, or the word "max" in it.
                limits.append(int(Path(f"{root}{folder}", file_name).read_text()))
    return limits
