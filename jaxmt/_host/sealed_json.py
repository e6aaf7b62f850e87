"""Versioned JSON files that end in their own checksum, so that damage is noticed. They hold no code."""

import hashlib
import json
import os
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from jaxmt._host.atomic import atomic_write, users_path, with_retries

T = TypeVar("T")


class NewerFormat(ValueError):
    """The file is whole, but this release cannot read it."""


def _closing(body: bytes) -> bytes:
    return b'"sha256": "%s"\n}\n' % hashlib.sha256(body).hexdigest().encode()


class SealedFormat(NamedTuple):
    name: str
    version: int
    holds: str  # in words

    def encoded(self, fields: dict[str, object]) -> bytes:
        """The file's content, with a line for each field."""
        fields = {"format": self.name, "version": self.version} | fields
        body = ("{\n" + "".join(f'"{key}": {json.dumps(value)},\n' for key, value in fields.items())).encode()
        return body + _closing(body)

    def write(self, path: str | os.PathLike[str], fields: dict[str, object], *, durably: bool = True) -> None:
        with atomic_write(path, durably=durably) as stream:
            stream.write(self.encoded(fields))

    def decoded(self, content: bytes) -> dict[str, object]:
        content = content.replace(b"\r\n", b"\n")  # git may have changed the line ends
        opening = re.match(rb'\{\s*"format":\s*"%s",\s*"version":\s*(\d{1,9})' % self.name.encode(), content)
        if opening is None:
            raise ValueError(f"it is not {self.holds}, or its start is damaged")
        if int(opening[1]) > self.version:
            raise NewerFormat(
                f"it has format version {int(opening[1])}, newer than the version {self.version} that this jaxmt "
                "reads; upgrade jaxmt"
            )
        body = content[: -len(_closing(b""))]
        if content[len(body) :] != _closing(body):
            raise ValueError("it is truncated or was altered: its checksum does not match")
        return dict(json.loads(content))

    def read(self, path: str | os.PathLike[str], build: Callable[[dict[str, Any]], T], max_bytes: int) -> T:
        """What `build` makes of the file's fields. Each error names the file."""

        def content() -> bytes:
            if os.path.getsize(place := users_path(path)) > max_bytes:
                raise ValueError(f"it is larger than the limit of {max_bytes / 2**30:g} GiB")
            with open(place, "rb") as stream:
                return stream.read(max_bytes)

        try:
            return build(self.decoded(with_retries(content)))
        except ValueError as error:
            raise ValueError(f"cannot load {os.fspath(path)}: {error}") from None
        except (KeyError, TypeError, ArithmeticError, RecursionError) as error:
            raise ValueError(f"cannot load {os.fspath(path)}: a field is missing or malformed ({error})") from None
