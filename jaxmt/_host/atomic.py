"""Writing a file so that a failure leaves the old one whole, and outlasting a file system's passing errors."""

import errno
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

T = TypeVar("T")
_PAUSES = 0.01, 0.05, 0.2, 0.5  # seconds
# Windows refuses a file that another process has open, and NFS one that another has replaced.
_PASSING = errno.EACCES, errno.EPERM, errno.EBUSY, errno.ESTALE
_NOT_OFFERED = errno.EINVAL, errno.ENOTSUP, errno.ENOSYS


def users_path(path: str | os.PathLike[str]) -> Path:
    """Expand a leading ~ to the user's home, unless the path exists as it is written."""
    return Path(path if os.path.lexists(path) else os.path.expanduser(path))


def with_retries(action: Callable[[], T]) -> T:
    for pause in _PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno not in _PASSING and not isinstance(error, PermissionError):
                raise
        time.sleep(pause)
    return action()


def _flush_to_disk(stream: BinaryIO) -> None:
    try:
        os.fsync(stream.fileno())
    except OSError as error:
        if error.errno not in _NOT_OFFERED:
            raise


@contextmanager
def _draft_for(target: Path, shown: str | os.PathLike[str]) -> Iterator[Path]:
    """A hidden file beside the target. It is never left behind, and errors name the user's path in its place."""
    draft = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.tmp")
    try:
        yield draft
    except OSError as error:
        if error.errno is not None and (error.filename is None or os.fspath(error.filename) == str(draft)):
            raise type(error)(error.errno, error.strerror, os.fspath(shown)) from None
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, durably: bool = True) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` only once the block has finished.

    Unless it is written `durably`, it survives the end of the process, but perhaps not a power cut.
    """
    if (place := users_path(path)).exists() and not place.is_file():
        with open(place, "wb") as stream:  # a device or a pipe must not be replaced
            yield stream
        return
    target = place.resolve()
    with _draft_for(target, path) as draft:
        with open(draft, "xb") as stream:
            with suppress(OSError):  # there is no old file, or the file system has no modes
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            if durably:
                _flush_to_disk(stream)
        with_retries(lambda: os.replace(draft, target))


def create_once(path: Path, content: bytes) -> None:
    """Create a file whole, so that only the first of several processes succeeds; without hard links, the last."""
    with _draft_for(path, path) as draft:
        draft.write_bytes(content)
        try:
            os.link(draft, path)
        except FileExistsError:
            pass
        except OSError:
            with_retries(lambda: os.replace(draft, path))
