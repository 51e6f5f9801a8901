"""A stream's table, which gets each row exactly once, whenever the process dies.

Two files cannot be changed in one step. So the checkpoint is saved first, with the row's text and the
place in the table where it belongs. A restart looks there, and adds whatever is lacking. Nothing is
ever taken back, and the row need not be sent again.
"""

from pathlib import Path
from typing import TypedDict

import pandas as pd

from jaxpf.base import files
from jaxpf.cli.messages import tell
from jaxpf.cli.output import as_csv


class Addition(TypedDict):
    """What is about to be added to the table, in a form that JSON can hold."""

    offset: int
    text: str


def clear(path: Path) -> None:
    """Begin an empty table."""
    if files.is_ordinary(path):
        # In place, for those who follow the file.
        with path.open("wb") as file:
            files.sync(file)
        files.sync_folder(path)


def next_addition(path: Path, row: pd.DataFrame, previous: Addition | None, is_first: bool) -> Addition:
    """The addition for a row. An empty file gets the header too, as does a pipe at a run's first row."""
    if not files.is_ordinary(path):
        return Addition(offset=0, text=as_csv(row, header=is_first))
    size = _size(path)
    text = as_csv(row, header=size == 0)
    if previous is not None:
        # The table is ahead of a checkpoint that came from a backup.
        in_turn = Addition(offset=previous["offset"] + len(previous["text"].encode()), text=text)
        if _holds(path, in_turn):
            return in_turn
    is_line_open = size > 0 and _read(path, size - 1, 1) != b"\n"
    return Addition(offset=size, text="\n" * is_line_open + text)


def write(path: Path, addition: Addition) -> None:
    """Make an addition that the checkpoint holds, unless the table has it."""
    if not (files.is_ordinary(path) and _holds(path, addition)):
        files.append(path, addition["text"].encode())


def recover(path: Path, addition: Addition) -> None:
    """Finish the last addition of a run that died."""
    if not files.is_ordinary(path) or _holds(path, addition):
        return
    wanted = addition["text"].encode()
    size = _size(path)
    found = _read(path, addition["offset"], len(wanted)) if size else b""
    # After a power cut, a file may have its new length, and zeros for its new bytes.
    written = found.rstrip(b"\0")
    if size == addition["offset"] + len(found) and wanted.startswith(written):
        if written != found:
            with path.open("r+b") as file:
                file.truncate(addition["offset"] + len(written))
        files.append(path, wanted[len(written) :])
        tell(f"Completed the last row of {path}, which the previous run had not written.")
    else:
        tell(
            f"{path} is not as the previous run left it. That run was cut short, so see that its table "
            f"has its last row: {addition['text'].splitlines()[-1]}"
        )


def _holds(path: Path, addition: Addition) -> bool:
    wanted = addition["text"].encode()
    return _size(path) > addition["offset"] and _read(path, addition["offset"], len(wanted)) == wanted


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _read(path: Path, offset: int, count: int) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read(count)
