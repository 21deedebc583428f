"""TOML files read into typed settings."""

import re
import tomllib
from pathlib import Path
from typing import TypeVar

import msgspec

from edge_runtime.errors import MorfError, did_you_mean, listing

T = TypeVar("T")


def read_toml(path: Path, kind: type[T]) -> T:
    """The file as a `kind`, a msgspec struct that forbids unknown fields."""
    try:
        table = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise MorfError(f"{path}: {error.strerror}. Check the path.") from error
    except UnicodeDecodeError as error:
        raise MorfError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise MorfError(f"{path} is not valid TOML: {error}.") from error
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        raise MorfError(f"{path}{_explain(str(error), kind)}") from error
    except MorfError as error:
        raise MorfError(f"{path}: {error}") from error


def _explain(message: str, kind: type) -> str:
    problem, _, place = message.partition(" - at `$.")
    place = place.rstrip("`")
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem):
        known = _keys(kind, place)
        problem = f'unknown key "{unknown[1]}" (the keys are {listing(known, 20)}).'
        problem += did_you_mean(unknown[1], known)
    return f", {place}: {problem}" if place else f": {problem}"


def _keys(kind: type, place: str) -> list[str]:
    """The keys of the table at a dotted place."""

    def fields(info: msgspec.inspect.Type) -> dict[str, msgspec.inspect.Type]:
        if isinstance(info, msgspec.inspect.StructType):
            return {field.encode_name: field.type for field in info.fields}
        if isinstance(info, msgspec.inspect.CollectionType):
            return fields(info.item_type)
        return next(filter(None, map(fields, getattr(info, "types", ()))), {})

    table = fields(msgspec.inspect.type_info(kind))
    for step in re.findall(r"[A-Za-z_][\w-]*", place):
        table = fields(table[step]) if step in table else {}
    return list(table)
