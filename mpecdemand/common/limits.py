"""Refusing work that cannot fit in memory, before any of it is allocated."""

import os

from mpecdemand.common.errors import InputError

GIGABYTE = 2**30
LIMIT_VARIABLE = "MPECDEMAND_MEMORY_GB"


def memory_limit() -> float:
    """Bytes that one model may take: three quarters of the machine's memory, unless the environment says otherwise."""
    if setting := os.environ.get(LIMIT_VARIABLE):
        try:
            return float(setting) * GIGABYTE
        except ValueError:
            raise InputError(f"{LIMIT_VARIABLE} must be a number of gigabytes, not {setting!r}.") from None
    try:
        return 0.75 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 8.0 * GIGABYTE


def require_memory(needed: float, what: str, remedy: str) -> None:
    limit = memory_limit()
    if needed > limit:
        raise InputError(
            f"{what} would take about {needed / GIGABYTE:,.1f} GB, past the limit of {limit / GIGABYTE:,.1f} GB "
            f"({LIMIT_VARIABLE} sets it). {remedy}"
        )
