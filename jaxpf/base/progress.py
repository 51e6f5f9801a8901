"""Progress bars."""

from tqdm.auto import tqdm


def progress_bar(total: int | None, description: str, unit: str, show: bool | None) -> tqdm:
    """A bar on standard error. By default it shows only on a terminal."""
    disable = None if show is None else not show
    return tqdm(total=total, desc=description, unit=unit, leave=False, disable=disable)
