"""List the shipped options files and their data, or copy them into a folder."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from ..options.examples import folder
from .arguments import Parser

_EXAMPLE_SUFFIXES = (".opts", ".csv", ".msh", ".geo")


def main(arguments: Sequence[str]) -> None:
    parser = Parser("examples", __doc__)
    parser.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="where to copy them; edited files are kept")
    target = parser.parse_args(arguments).folder
    files = [path for path in folder().rglob("*.*") if path.suffix in _EXAMPLE_SUFFIXES]
    for source in sorted(files, key=lambda path: (len(path.parts), path)):
        name = source.relative_to(folder())
        if target is not None:
            _copy(source, target / name)
        elif source.suffix in (".opts", ".csv"):
            title = source.read_text().splitlines()[0].lstrip("# ")  # Each begins with a comment that describes it.
            print(f"{name!s:30}{title}")


def _copy(source: Path, copy: Path) -> None:
    """Copy a file unless the copy exists already, and print its path."""
    try:
        copy.parent.mkdir(parents=True, exist_ok=True)
        if not copy.exists():
            shutil.copyfile(source, copy)
        print(copy if copy.read_bytes() == source.read_bytes() else f"{copy} (yours differs, and is kept)")
    except OSError as error:
        raise InputError(f"cannot write {copy}: {error.strerror}. Choose another folder.") from error
