"""From a file to its bytes: unpacked, within the limits, and decoded to UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from typing import IO, Any

import pyarrow as pa

from jaxmt._host.atomic import users_path
from jaxmt._host.options import option
from jaxmt.tables import tools

MAX_BYTES = 4 * 2**30
MAX_LINE_BYTES = 8 * 2**20
MAX_RATIO, _RATIO_FROM = 200, 2**28  # real tables pack by a factor of 3 to 30
_PIECE = 2**20
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Windows itself maps the five bytes that the code page leaves undefined to control characters.
_WINDOWS_1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def check_size(size: int, packed_size: int | None = None, what: str = "the file is") -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{what} larger than the limit of {MAX_BYTES // 2**30} GiB, unpacked")
    if packed_size is not None and size > max(_RATIO_FROM, MAX_RATIO * packed_size):
        raise ValueError(f"the file unpacks to more than the limit of {MAX_RATIO} times its size; unpack it first")


def is_columnar(data: bytes) -> bool:
    """Whether the data are Parquet or Feather. PAR1 is also a gene, so the next byte must not be text."""
    return re.match(rb"(?:PAR1|ARROW1|FEA1)[\0-\x08\x15-\x19]", data) is not None


def _refuse_other_formats(start: bytes) -> None:
    for other in tools.OTHER_FORMATS:
        if re.match(other.start, start):
            raise ValueError(f"this file is {other.name}; {other.remedy}")


def _drain(stream: IO[bytes], packed_size: int | None = None) -> bytes:
    pieces, size, open_line = list[bytes](), 0, 0
    while piece := stream.read(_PIECE):
        if not pieces:
            _refuse_other_formats(piece)
        pieces.append(piece)
        size += len(piece)
        check_size(size, packed_size)
        last_break = max(piece.rfind(b"\n"), piece.rfind(b"\r"))
        first_break = min((at for at in (piece.find(b"\n"), piece.find(b"\r")) if at >= 0), default=len(piece))
        if open_line + first_break > MAX_LINE_BYTES and not is_columnar(pieces[0]):
            raise ValueError(f"a line is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB")
        open_line = len(piece) - last_break - 1 + (open_line if last_break < 0 else 0)
    return b"".join(pieces)


def is_workbook(data: bytes) -> bool:
    return data.startswith(_ZIP)  # any other archive has been unpacked by now


def _unzip(data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [m for m in archive.infolist() if not m.is_dir() and not m.filename.startswith("__MACOSX/")]
        check_size(sum(member.file_size for member in members), len(data))
        if "[Content_Types].xml" in archive.namelist():
            return data
        if len(members) != 1:
            raise ValueError(f"the archive holds {len(members)} files and is no .xlsx workbook; give one table")
        with archive.open(members[0]) as stream:
            return _drain(stream, len(data))


def read_bytes(source: Any) -> bytes:
    """The content of a path, of "-" for standard input, or of a binary stream. Its first bytes say how it is packed."""
    if isinstance(source, io.TextIOBase):
        raise ValueError("the file must be opened in binary mode, or given by its path")
    if hasattr(source, "read") or source == "-":
        data = _drain(sys.stdin.buffer if source == "-" else source)
    else:
        source = users_path(source) if isinstance(source, str | os.PathLike) else source
        check_size(os.path.getsize(source))
        with open(source, "rb") as stream:
            data = _drain(stream)
    if data.startswith(_OLD_EXCEL):
        raise ValueError("this is an old .xls or a password-protected workbook; save it as plain .xlsx or CSV")
    try:
        for magic, unpack in _UNPACKERS.items():
            if data.startswith(magic):
                data = _drain(unpack(io.BytesIO(data)), len(data))
                break
        return _unzip(data) if data.startswith(_ZIP) else data
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(f"the compressed file is damaged or cut short: {error}") from None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) // 4:  # UTF-16 of mostly Latin text, without its mark
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def to_utf8(data: bytes, encoding: str | None, notes: list[str], fallback: str | None = None) -> bytes:
    encoding = encoding or _marked_encoding(data) or (fallback if fallback and not _is_utf8(data) else None)
    try:
        if encoding is not None:
            data = data.decode(encoding).encode()
        elif not _is_utf8(data):
            data = codecs.charmap_decode(data.removeprefix(codecs.BOM_UTF8), "strict", _WINDOWS_1252)[0].encode()
            notes.append(
                f"the file is not UTF-8 and was read as Windows-1252; if names look wrong, give {option('encoding')}"
            )
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        raise ValueError(
            f"the file is not valid {encoding} text ({error}); name its encoding with {option('encoding')}"
        ) from None
    if b"\0" in data:
        raise ValueError(
            f"the file holds binary data, not a text table; for an unusual encoding give {option('encoding')}"
        )
    while data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    return data.removesuffix(b"\x1a")
