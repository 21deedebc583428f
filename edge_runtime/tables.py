"""CSV files with a header row. Every table is read here, so every mistake is reported the same way."""

import codecs
import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from edge_runtime.errors import MorfError, listing


@dataclass(frozen=True)
class Row:
    """One line of a table: trimmed cells by column name."""

    path: Path
    line: int
    cells: dict[str, str]

    def error(self, message: str) -> MorfError:
        return MorfError(f"{self.path}, line {self.line}: {message}")

    def number(self, column: str) -> float:
        text = self.cells[column]
        try:
            if "_" not in text:
                return float(text)
        except ValueError:
            pass
        raise self.error(f'{column} is "{text[:40]}". Write a number with a decimal point and no unit.')


def as_text(name: str) -> str:
    """A name as a CSV cell that no spreadsheet takes for a formula."""
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def read_rows(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Iterator[Row]:
    """The rows under the header, empty ones left out. The named columns match in any letter case."""
    try:
        with path.open("rb") as raw:
            wide = raw.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        with path.open(encoding="utf-16" if wide else "utf-8-sig", newline="") as file:
            reader = csv.reader(file, skipinitialspace=True)
            lines = ([cell.strip() for cell in line] for line in reader if "".join(line).strip())
            header = _header(path, next(lines, []), required, optional)
            for cells in lines:
                row = Row(path, reader.line_num, dict(zip(header, cells, strict=False)))
                if len(cells) < len(header) or any(cells[len(header) :]):
                    raise row.error(
                        f"{len(cells)} cells under {len(header)} columns. "
                        "Give every row one cell for each column, with decimal points in numbers."
                    )
                yield row
    except OSError as error:
        raise MorfError(f"{path}: {error.strerror}. Check the path.") from error
    except (UnicodeError, csv.Error) as error:
        raise MorfError(f"{path} is not CSV text in UTF-8. Save it as comma-separated UTF-8.") from error


def _header(path: Path, cells: list[str], required: Sequence[str], optional: Sequence[str]) -> list[str]:
    header = [cell.lower() if cell.lower() in (*required, *optional) else cell for cell in cells]
    while header and not header[-1]:
        header.pop()
    for name in required:
        if name not in header:
            raise MorfError(
                f'{path}: no column "{name}" in the first row ({listing(header)[:120] or "empty"}). '
                f"Start the file with a comma-separated header that has {', '.join(required)}."
            )
    for name in header:
        if name and header.count(name) > 1:
            raise MorfError(f'{path}: column "{name}" appears twice in the header. Keep one.')
    return header
