"""The location of the example options files that come with the package."""

from pathlib import Path


def folder() -> Path:
    """Return the folder of the examples, which is inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    return package / "examples" if (package / "examples").is_dir() else package.parent / "options"
