"""A file's bytes, unpacked if they are compressed, within the limits on size."""

import bz2
import difflib
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from netqdsg.errors import InputError, listing, message_of, outside, shareable_error
from netqdsg.inputs.limits import most_unpacked

_PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except InputError as error:
        shared = f"{path.name}: {outside(message_of(error))}"
        raise shareable_error(f"{path}: {error}", shared) from None


def content_suffix(path: Path) -> str:
    """The suffix that tells the format: `.csv` for `A.CSV.gz`."""
    suffix = path.suffix.lower()
    return Path(path.stem).suffix.lower() if suffix in _PACKED_SUFFIXES else suffix


def read_bytes(path: Path, most_bytes: int) -> bytes:
    content = _read_stored(path, most_bytes)
    most = most_unpacked(len(content), most_bytes)
    with _blaming_damage():
        stream = _unpacking(io.BytesIO(content), most)
        if stream is not None:
            content = _read_up_to(stream, most)
            if len(content) > most:
                raise _swells(most)
    if not content:
        raise shareable_error("The file is empty: check that it was saved.")
    return content


def read_in_pieces(path: Path, size: int, most_bytes: int) -> Iterator[bytes]:
    """The same bytes, `size` at a time, of an ordinary file that is known to be readable."""
    with path.open("rb") as file, _blaming_damage():
        most, done = most_unpacked(os.fstat(file.fileno()).st_size, most_bytes), 0
        if (stream := _unpacking(file, most)) is None:
            file.seek(0)
        while piece := (stream or file).read(size):
            if stream and (done := done + len(piece)) > most:
                raise _swells(most)
            yield piece


@contextmanager
def _blaming_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"The compressed file is damaged ({error}): fetch it again.") from None


def _read_stored(path: Path, most_bytes: int) -> bytes:
    try:
        with path.open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            if size <= most_bytes:
                # Pipes and devices report no size.
                content = stream.read() if size else _read_up_to(stream, most_bytes)
                if len(content) <= most_bytes:
                    return content
    except FileNotFoundError:
        raise shareable_error(
            f"There is no such file: {file_suggestion(path)}",
            "There is no such file: check its path.",
        ) from None
    except IsADirectoryError:
        raise shareable_error("This is a folder: name a file in it.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise shareable_error(f"The file cannot be read ({reason}): check its path.") from None
    raise shareable_error(
        f"The file is past the limit of {most_bytes >> 20:,} MiB: use a part of it."
    )


def file_suggestion(path: Path) -> str:
    if re.match(r"(https?|ftp|s3):", str(path)):
        return "download it first, and give its path."
    try:
        nearest = difflib.get_close_matches(path.name, os.listdir(path.parent), n=1, cutoff=0.75)
    except (OSError, ValueError):
        nearest = []
    return f"did you mean {nearest[0]!r}?" if nearest else "check its path."


def _read_up_to(stream: io.BufferedIOBase | IO[bytes], most: int) -> bytes:
    gathered = io.BytesIO()
    while gathered.tell() <= most and (piece := stream.read(2**22)):
        gathered.write(piece)
    return gathered.getvalue()


def _unpacking(file: IO[bytes], most: int) -> io.BufferedIOBase | IO[bytes] | None:
    content = file.read(10)
    file.seek(0)
    if content.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if re.match(rb"BZh\d1AY&SY", content):
        return bz2.BZ2File(file)
    if content.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(file)
    if not content.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(file)
    # zipfile never gives more than a member claims, so checking the claims is enough.
    if sum(member.file_size for member in archive.infolist()) > most:
        raise _swells(most)
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
    if {"[Content_Types].xml", "mimetype"} & set(names) or all(n.endswith(".npy") for n in names):
        return None
    if len(names) > 1:
        raise InputError(f"This archive holds {listing(names)}: unpack it and name one file.")
    return archive.open(names[0])


def _swells(most: int) -> InputError:
    return shareable_error(
        f"The file unpacks to more than {most >> 20:,} MiB, the limit for one of its size: "
        "if that is right, unpack it first."
    )
