"""This module reads text files in the encodings and the typography that editors and word processors use."""

import codecs
from pathlib import Path

from ..errors import InputError

# This table turns typographic dashes and quotation marks into ASCII. It deletes byte order marks, zero-width spaces and
# DOS's end-of-file character.
TYPOGRAPHY = str.maketrans(
    {**dict.fromkeys("\u2010\u2011\u2013\u2014\u2212", "-"), **dict.fromkeys("\u201c\u201d", '"'),
     **dict.fromkeys("\u2018\u2019", "'"), **dict.fromkeys("\ufeff\u200b\x1a")}
)  # fmt: skip
# A file of this many bytes is far longer than any options file, so it is taken for a mistake and not read to its end.
_MAX_TEXT_BYTES = 2**26


def read_text(path: Path, label: str, what: str, max_bytes: int = _MAX_TEXT_BYTES) -> str:
    """Return the text of a file, with plain dashes and quotation marks.

    A binary or overlong file is refused. The message says `what` it should have been, such as "an options file".
    """
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes)
    except OSError as error:
        raise InputError(f"{label}: cannot read '{path}': {error.strerror}. Check the path.") from error
    text = _decode(data)
    if "\0" in text or len(data) == max_bytes:
        raise InputError(f"{label}: {path} is not {what}. Save it as plain text.")
    return text.translate(TYPOGRAPHY)


def _decode(data: bytes) -> str:
    """Decode by the byte order mark if there is one. Otherwise choose among UTF-16, UTF-8 and Windows-1252."""
    # UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:  # In UTF-16, one of the two bytes of an ASCII character is zero.
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
