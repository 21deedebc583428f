"""One site's durable state in SQLite: inbox, outbox, answered readings and saved records."""

import sqlite3
import time
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from edge_runtime.errors import MorfError

VERSION = 1
QUEUE = (
    "(seq INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL, topic TEXT NOT NULL, payload BLOB NOT NULL)"
)
SCHEMA = f"""
BEGIN;
CREATE TABLE inbox {QUEUE};
CREATE TABLE outbox {QUEUE};
CREATE TABLE answered (seq INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, digest BLOB NOT NULL);
CREATE TABLE results (seq INTEGER PRIMARY KEY, payload BLOB NOT NULL);
CREATE TABLE records (owner TEXT, key TEXT, value BLOB NOT NULL, crc INTEGER, PRIMARY KEY (owner, key));
PRAGMA user_version = {VERSION};
COMMIT;
"""
ROW_BYTES = 64  # what a row costs beside its topic and payload, so that empty messages count too
ROW_SIZE = f"length(topic) + length(payload) + {ROW_BYTES}"


class Row(NamedTuple):
    seq: int
    time: float  # when it was queued, in Unix seconds
    topic: str
    payload: bytes


class Answer(NamedTuple):
    digest: bytes
    result: bytes | None  # None once it is too old to be kept


class Queue:
    """Messages in order of arrival, with their number and size at hand."""

    def __init__(self, db: sqlite3.Connection, table: str) -> None:
        self._db, self._table = db, table
        self.recount()

    def recount(self) -> None:
        self.length, self.size = self._db.execute(
            f"SELECT count(*), coalesce(sum({ROW_SIZE}), 0) FROM {self._table}"
        ).fetchone()

    def put(self, topic: str, payload: bytes) -> None:
        self._db.execute(f"INSERT INTO {self._table} VALUES (NULL, ?, ?, ?)", (time.time(), topic, payload))
        self.length += 1
        self.size += len(topic) + len(payload) + ROW_BYTES

    def next(self, after: int = 0) -> Row | None:
        """The oldest message whose number is above `after`."""
        query = f"SELECT * FROM {self._table} WHERE seq > ? ORDER BY seq LIMIT 1"
        row = self._db.execute(query, (after,)).fetchone()
        return Row(*row) if row else None

    def remove(self, seq: int) -> None:
        query = f"SELECT {ROW_SIZE} FROM {self._table} WHERE seq = ?"
        self.size -= self._db.execute(query, (seq,)).fetchone()[0]
        self.length -= 1
        self._db.execute(f"DELETE FROM {self._table} WHERE seq = ?", (seq,))


class Store:
    """Change it inside `transaction`, from one thread at a time.

    A damaged file is renamed, to `set_aside`, and a fresh one takes its place.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.set_aside: Path | None = None
        if not self._open():
            self.set_aside = path.with_name(f"{path.name}.damaged-{time.time_ns() // 10**6}")
            for suffix in ("-wal", ""):
                if (part := Path(f"{path}{suffix}")).exists():
                    part.rename(f"{self.set_aside}{suffix}")
            self._open()
        self.inbox, self.outbox = Queue(self._db, "inbox"), Queue(self._db, "outbox")

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def transaction(self, durable: bool = True) -> Iterator[None]:
        """All or nothing. One that is not `durable` skips the wait for the disk; a power cut may undo it."""
        self._db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
        self._db.execute("BEGIN")
        try:
            yield
            self._db.commit()
        except BaseException:
            self._db.rollback()
            self.inbox.recount()
            self.outbox.recount()
            raise

    def records(self, owner: str) -> dict[str, bytes]:
        return dict(self._db.execute("SELECT key, value FROM records WHERE owner = ?", (owner,)))

    def save(self, owner: str, changes: Mapping[str, bytes | None]) -> None:
        """Write records; None deletes one."""
        for key, value in changes.items():
            if value is None:
                self._db.execute("DELETE FROM records WHERE owner = ? AND key = ?", (owner, key))
            else:
                row = owner, key, value, zlib.crc32(value)
                self._db.execute("REPLACE INTO records VALUES (?, ?, ?, ?)", row)

    def answer(self, id: str) -> Answer | None:
        query = "SELECT digest, payload FROM answered LEFT JOIN results USING (seq) WHERE id = ?"
        row = self._db.execute(query, (id,)).fetchone()
        return Answer(*row) if row else None

    def remember(self, id: str, digest: bytes, result: bytes, ids: int, results: int) -> None:
        """Note an answered reading, keeping only the newest so many `ids` and `results`."""
        seq = self._db.execute("INSERT INTO answered VALUES (NULL, ?, ?)", (id, digest)).lastrowid or 0
        self._db.execute("INSERT INTO results VALUES (?, ?)", (seq, result))
        self._db.execute("DELETE FROM answered WHERE seq <= ?", (seq - ids,))
        self._db.execute("DELETE FROM results WHERE seq <= ?", (seq - min(ids, results),))

    def _open(self) -> bool:
        """False, with the file closed again, if it is damaged."""
        self._db = sqlite3.connect(self.path, isolation_level=None, check_same_thread=False)
        sound = False
        try:
            sound = self._prepare()
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise
        finally:
            if not sound:
                self._db.close()
        return sound

    def _prepare(self) -> bool:
        db = self._db
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version > VERSION:
            raise MorfError(
                f"{self.path}: the store has version {version} and this agent reads up to {VERSION}. "
                "Upgrade morf-ast, or choose another --state."
            )
        if db.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            return False
        db.execute("PRAGMA journal_mode = WAL")
        db.execute(f"PRAGMA journal_size_limit = {8 << 20}")
        if version == 0:
            db.executescript(SCHEMA)
        return not sum(
            zlib.crc32(value) != crc for value, crc in db.execute("SELECT value, crc FROM records")
        )
