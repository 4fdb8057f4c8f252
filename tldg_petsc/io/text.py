"""Text as editors and word processors save it."""

import codecs
from pathlib import Path

from ..errors import InputError

TYPOGRAPHY = str.maketrans(
    {**dict.fromkeys("\u2010\u2011\u2013\u2014\u2212", "-"), **dict.fromkeys("\u201c\u201d", '"'),
     **dict.fromkeys("\u2018\u2019", "'"), **dict.fromkeys("\ufeff\u200b\x1a")}
)  # fmt: skip
_LARGEST = 2**26  # bytes


def read_text(path: Path, label: str, what: str, largest: int = _LARGEST) -> str:
    """The text of a file, in whichever encoding. `what` says what it should have been."""
    try:
        with path.open("rb") as file:
            data = file.read(largest)
    except OSError as error:
        raise InputError(f"{label}: cannot read '{path}': {error.strerror}. Check the path.") from error
    text = _decode(data)
    if "\0" in text or len(data) == largest:
        raise InputError(f"{label}: {path} is not {what}. Save it as plain text.")
    return text.translate(TYPOGRAPHY)


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
