"""What the subcommands share for parsing their arguments, and for writing the files that those name."""

import argparse
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from ..errors import InputError
from ..post.canvas import DPI


class Parser(argparse.ArgumentParser):
    """A subcommand's parser. It raises InputError, so a bad argument gets one line and exit code 2 like other input."""

    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(f"tldg {command}", description=description, add_help=False, allow_abbrev=False)
        self.add_argument("-h", "-help", "--help", action="help", help="show this and exit")

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Return the parsed arguments. Unlike argparse, this takes words such as -2e-3 and -5,-3 for values."""
        words: list[str] = []
        for word in args:
            if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-\.?\d", word):
                word = f"{words.pop()}={word}"
            words.append(word)
        return super().parse_args(words, namespace)

    def add_dpi(self) -> None:
        self.add_argument("--dpi", type=_dpi, default=DPI, help=f"dots per inch of the picture (default: {DPI})")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _dpi(text: str) -> float:
    dpi = float(text)
    if not 10 <= dpi <= 1200:
        raise argparse.ArgumentTypeError("give from 10 to 1200")
    return dpi


def split_arguments(arguments: Sequence[str], parser: Parser) -> tuple[list[str], list[str]]:
    """Return the words that belong to the parser, and the rest, which are options of a run.

    Each of the parser's options is taken to have one value, and is returned in the form --name=value.
    """
    command_words = []
    run_words = []
    words = iter(arguments)
    for word in words:
        if word.startswith("--") and word.partition("=")[0] in parser._option_string_actions:
            command_words.append(word if "=" in word else f"{word}={next(words, '')}")
        else:
            run_words.append(word)
    return command_words, run_words


def numbers(text: str) -> list[float]:
    """Return the numbers in a list that is separated by commas."""
    return [float(item) for item in text.split(",")]


def check_destination(path: Path, option: str, suffixes: Sequence[str]) -> None:
    """Raise InputError unless the path has one of the suffixes and can be written, before any work is spent on it."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{option} {path}: the extension sets the format. Use one of {', '.join(suffixes)}.")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"{option} {path}: cannot write there. Choose a folder that exists and is writable.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to. That file replaces `path` only if the block succeeds."""
    partial = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}. Choose another place.") from error
    finally:
        partial.unlink(missing_ok=True)
