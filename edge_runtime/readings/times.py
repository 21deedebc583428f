"""Times as loggers write them, turned into Unix seconds."""

import math
from datetime import UTC, datetime

# 1e11 s is the year 5138 and 1e11 ms is 1973, so the size of a number tells its unit.
UNITS = ((1e11, 1), (1e14, 10**3), (1e17, 10**6), (1e20, 10**9))


def parse_time(value: object) -> float:
    """Unix seconds from a number in s, ms, µs or ns, or from ISO 8601, which is UTC unless it has a zone."""
    if isinstance(value, str):
        for number in (int, float):
            try:
                parsed = number(value)
            except ValueError:
                continue
            return parse_time(parsed)
        try:
            moment = datetime.fromisoformat(value.strip().upper())
        except ValueError:
            raise ValueError(f'time "{value[:40]}" is neither a Unix time nor ISO 8601') from None
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("time must be a Unix time or an ISO 8601 string")
    for limit, per_second in UNITS:
        if abs(value) < limit:
            return value / per_second
    problem = "not a number" if isinstance(value, float) and math.isnan(value) else "too large"
    raise ValueError(f"time is {problem}; give Unix s, ms, µs or ns")
