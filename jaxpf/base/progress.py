"""Progress bars."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(total: int | None, description: str, unit: str, show: bool | None) -> "tqdm":
    """A bar that shows by default only on a terminal, or in a notebook that has ipywidgets."""
    # Imported here because in a notebook without ipywidgets the import warns, and asks for them.
    from tqdm.auto import tqdm

    return tqdm(
        total=total, desc=description, unit=unit, leave=False, disable=None if show is None else not show
    )
