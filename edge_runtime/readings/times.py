"""Times as loggers write them, turned into Unix seconds."""

import math
import re
from datetime import UTC, datetime

# 1e11 s is the year 5138 and 1e11 ms is 1973, so the size of a number tells its unit.
UNITS = ((1e11, 1), (1e14, 10**3), (1e17, 10**6), (1e20, 10**9))
# As Unix ms these would be in the 1970s or after 2500.
COMPACT_DATE = re.compile(r"20\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d([0-5]\d){1,2}")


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
    if isinstance(value, int) and abs(value) < 10**14 and COMPACT_DATE.fullmatch(str(value)):
        raise ValueError(f"time {value} looks like a date; write it as ISO 8601, like 2024-01-31T12:00:00")
    for limit, per_second in UNITS:
        if abs(value) < limit:
            return value / per_second
    problem = "not a number" if isinstance(value, float) and math.isnan(value) else "too large"
    raise ValueError(f"time is {problem}; give Unix s, ms, µs or ns")
