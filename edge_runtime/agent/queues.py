"""The inbox and the outbox: tables of messages in order of arrival."""

import sqlite3
import time
import zlib
from typing import NamedTuple

COLUMNS = """(
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    time REAL NOT NULL,
    topic TEXT NOT NULL,
    payload BLOB NOT NULL,
    crc INTEGER NOT NULL
)"""
ROW_BYTES = 64  # what a row costs beside its topic and payload, so that empty messages count too
ROW_SIZE = f"length(topic) + length(payload) + {ROW_BYTES}"


class Row(NamedTuple):
    seq: int
    time: float  # when it was queued, in Unix seconds
    topic: str
    payload: bytes


def intact(payload: object, crc: object) -> bool:
    """SQLite checks its own structure, but would not notice a flipped bit in a number that we publish."""
    return isinstance(payload, bytes) and zlib.crc32(payload) == crc


class Queue:
    """One table, with its length and size at hand."""

    def __init__(self, db: sqlite3.Connection, table: str) -> None:
        self._db, self._table = db, table
        self.length, self.size = db.execute(
            f"SELECT count(*), coalesce(sum({ROW_SIZE}), 0) FROM {table}"
        ).fetchone()

    def put(self, topic: str, payload: bytes) -> None:
        row = time.time(), topic, payload, zlib.crc32(payload)
        self._db.execute(f"INSERT INTO {self._table} VALUES (NULL, ?, ?, ?, ?)", row)
        self.length += 1
        self.size += len(topic) + len(payload) + ROW_BYTES

    def next(self, after: int = 0) -> Row | None:
        """The oldest message whose number is above `after`."""
        return self._first("WHERE seq > ? ORDER BY seq", after)

    def last(self) -> Row | None:
        return self._first("ORDER BY seq DESC")

    def remove(self, seq: int) -> None:
        query = f"SELECT {ROW_SIZE} FROM {self._table} WHERE seq = ?"
        self.size -= self._db.execute(query, (seq,)).fetchone()[0]
        self.length -= 1
        self._db.execute(f"DELETE FROM {self._table} WHERE seq = ?", (seq,))

    def _first(self, order: str, *values: int) -> Row | None:
        if not self.length:
            return None
        row = self._db.execute(f"SELECT * FROM {self._table} {order} LIMIT 1", values).fetchone()
        if row and not intact(*row[-2:]):
            raise sqlite3.DatabaseError(f"a message in the {self._table} is damaged")
        return Row(*row[:-1]) if row else None
