"""Where the shipped options files are, in a wheel or in a checkout."""

from pathlib import Path


def folder() -> Path:
    package = Path(__file__).resolve().parent.parent
    return package / "examples" if (package / "examples").is_dir() else package.parent / "options"
