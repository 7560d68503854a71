"""Output folders and files: never overwritten silently, and never left half written."""

import contextlib
import csv
import io
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from time import strftime
from typing import Any

import numpy as np

from netqdsg.errors import InputError, RunError
from netqdsg.results.plain_values import FORMAT, Records, json_safe
from netqdsg.system import sync_folder

# A spreadsheet runs a cell that starts like this. The apostrophe is here so that it can be undone.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def default_folder(kind: str) -> Path:
    """A new folder under runs/, made at once so that runs which start together get their own."""
    stem = f"runs/{kind}-{strftime('%Y%m%d-%H%M%S')}"
    attempt = 0
    while True:
        path = Path(f"{stem}-{attempt}" if attempt else stem)
        try:
            path.mkdir(parents=True)
            return path
        except OSError as error:
            if not (isinstance(error, FileExistsError) and path.is_dir()):
                raise _unusable(path, error) from None
        attempt += 1


def claim_folder(path: Path, overwrite: bool, ours: Iterable[str] = ()) -> None:
    """Makes the folder. With `overwrite`, removes only the files in it that match `ours`."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        if not overwrite and any(not file.name.startswith(".") for file in path.iterdir()):
            raise InputError(
                f"{path} already holds files: choose another --out, or add --overwrite."
            )
        for pattern in ours:
            for file in path.glob(pattern):
                file.unlink()
    except OSError as error:
        raise _unusable(path, error) from None


def _unusable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot use the folder {path} ({error.strerror}): choose another --out.")


@contextlib.contextmanager
def replacing(path: Path, shared: bool = False) -> Iterator[Path]:
    """Gives a file to write, which takes the place of `path` only once it is whole and on disk.

    `shared` says that others may be writing `path` too, so that each needs its own draft.
    """
    draft = path.with_name(f".part{os.urandom(4).hex() * shared}-{path.name}")
    try:
        yield draft
        with open(draft, "rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
        sync_folder(path.parent)
    except OSError as error:
        raise RunError(f"Cannot write {path} ({error.strerror}): free some space.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)


def dump_json(path: Path, value: Any) -> None:
    """Piece by piece, since the whole text of a long model takes many times its room."""
    with open(path, "w", encoding="ascii", newline="") as file:
        json.dump(json_safe(value), file, indent=2)
        file.write("\n")


def write_json(path: Path, value: Any) -> None:
    with replacing(path) as draft:
        dump_json(draft, value)


def write_csv(path: Path, columns: Mapping[str, Any]) -> None:
    write_bytes(path, csv_text(columns).encode(errors="backslashreplace"))


def csv_text(columns: Mapping[str, Any], header: bool = True) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if header:
        writer.writerow(map(csv_cell, columns))
    cells = (each.tolist() if isinstance(each, np.ndarray) else each for each in columns.values())
    writer.writerows(zip(*(map(csv_cell, column) for column in cells), strict=True))
    return text.getvalue()


def csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" + value if value.startswith(_FORMULA_STARTS) else value
    return "" if value != value else value


def read_csv(path: Path, text_columns: Iterable[str]) -> Records:
    """What `write_csv` wrote. Other columns are numbers, with NaN where a cell is empty."""
    with open(path, encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file)
    records: Records = {}
    for place, name in enumerate(names):
        cells = [row[place] for row in rows]
        if name in text_columns:
            records[name] = np.array([cell.removeprefix("'") for cell in cells], dtype=str)
        elif all(cell.isdigit() for cell in cells):
            records[name] = np.array(cells, dtype=int)
        else:
            records[name] = np.array([cell or "nan" for cell in cells], dtype=float)
    return records


def read_versioned(path: Path) -> dict[str, Any]:
    try:
        cells: dict[str, Any] = json.loads(path.read_bytes())
        version = int(cells["format"])
    except OSError:
        raise InputError(f"{path.parent} has no {path.name}: give a saved run's folder.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged, or not from netqdsg.") from None
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, from a later netqdsg: upgrade to read it.")
    return cells
