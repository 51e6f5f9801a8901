"""Progress bars."""

from typing import Any

from tqdm.auto import tqdm


def progress_bar(total: int | None, description: str, unit: str, show: bool | None) -> Any:
    """A bar on standard error. By default it shows only on a terminal."""
    return tqdm(
        total=total, desc=description, unit=unit, leave=False, disable=None if show is None else not show
    )
