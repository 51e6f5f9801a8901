"""Finding and reading the bundled files."""

from pathlib import Path

from jaxpf.base.names import suggestion

_FOLDER = Path(__file__).parent / "data"


def path(name: str) -> Path:
    """Where a bundled file is, to read it as one of your own.

    Args:
        name: The file's name, as ``data/CREDITS.md`` lists it.

    Returns:
        Its path.

    >>> path("nile.csv").read_text().splitlines()[0]
    'year,flow'
    """
    names = [file.name for file in _FOLDER.iterdir()]
    if name not in names:
        raise ValueError(f"No bundled file is called {name!r}. {suggestion(name, names)}")
    return _FOLDER / name
