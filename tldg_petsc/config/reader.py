"""Gathering options from the command line, PETSC_OPTIONS and files, as people really write them.

PETSc's own reader stops at a byte-order mark or an unquoted expression, and lets a file override the command line.
"""

import difflib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from .arrays import find_file
from .table import OPTIONS, PREFIX
from .text import TYPOGRAPHY, read_text


@dataclass(frozen=True)
class Entry:
    name: str  # lower case, without the dash
    value: Any  # text, unless it came from Python
    where: str = ""
    folder: Path = Path()  # of the file it stands in
    layer: int = 0  # higher layers override lower ones
    stands_for: str = ""  # the text to record, if the value is an array that was read already

    @property
    def label(self) -> str:
        return f"-{self.name} ({self.where})" if self.where else f"-{self.name}"


Entries = dict[str, Entry]

_INCLUDES = ("options_file", "options_file_yaml")
# What other programs call our options.
_OTHER_NAMES = {
    "diffusivity": "kappa", "diffusion": "kappa", "dispersion": "kappa", "conductivity": "kappa", "d": "kappa",
    "k": "kappa", "tempering": "lambda", "decay": "reaction", "speed": "velocity_x", "advection": "velocity_x",
    "u0": "initial", "ic": "initial", "initial_condition": "initial", "f": "source", "rhs": "source",
    "forcing": "source", "t": "final_time", "tmax": "final_time", "t_end": "final_time", "end_time": "final_time",
    "time_step": "dt", "timestep": "dt", "nt": "steps", "n": "cells", "nx": "cells", "elements": "cells",
    "length": "domain", "boundary": "bc", "out": "output",
}  # fmt: skip
_OTHER_FACES = {
    "left": "xmin", "right": "xmax", "west": "xmin", "east": "xmax", "inlet": "xmin", "outlet": "xmax",
    "bottom": "ymin", "top": "ymax", "south": "ymin", "north": "ymax",
}  # fmt: skip
_NAME = re.compile(r"--?([A-Za-z][\w-]*)(?:[=:](.*))?")
_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|[^\s#])+|#.*""")


def gather(arguments: Sequence[str], environment: str = "") -> Entries:
    """All options, later layers winning: PETSC_OPTIONS, each file in turn, then the command line."""
    words = [w.translate(TYPOGRAPHY) if _NAME.fullmatch(w.translate(TYPOGRAPHY)) else w for w in arguments]
    return merge(list(_from_words(_split(environment), "PETSC_OPTIONS")), list(_from_words(words, "")))


def merge(*groups: Sequence[Entry]) -> Entries:
    """Combine groups of entries, each overriding the files that it includes and the groups before it."""
    merged: Entries = {}
    constants: list[Any] = []
    for number, layer in enumerate((layer for group in groups for layer in _layers(group, ())), 1):
        for entry in layer:
            _check_name(entry)
            merged[entry.name] = replace(entry, layer=number)
            if entry.name == "tldg_constants":  # each is overridden by itself
                constants.append(entry.value)
                merged[entry.name] = replace(entry, value=constants)
    return merged


def from_text(text: str, name: str, folder: Path = Path()) -> list[Entry]:
    """The entries of an options file in PETSc's plain format."""
    entries: list[Entry] = []
    prefixes: list[str] = []
    pending = ""
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = pending + line.translate(TYPOGRAPHY).strip()
        if line.startswith(("#", "!", "%", "//", ";")):
            continue
        words = _split(line)
        pending = line.removesuffix("\\") + " " if words and line.endswith(words[-1]) and line[-1] == "\\" else ""
        for entry in () if pending else _from_words(words, f"{name}, line {number}"):
            if entry.name == "prefix_push":
                prefixes.append(entry.value.lower())
            elif entry.name == "prefix_pop":
                del prefixes[-1:]
            else:
                entries.append(replace(entry, name="".join(prefixes) + entry.name, folder=folder))
    return entries + list(_from_words(_split(pending), name))


def _layers(entries: Sequence[Entry], open_files: tuple[Path, ...]) -> Iterator[list[Entry]]:
    for entry in entries:
        if entry.name in _INCLUDES:
            path = find_file(entry.value, entry.folder)
            if path.resolve() in open_files:
                raise InputError(f"{entry.label}: {path} includes itself. Remove that line.")
            yield from _layers(_from_file(path, entry), (*open_files, path.resolve()))
    yield [entry for entry in entries if entry.name not in _INCLUDES]


def _from_file(path: Path, entry: Entry) -> list[Entry]:
    text = read_text(path, entry.label, "an options file")
    if entry.name.endswith("yaml") or path.suffix.lower() in (".yaml", ".yml") or text.startswith(("%YAML", "---")):
        return _from_yaml(text, path)
    return from_text(text, str(path), path.parent)


def _from_yaml(text: str, path: Path) -> list[Entry]:
    import yaml

    def flatten(node: Any, names: tuple[str, ...], line: int) -> Iterator[Entry]:
        where = f"{path}, line {line + 1}"
        items = [node]
        for _ in range(2):  # a list of points is as good as a flat one
            items = [part for item in items for part in (item.value if item.id == "sequence" else [item])]
        if isinstance(node, yaml.MappingNode) and "_".join(names) == "tldg_constants":
            yield Entry("tldg_constants", ",".join(f"{key.value}={value.value}" for key, value in node.value), where)
        elif isinstance(node, yaml.MappingNode) and len(names) < 8:
            for key, value in node.value:
                name = str(key.value).lower().lstrip("-").rstrip("_")
                yield from flatten(value, names if name == "<<" else (*names, name), key.start_mark.line)
        elif names and all(isinstance(item, yaml.ScalarNode) for item in items):
            value = ",".join("" if item.tag.endswith(":null") else item.value.strip() for item in items)
            yield Entry("_".join(names), value, where, path.parent)
        else:
            raise InputError(f"{where}: expected `name: value`, such as `tldg_alpha: 0.5`, or a list.")

    try:
        documents = yaml.compose_all(text.expandtabs(), yaml.SafeLoader)
        return [entry for node in documents for entry in flatten(node, (), node.start_mark.line)]
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}" if mark else path
        problem = getattr(error, "problem", "it does not parse")
        tabbed = re.search(r"^ *\t", text, re.MULTILINE)
        cure = "Indent with spaces, not with a tab." if tabbed else "Put expressions in quotes."
        raise InputError(f"{where}: not valid YAML: {problem}. {cure}") from error


def _split(line: str) -> list[str]:
    return [word for word in _WORD.findall(line) if not word.startswith("#")]


def _from_words(words: Sequence[str], where: str) -> Iterator[Entry]:
    found: list[list[str]] = []
    for position, word in enumerate(words):
        match = _NAME.fullmatch(word)
        if match and not (found and _continues(found[-1], match[1].lower(), words[position + 1 :])):
            found.append([match[1].lower(), *([match[2]] if match[2] else [])])
        elif not found:
            raise InputError(
                f"{where or 'command line'}: '{word[:40]}' is not an option. "
                "Options start with a dash, as in -tldg_alpha 0.5 or -options_file FILE; comments start with #."
            )
        elif word != "=" or len(found[-1]) > 1:
            found[-1].append(word)
    for name, *values in found:
        value = " ".join(values).strip()
        quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
        yield Entry(name, value[1:-1] if quoted else value, where)


def _continues(current: list[str], name: str, following: Sequence[str]) -> bool:
    """Whether a word such as `-x` or `-pi` belongs to the value being read."""
    option = OPTIONS.get(current[0].removeprefix(PREFIX))
    if option is None or option.kind in ("flag", "choice", "path"):
        return False
    if len(current) == 1 and not re.match(r"(tldg|ksp|pc|mg|log|options?|prefix)_", name) and not _is_ours(name):
        return True  # the value is still to come, so this may be a constant
    if len(current) > 1 and following and re.match(r"[\w.]", following[0]):
        return False  # a value follows, so it is an option that lacks its prefix
    return re.fullmatch(r"(-?(x|y|z|t|s|e|pi|alpha|lambda|beta|inf|nan|\d+))+", name) is not None


def _is_ours(name: str) -> bool:
    return name in OPTIONS and name not in ("alpha", "lambda", "beta")


def _meant(stem: str) -> str:
    """The option that an unknown name most likely stands for."""
    words = [_OTHER_FACES.get(word, _OTHER_NAMES.get(word, word)) for word in stem.split("_")]
    for guess in (_OTHER_NAMES.get(stem), f"{stem}_x", "_".join(words), "_".join(["bc", *words])):
        if guess in OPTIONS:
            return str(guess)
    return difflib.get_close_matches(stem, OPTIONS, 1, 0.0)[0]


def _check_name(entry: Entry) -> None:
    """Refuse what looks meant for this program but is none of its options. The rest is PETSc's."""
    name = entry.name.replace("-", "_")
    stem = name.removeprefix(PREFIX)
    if entry.name.startswith(PREFIX) and entry.name.removeprefix(PREFIX) in OPTIONS:
        return
    if name.startswith(PREFIX[:-1]) or stem in OPTIONS or f"{stem}_x" in OPTIONS:
        nearest = [_meant(stem)]
    else:
        head, _, tail = name.partition("_")
        misspelt = tail in OPTIONS and difflib.get_close_matches(head, [PREFIX[:-1]], 1, 0.7)
        nearest = [tail] if misspelt else difflib.get_close_matches(name, OPTIONS, 1, 0.9)
        if name.startswith("option") and difflib.get_close_matches(name, _INCLUDES, 1, 0.9):
            raise InputError(f"{entry.label}: there is no such option. Did you mean -options_file?")
    if nearest:
        raise InputError(f"{entry.label}: there is no such option. Did you mean -{PREFIX}{nearest[0]}?")
