"""Gathering options from every source that PETSc has, as people really write them.

PETSc's own reader stops at a byte-order mark or an unquoted expression, and works only once PETSc has started, which
is too late for options such as -log_view. The tests hold this one to its results.
"""

import difflib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.arrays import find_file
from ..io.text import TYPOGRAPHY, read_text
from .table import OPTIONS, PREFIX, RESERVED, option_of, plain_name


@dataclass(frozen=True)
class Entry:
    name: str  # lower case, without the dash
    value: Any  # text, unless it came from Python
    where: str = ""
    folder: Path = Path()  # of the file it stands in
    layer: int = 0  # higher layers override lower ones
    stands_for: str = ""  # the text to record, if the value is an array that was read already
    standing: bool = False  # from a .petscrc, and so not meant for this run alone

    @property
    def label(self) -> str:
        return f"-{self.name} ({self.where})" if self.where else f"-{self.name}"


Entries = dict[str, Entry]

_INCLUDES = ("options_file", "options_file_yaml", "options_string_yaml")
_ALIAS = " alias"  # no option can have this name
_NO = ("0", "false", "no", "off")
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
# The name of a mesh's boundary may hold any character, as in -tldg_bc_x+.
_NAME = re.compile(r"--?((?i:tldg_\w*?bc_)[^\s=:]+|[A-Za-z][\w-]*)(?:[=:](.*))?")
_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|[^\s#])+|#.*""")


def gather(arguments: Sequence[str], environment: Mapping[str, str] | None = None) -> Entries:
    """All options: those that PETSc finds by itself in the `environment`, then the command line's."""
    words = [w.translate(TYPOGRAPHY) if _NAME.fullmatch(w.translate(TYPOGRAPHY)) else w for w in arguments]
    own = list(_from_words(words, ""))
    return merge(own, surroundings(environment, own) if environment is not None else [])


def surroundings(environment: Mapping[str, str], own: Sequence[Entry] = ()) -> list[Entry]:
    """What PETSc reads before a program's own arguments, in its order."""
    entries = list(_from_words(_split(environment.get("PETSC_OPTIONS", "")), "PETSC_OPTIONS"))
    if text := environment.get("PETSC_OPTIONS_YAML"):
        entries.append(Entry("options_string_yaml", text, "PETSC_OPTIONS_YAML"))
    if any(entry.name == "skip_petscrc" and entry.value.lower() not in _NO for entry in (*entries, *own)):
        return entries
    files = [Path(environment.get("HOME", "")) / ".petscrc", Path(".petscrc"), Path("petscrc")]
    return [*(Entry("options_file", str(path), standing=True) for path in files if os.path.isfile(path)), *entries]


def merge(own: Sequence[Entry], before: Sequence[Entry] = ()) -> Entries:
    """Combine entries as PETSc does, the later winning, except that the `own` ones beat the files that they include."""
    expansion = _Expansion()
    expansion.read(before, ())
    expansion.read(own, (), on_top=True)
    merged: Entries = {}
    constants: list[Any] = []
    for number, layer in enumerate(expansion.layers, 1):
        for entry in layer:
            if entry.name.startswith(PREFIX[:-1]) or not entry.standing:  # a .petscrc serves other programs too
                _check_name(entry)
            merged[entry.name] = replace(entry, layer=number)
            if entry.name == "tldg_constants":  # each is overridden by itself
                constants.append(entry.value)
                merged[entry.name] = replace(entry, value=constants)
    return merged


class _Expansion:
    """Follows includes, prefixes and aliases, all of which reach from one source into the next."""

    def __init__(self) -> None:
        self.layers: list[list[Entry]] = []
        self.prefixes: list[str] = []
        self.aliases: dict[str, str] = {}

    def read(self, entries: Sequence[Entry], open_files: tuple[Path, ...], on_top: bool = False) -> None:
        for entry in entries:
            if entry.name == _ALIAS:  # it holds for the whole of its file
                self.aliases.update([entry.value])
        layer: list[Entry] = []
        for entry in entries:
            if entry.name in _INCLUDES:
                if not on_top:
                    self.layers.append(layer)
                    layer = []
                self._include(entry, open_files)
            elif entry.name == "prefix_push":
                if not re.fullmatch(r"[A-Za-z0-9_]+", str(entry.value)):
                    raise InputError(f"{entry.label}: give a prefix without a dash, as in -prefix_push mg_coarse_.")
                self.prefixes.append(entry.value.lower())
            elif entry.name == "prefix_pop":
                del self.prefixes[-1:]
            elif entry.name != _ALIAS:
                name = "".join(self.prefixes) + entry.name
                layer.append(replace(entry, name=self.aliases.get(name, name)))
        self.layers.append(layer)

    def _include(self, entry: Entry, open_files: tuple[Path, ...]) -> None:
        if entry.name == "options_string_yaml":
            entries = _from_yaml(entry.value, entry.where or "-options_string_yaml", entry.folder)
        else:
            path = find_file(entry.value, entry.folder)
            if path.resolve() in open_files:
                raise InputError(f"{entry.label}: {path} includes itself. Remove that line.")
            entries = _from_file(path, entry)
            open_files = (*open_files, path.resolve())
        self.read([replace(found, standing=entry.standing) for found in entries], open_files)


def from_text(text: str, name: str, folder: Path = Path()) -> list[Entry]:
    """The entries of an options file in PETSc's plain format."""
    entries: list[Entry] = []
    pending = ""
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = pending + line.translate(TYPOGRAPHY).strip()
        where = f"{name}, line {number}"
        if line.startswith(("#", "!", "%", "//", ";")):
            continue
        words = _split(line)
        pending = line.removesuffix("\\") + " " if words and line.endswith(words[-1]) and line[-1] == "\\" else ""
        if words and words[0].lower() == "alias":
            if len(words) != 3 or not all(map(_NAME.fullmatch, words[1:])):
                raise InputError(f"{where}: an alias takes two names, as in `alias -a -tldg_alpha`.")
            entries.append(Entry(_ALIAS, tuple(word.lstrip("-").lower() for word in words[1:]), where))
        elif not pending:
            entries += [replace(entry, folder=folder) for entry in _from_words(words, where)]
    return entries + list(_from_words(_split(pending), name))


def _from_file(path: Path, entry: Entry) -> list[Entry]:
    text = read_text(path, entry.label, "an options file")
    if entry.name.endswith("yaml") or path.suffix.lower() in (".yaml", ".yml") or text.startswith(("%YAML", "---")):
        return _from_yaml(text, str(path), path.parent)
    return from_text(text, str(path), path.parent)


def _from_yaml(text: str, path: str, folder: Path) -> list[Entry]:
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
                if not name.startswith("$$"):  # PETSc's mark for an anchor that is no option
                    yield from flatten(value, names if name in ("<<", "$") else (*names, name), key.start_mark.line)
        elif names and items and all(isinstance(item, yaml.MappingNode) for item in items) and items != [node]:
            for item in items:  # PETSc's way to list a family of prefixes
                yield from flatten(item, names, item.start_mark.line)
        elif names and all(isinstance(item, yaml.ScalarNode) for item in items):
            value = ",".join("" if item.tag.endswith(":null") else item.value.strip() for item in items)
            yield Entry("_".join(names), value, where, folder)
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
    stem = current[0].removeprefix(PREFIX)
    plain = plain_name(stem) if current[0] != stem else None
    option = option_of(plain) if plain else OPTIONS.get(stem)
    if option is None or option.kind in ("flag", "choice", "path"):
        return False
    if len(current) == 1 and not re.match(r"(tldg|ksp|snes|pc|mg|log|options?|prefix)_", name) and not _is_ours(name):
        return True  # the value is still to come, so this may be a constant
    if len(current) > 1 and following and re.match(r"[\w.]", following[0]):
        return False  # a value follows, so it is an option that lacks its prefix
    return re.fullmatch(r"(-?(x|y|z|t|s|e|pi|alpha|lambda|beta|inf|nan|\d+))+", name) is not None


def _is_ours(name: str) -> bool:
    return name in RESERVED and name not in ("alpha", "lambda", "beta")


def meant(stem: str) -> str:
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
    if entry.name.startswith(PREFIX) and plain_name(entry.name.removeprefix(PREFIX)):
        return  # whether there is such a species or group is known only later
    if name.startswith(PREFIX[:-1]) or stem in OPTIONS or f"{stem}_x" in OPTIONS:
        nearest = [meant(stem)]
    else:
        head, _, tail = name.partition("_")
        misspelt = tail in OPTIONS and difflib.get_close_matches(head, [PREFIX[:-1]], 1, 0.7)
        nearest = [tail] if misspelt else difflib.get_close_matches(name, OPTIONS, 1, 0.9)
        if name.startswith("option") and difflib.get_close_matches(name, _INCLUDES, 1, 0.9):
            raise InputError(f"{entry.label}: there is no such option. Did you mean -options_file?")
    if nearest:
        raise InputError(f"{entry.label}: there is no such option. Did you mean -{PREFIX}{nearest[0]}?")
