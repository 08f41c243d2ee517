"""Replacing a file whole or not at all, and never against its permissions."""

from __future__ import annotations

import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path


def _check(target: Path) -> None:
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file in it.")
    if not target.exists():
        return
    if not target.is_file():
        raise OSError(f"{target} is a device or a pipe. Give the name of a file.")
    # Renaming needs no right to the file itself, and to an administrator every file is writable.
    if not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise PermissionError(f"{target} is read-only. Make it writable, or save under another name.")


def _copy_permissions(target: Path, draft: Path) -> None:
    old, same_group = target.stat(), True
    if sys.platform != "win32":
        for owner in (old.st_uid, -1):
            try:
                os.chown(draft, owner, old.st_gid)
                break
            except OSError:
                continue
        same_group = draft.stat().st_gid == old.st_gid
    if same_group:
        shutil.copystat(target, draft)  # with any access control list
        os.utime(draft)
    else:  # another group gets only what everyone had
        draft.chmod(stat.S_IMODE(old.st_mode) & (0o707 | (old.st_mode & 0o007) << 3))


@contextmanager
def replacing(
    path: str | os.PathLike[str], lock: AbstractContextManager[object] | None = None
) -> Iterator[Path]:
    """Yield an empty file beside ``path``, and move it over ``path``, under ``lock``, once it is whole."""
    target = Path(path).expanduser().resolve()
    _check(target)
    draft = target.with_name(f".{target.stem[:50]}.{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        draft.touch(0o600 if target.exists() else 0o666, exist_ok=False)
    except PermissionError as error:
        raise PermissionError(f"No file can be made in {target.parent}. Save in another folder.") from error
    try:
        yield draft
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
        _check(target)
        if target.exists():
            _copy_permissions(target, draft)
        try:
            with lock or nullcontext():
                os.replace(draft, target)
        except PermissionError as error:
            raise PermissionError(
                f"{target} cannot be replaced, and is unchanged. "
                "Close any program that has it open, or save under another name."
            ) from error
    finally:
        draft.unlink(missing_ok=True)
