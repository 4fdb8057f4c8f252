"""The gathering of options from every source that PETSc has: the command line, the environment, and options files.

PETSc's own reader stops at a byte-order mark or an unquoted expression, and works only once PETSc has started, which
is too late for options such as -log_view. This reader accepts options as people really write them, and the tests check
that it agrees with PETSc's.

The sources are stacked in numbered layers, and a higher layer overrides a lower one. Each entry remembers its layer,
so that a conflict between two different options, such as -tldg_dt and -tldg_steps, can be settled in the same way.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io.arrays import find_file
from ..io.text import TYPOGRAPHY, read_text
from .spelling import INCLUDES, check_name
from .table import OPTIONS, PREFIX, RESERVED, TABLE_OPTIONS, option_of, plain_name


@dataclass(frozen=True)
class Entry:
    """One option as it was given, with its origin. Its value has not been interpreted yet."""

    name: str  # The name is in lower case, and has no leading dash.
    value: Any  # The value is text, unless it came from Python or from a result.
    where: str = ""  # Messages cite this origin, such as "run.opts, line 3".
    folder: Path = Path()  # This is the folder of the options file, where the files that it names are also sought.
    layer: int = 0  # A higher layer overrides a lower one.
    stands_for: str = ""  # If the value is data that a result has stored, this is the text that first named them.
    standing: bool = False  # A standing option, such as one from a .petscrc, is not meant for this run alone.

    @property
    def label(self) -> str:
        """Return the option's name and origin, as a message gives them."""
        return f"-{self.name} ({self.where})" if self.where else f"-{self.name}"


Entries = dict[str, Entry]


def overridden(entries: Entries, changes: Mapping[str, object]) -> Entries:
    """Return the entries with some of our options, which are named without their prefix, set in a new top layer."""
    top = 1 + max((entry.layer for entry in entries.values()), default=0)
    return entries | {PREFIX + name: Entry(PREFIX + name, value, layer=top) for name, value in changes.items()}


_ALIAS = " alias"  # An entry of this name defines an alias. The space keeps it distinct from every option.
_FALSE_WORDS = ("0", "false", "no", "off")
# This matches -name, --name, -name=value or -name:value, and captures the name and the value.
# The name of a mesh's boundary may hold any character, as in -tldg_bc_x+.
_OPTION_WORD = re.compile(r"--?((?i:tldg_\w*?bc_)[^\s=:]+|[A-Za-z][\w-]*)(?:[=:](.*))?")
# This matches a word, in which quotes protect spaces and #, or else a comment.
_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|[^\s#])+|#.*""")

# A name in YAML may be made of this many nested keys. The limit ends the descent into a mapping that contains itself.
_MAX_YAML_DEPTH = 8


def gather(arguments: Sequence[str], environment: Mapping[str, str] | None = None) -> Entries:
    """Return the options of a command line, merged over those that PETSc would find in the `environment`, if given."""
    words = []
    for argument in arguments:
        # Typographic dashes and quotes are replaced only in an option, since a file's name may really contain them.
        plain = argument.translate(TYPOGRAPHY)
        if plain.partition("=")[0] in (f"--{name}" for name in TABLE_OPTIONS):  # These are spelt as in `tldg fit`.
            plain = f"-{PREFIX}{plain[2:]}"
        words.append(plain if _OPTION_WORD.fullmatch(plain) else argument)
    explicit = list(_from_words(words, ""))
    return merge(explicit, environment_entries(environment, explicit) if environment is not None else [])


def environment_entries(environment: Mapping[str, str], explicit: Sequence[Entry] = ()) -> list[Entry]:
    """Return the entries that PETSc reads before a program's arguments, in its order: .petscrc files, then variables.

    The program's `explicit` entries are consulted only for -skip_petscrc.
    """
    entries = list(_from_words(_split(environment.get("PETSC_OPTIONS", "")), "PETSC_OPTIONS"))
    if text := environment.get("PETSC_OPTIONS_YAML"):
        entries.append(Entry("options_string_yaml", text, "PETSC_OPTIONS_YAML"))
    if any(entry.name == "skip_petscrc" and entry.value.lower() not in _FALSE_WORDS for entry in (*entries, *explicit)):
        return entries
    files = [Path(environment.get("HOME", "")) / ".petscrc", Path(".petscrc"), Path("petscrc")]
    return [*(Entry("options_file", str(path), standing=True) for path in files if os.path.isfile(path)), *entries]


def merge(explicit: Sequence[Entry], before: Sequence[Entry] = ()) -> Entries:
    """Combine a program's `explicit` entries with those that come `before` them, and check their names.

    As in PETSc, the later entry wins. The exception is that the explicit entries override the files that they include,
    wherever they stand.
    """
    expansion = _Expansion()
    expansion.read(before, ())
    expansion.read(explicit, (), on_top=True)
    merged: Entries = {}
    constants: list[Any] = []
    for number, layer in enumerate(expansion.layers, 1):
        for entry in layer:
            # A .petscrc also serves other programs, whose options may resemble ours.
            if entry.name.startswith(PREFIX[:-1]) or not entry.standing:
                check_name(entry.name, entry.label)
            merged[entry.name] = replace(entry, layer=number)
            if entry.name == "tldg_constants":  # The definitions accumulate, so each constant is overridden separately.
                constants.append(entry.value)
                merged[entry.name] = replace(entry, value=constants)
    return merged


class _Expansion:
    """The layers that result from following includes, prefixes and aliases.

    A prefix or an alias stays in force from one source to the next, so a single object reads all the sources.
    """

    def __init__(self) -> None:
        self.layers: list[list[Entry]] = []
        self.prefixes: list[str] = []
        self.aliases: dict[str, str] = {}

    def read(self, entries: Sequence[Entry], open_files: tuple[Path, ...], on_top: bool = False) -> None:
        """Append the layers that the entries make. `open_files` are the files whose inclusion has led here.

        An include normally ends a layer, so that the file overrides the entries before it. With `on_top`, the entries
        form a single layer above all the files that they include.
        """
        for entry in entries:
            if entry.name == _ALIAS:  # An alias holds for the whole of its file, even above its definition.
                self.aliases.update([entry.value])
        layer: list[Entry] = []
        for entry in entries:
            if entry.name in INCLUDES:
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
        self.read([replace(included, standing=entry.standing) for included in entries], open_files)


def from_text(text: str, name: str, folder: Path = Path()) -> list[Entry]:
    """Return the entries of an options file in PETSc's plain format. Messages call the file by this `name`."""
    entries: list[Entry] = []
    pending = ""  # This holds a line that ended in a backslash, until the next line continues it.
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = pending + line.translate(TYPOGRAPHY).strip()
        where = f"{name}, line {number}"
        if line.startswith(("#", "!", "%", "//", ";")):
            continue
        words = _split(line)
        # A backslash at the end of a comment does not continue the line.
        is_continued = bool(words) and line.endswith(words[-1]) and line[-1] == "\\"
        pending = line.removesuffix("\\") + " " if is_continued else ""
        if words and words[0].lower() == "alias":
            if len(words) != 3 or not all(map(_OPTION_WORD.fullmatch, words[1:])):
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
    """Return the entries of a YAML text. Nested keys are joined by underscores, and the items of a list by commas."""
    import yaml

    def flatten(node: Any, names: tuple[str, ...], line: int) -> Iterator[Entry]:
        where = f"{path}, line {line + 1}"
        items = [node]
        for _ in range(2):  # Two depths of lists are flattened, so that a list of points is accepted.
            items = [part for item in items for part in (item.value if item.id == "sequence" else [item])]
        if isinstance(node, yaml.MappingNode) and "_".join(names) == "tldg_constants":
            yield Entry("tldg_constants", ",".join(f"{key.value}={value.value}" for key, value in node.value), where)
        elif isinstance(node, yaml.MappingNode) and len(names) < _MAX_YAML_DEPTH:
            for key, value in node.value:
                name = str(key.value).lower().lstrip("-").rstrip("_")
                if not name.startswith("$$"):  # PETSc skips such a key, which serves only to hold an anchor.
                    yield from flatten(value, names if name in ("<<", "$") else (*names, name), key.start_mark.line)
        elif names and items and all(isinstance(item, yaml.MappingNode) for item in items) and items != [node]:
            for item in items:  # As in PETSc, the mappings in a list all share the list's prefix.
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
    """Return the words of a line, without any comment."""
    return [word for word in _WORD.findall(line) if not word.startswith("#")]


def _from_words(words: Sequence[str], where: str) -> Iterator[Entry]:
    """Yield an entry for each option among the words. Its value is made of all the words up to the next option."""
    options: list[list[str]] = []  # Each holds a name, and then the words of its value.
    for position, word in enumerate(words):
        match = _OPTION_WORD.fullmatch(word)
        if match and not (options and _continues_value(options[-1], match[1].lower(), words[position + 1 :])):
            options.append([match[1].lower()])
            if match[2]:
                options[-1].append(match[2])
        elif not options:
            raise InputError(
                f"{where or 'command line'}: '{word[:40]}' is not an option. "
                "Options start with a dash, as in -tldg_alpha 0.5 or -options_file FILE; comments start with #."
            )
        elif word != "=" or len(options[-1]) > 1:  # This drops the equals sign of "-name = value".
            options[-1].append(word)
    for name, *values in options:
        value = " ".join(values).strip()
        quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
        yield Entry(name, value[1:-1] if quoted else value, where)


def _continues_value(current: list[str], name: str, following: Sequence[str]) -> bool:
    """Return whether a word such as `-x` or `-pi` is a negated term of the value being read, and not a new option.

    `current` holds the option being read and its words so far, `name` is the word without its dash, and `following`
    are the words after it.
    """
    stem = current[0].removeprefix(PREFIX)
    plain = plain_name(stem) if current[0] != stem else None
    option = option_of(plain) if plain else OPTIONS.get(stem)
    if option is None or option.kind in ("flag", "choice", "path"):
        return False
    named = {word.partition("_")[0] for word in re.findall(r"[a-z]\w*", " ".join(current[1:]).lower())}
    if option.kind == "equation" and name.partition("_")[0] in named:
        return True  # The word is a species that the equation has already named, or a derivative of one.
    if len(current) == 1 and not re.match(r"(tldg|ksp|snes|pc|mg|log|options?|prefix)_", name) and not _is_ours(name):
        return True  # The option has no value yet, so the word may be a user's constant with a minus sign.
    if len(current) > 1 and following and re.match(r"[\w.]", following[0]):
        return False  # A value follows the word, so it is an option that lacks its prefix.
    return re.fullmatch(r"(-?(x|y|z|t|s|e|pi|alpha|lambda|beta|inf|nan|\d+))+", name) is not None


def _is_ours(name: str) -> bool:
    """Return whether a name is one of our options without its prefix, other than those that expressions may use."""
    return name in RESERVED and name not in ("alpha", "lambda", "beta")
