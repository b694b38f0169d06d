"""Writing files whole or not at all, and never over a run's inputs."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from aidcore.errors import OutputError

unfinished: set[Path] = set()
"""The temporary files now open, for whoever must end the process without unwinding it."""


def check_output(path: Path, keep: Iterable[Path] = ()) -> None:
    """Refuse a path that cannot be written, or that is one of the files to `keep`, by any link."""
    with reported(path):
        for other in keep:
            if same_file(path, other):
                raise OutputError(
                    f"Cannot write {path}: it is {other}, an input of this run. Choose another name."
                )
        if str(path) == "-":
            raise OutputError("Cannot write to '-': give a file's name. Without one, results are printed.")
        with suppress(FileNotFoundError, NotADirectoryError):
            path.stat()  # from Python 3.14, the tests below hide errors such as a name that is too long
        if path.is_dir():
            raise OutputError(f"Cannot write {path}: it is a folder. Give a file's name.")
        if path.exists() and not os.access(path, os.W_OK):
            raise OutputError(f"Cannot write {path}: it is read-only. Choose another name.")
        if not _is_stream(path):
            if not _target(path).parent.is_dir():
                raise OutputError(f"Cannot write {path}: its folder does not exist. Make the folder first.")
            with _temporary(path):
                pass


def same_file(path: Path, other: Path) -> bool:
    try:
        return path.samefile(other) and path.is_file()
    except OSError:
        return _target(path) == _target(other)


@contextmanager
def writing(path: Path, keep: Iterable[Path] = ()) -> Iterator[TextIO]:
    """A text file that takes the place of `path` only once it is complete and on the disk."""
    check_output(path, keep)
    with reported(path):
        if _is_stream(path):
            with _open(path, "a") as file:
                yield file
            return
        with _temporary(path) as temporary:
            with _open(temporary, "w") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, _target(path))


def write_text(path: Path, text: str, keep: Iterable[Path] = ()) -> None:
    with writing(path, keep) as file:
        file.write(text)


def _open(path: Path, mode: str) -> TextIO:
    return open(path, mode, encoding="utf-8", errors="backslashreplace", newline="")  # type: ignore[return-value]


def _target(path: Path) -> Path:
    """Through a link, the file that it points at is replaced, and the link stays."""
    return Path(os.path.realpath(path))


def _is_stream(path: Path) -> bool:
    """A pipe, a device or an open descriptor is written to, never replaced."""
    is_descriptor = path.as_posix().startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/"))
    return path.exists() and (is_descriptor or not path.is_file())


@contextmanager
def _temporary(path: Path) -> Iterator[Path]:
    temporary = _target(path).with_name(f".aid-{secrets.token_hex(6)}.tmp")
    unfinished.add(temporary)
    try:
        temporary.touch(exist_ok=False)
        with suppress(OSError):
            shutil.copymode(path, temporary)
        yield temporary
    finally:
        with suppress(OSError):
            temporary.unlink()
        unfinished.discard(temporary)


@contextmanager
def reported(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OutputError(
            f"Cannot write {path}: {error.strerror}. An earlier file of that name is unchanged. "
            "Choose another place."
        ) from None
