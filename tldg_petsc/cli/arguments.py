"""An argument parser whose complaints are one line and exit 2 like any other bad input."""

import argparse
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

from ..errors import InputError
from ..post.canvas import DPI


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(f"tldg {command}", description=description, add_help=False, allow_abbrev=False)
        self.add_argument("-h", "-help", "--help", action="help", help="show this and exit")

    def add_dpi(self) -> None:
        self.add_argument("--dpi", type=_dpi, default=DPI, help=f"dots per inch of the picture (default: {DPI})")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _dpi(text: str) -> float:
    if not 10 <= float(text) <= 1200:
        raise argparse.ArgumentTypeError("give from 10 to 1200")
    return float(text)


def parted(arguments: Sequence[str], parser: Parser) -> tuple[list[str], list[str]]:
    """The command's own options, each of which takes one value; and the rest, which are those of a run."""
    own = []
    others = []
    words = iter(arguments)
    for word in words:
        if word.startswith("--") and word.partition("=")[0] in parser._option_string_actions:
            own.append(word if "=" in word else f"{word}={next(words, '')}")
        else:
            others.append(word)
    return own, others


def numbers(text: str) -> list[float]:
    return [float(item) for item in text.split(",")]


def check_destination(path: Path, option: str, suffixes: Sequence[str]) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{option} {path}: the extension sets the format. Use one of {', '.join(suffixes)}.")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{option} {path}: cannot write there. Choose a folder that exists and is writable.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name that becomes `path` only if the block succeeds."""
    partial = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}. Choose another place.") from error
    finally:
        partial.unlink(missing_ok=True)
