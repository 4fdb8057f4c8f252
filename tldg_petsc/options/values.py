"""Typed, checked values of options, and the record of what each resolved to."""

import difflib
import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..errors import InputError
from ..expressions.parser import parse
from ..expressions.python_functions import PythonFunction
from ..expressions.spelling import NAME
from ..expressions.tree import Node
from ..io.arrays import ARRAY_FILE, CellArray, MeshArray
from ..mesh.source import MeshSource
from ..model.functions import AXES, Array, CellValues, Field, Function
from ..model.tabulated import Tabulated
from .constants import evaluate_constants
from .lists import groups, names_a_file, read_numbers
from .petsc import is_report
from .reader import Entries, Entry
from .table import OPTIONS, PREFIX, option_of
from .tabulation import is_table, read_table

FROM_PYTHON = "<python>"
_FLAGS = {**dict.fromkeys(("", "1", "true", "yes", "on"), True), **dict.fromkeys(("0", "false", "no", "off"), False)}


def as_text(value: Any) -> str:
    """A value as an options file would hold it."""
    if isinstance(value, str | os.PathLike):
        return str(value).strip()
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, list | tuple | range):
        return ",".join(map(as_text, value))
    if np.ndim(value):
        return as_text(np.asarray(value).tolist())
    if isinstance(value, Mapping):
        return ",".join(f"{name}={as_text(item)}" for name, item in value.items())
    return str(value)


def _for_petsc(entries: Entries) -> dict[str, str]:
    options = {}
    for name, entry in entries.items():
        text = "" if name.startswith(PREFIX) else as_text(entry.value)
        reports = is_report(name)  # PETSc would take true or false for a file's name
        if name.startswith(PREFIX) or name == "skip_petscrc" or (reports and text.lower() == "false"):
            continue
        if name.endswith(("ksp_type", "pc_type", "solver_type", "ordering_type", "hypre_type")):
            text = text.lower()
        options[name] = "" if reports and text.lower() == "true" else text
    return options


def _fills(source: Any, cells: tuple[int, ...], flow_axis: int | None) -> bool:
    """Whether what could be a table has the shape of a field."""
    if isinstance(source, str | Tabulated) or (isinstance(source, list | tuple) and len(source[0]) != len(source[1])):
        return False
    faces = tuple(count + (a == flow_axis) for a, count in enumerate(cells))
    return list(np.shape(source)) in ([length for length in shape if length != 1] for shape in (cells, faces))


def _is_ragged(value: Any, kind: str) -> bool:
    """Flat rows of several lengths pass in a list or a table, which have their own messages for that."""
    if not isinstance(value, list | tuple) or kind in ("definitions", "names"):  # those are only joined as text
        return False
    with suppress(ValueError):
        np.shape(value)  # a regular array passes at once, with no loop over its cells
        return False
    try:
        shapes = {np.shape(row) for row in value}
    except ValueError:
        return True
    if kind in ("numbers", "integers"):
        return False
    return not (len(value) == 2 and all(len(shape) == 1 for shape in shapes))


class Values:
    """Reads options by their short names."""

    def __init__(self, entries: Entries) -> None:
        self.given = {name.removeprefix(PREFIX): entry for name, entry in entries.items() if name.startswith(PREFIX)}
        self.petsc = _for_petsc(entries)
        self.resolved: dict[str, str] = {}
        self.cell_fields: dict[str, CellValues] = {}
        self.tables: dict[str, Tabulated] = {}
        self.warnings: list[str] = []
        self.parameters: dict[str, Node] = {}  # the model's, which expressions may use too
        self.waived: set[str] = set()  # options that some species had good reason not to read
        self.unknowns: tuple[str, ...] = ("u",)
        self.mesh: MeshSource | None = None
        self.constants = self._constants()

    def _constants(self) -> dict[str, float]:
        entry = self._entry("constants")
        constants = evaluate_constants(as_text(entry.value), entry.label) if entry else {}
        if constants:
            self.record("constants", constants)
        self.given.pop("constants", None)
        for name in constants:
            if name.lower() in self.petsc:
                raise InputError(f"-{name} was read as an option. To subtract {name}, put the whole value in quotes.")
        return constants

    def label(self, name: str) -> str:
        return self.given[name].label if name in self.given else f"-{PREFIX}{name}"

    def error(self, name: str, message: str) -> InputError:
        return InputError(f"{self.label(name)}: {message}")

    def specific(self, name: str, general: str) -> str:
        return name if name in self.given else general

    def record(self, name: str, value: Any) -> None:
        self.resolved[name] = as_text(value)

    def discard(self, name: str) -> None:
        self.given.pop(name, None)
        self.resolved.pop(name, None)

    def _entry(self, name: str) -> Entry | None:
        default = option_of(name).default
        entry = self.given.get(name) or (None if default is None else Entry(PREFIX + name, default))
        if entry and option_of(name).kind != "flag" and isinstance(entry.value, str) and not entry.value.strip():
            raise self.error(name, f"its value is missing ({option_of(name).help}). Write one after it.")
        if entry and _is_ragged(entry.value, option_of(name).kind):
            raise self.error(name, "its rows differ in shape. Give a regular array, or a table as (times, values).")
        return entry

    def require(self, name: str, example: str) -> Any:
        if name not in self.given:
            raise InputError(
                f"-{PREFIX}{name} is required ({option_of(name).help}). Add -{PREFIX}{name} {example}, say."
            )
        return self.get(name)

    def get_or(self, name: str, default: Any) -> Any:
        """For an option whose default depends on others."""
        if name not in self.given:
            self.record(name, default)
            return default
        return self.get(name)

    def get(self, name: str) -> Any:
        """The value of an option that is no function; None if it has neither value nor default."""
        option = option_of(name)
        entry = self._entry(name)
        if entry is None or (option.kind == "numbers" and not as_text(entry.value)):
            self.given.pop(name, None)  # an empty list from Python
            return None
        text = as_text(entry.value)
        value: Any = text
        if option.kind in ("flag", "choice"):
            choices: Mapping[str, Any] = _FLAGS if option.kind == "flag" else {c: c for c in option.choices}
            value = choices.get(text.lower().replace("-", "_"))
            if value is None:
                allowed = option.choices or ("true", "false")
                hint = "".join(f" Did you mean {c}?" for c in difflib.get_close_matches(text.lower(), allowed, 1))
                raise self.error(name, f"'{text}' is not one of {', '.join(allowed)}.{hint}")
        elif option.kind in ("numbers", "integers"):
            value = tuple(self._number(name, item) for group in self._groups(name, text) for item in group)
        elif option.kind != "path":
            value = self._number(name, text)
        self.record(name, value)
        return value

    def _groups(self, name: str, text: str) -> list[list[str]]:
        try:
            return groups(text)
        except InputError as error:
            raise self.error(name, str(error)) from None

    def group_sizes(self, name: str) -> list[int]:
        """How many numbers each group of a list has, if it was written in several, as points are."""
        value = self.given[name].value if name in self.given else ()
        if isinstance(value, str):
            sizes = [len(group) for group in self._groups(name, value)]
        else:
            sizes = [np.size(item) for item in value] if np.iterable(value) else []
        return sizes if len(sizes) > 1 else []

    def list_or_file(self, name: str) -> Array:
        entry = self.given[name]
        if isinstance(entry.value, np.ndarray) and entry.value.ndim == 1 and entry.stands_for:
            self.record(name, entry.stands_for)
            return entry.value
        if names_a_file(entry.value):
            self.record(name, entry.value)
            return read_numbers(str(entry.value), entry.label, entry.folder)
        return np.array(self.get(name) or ())

    def _number(self, name: str, text: str) -> float:
        option = option_of(name)
        try:
            value = float(text)
        except ValueError:
            value = self._computed(name, text)
        if not math.isfinite(value):
            raise self.error(name, f"'{text}' is not finite. Give a finite number.")
        if option.interval:
            low, high = map(float, option.interval[1:-1].split(","))
            if not low <= value <= high or (value == low and option.interval[0] == "("):
                raise self.error(name, f"{text.strip()} is out of range. Choose a value in {option.interval}.")
        if not option.kind.startswith("integer"):
            return value
        if value != round(value):
            raise self.error(name, f"{text.strip()} is not a whole number. Give one.")
        return round(value)

    def _computed(self, name: str, text: str) -> float:
        """Return the value of an expression that stands for one number."""
        variables = [*AXES, "t", *self.unknowns, *(self.mesh.regions if self.mesh else ())]
        try:
            return float(parse(text, self.label(name), constants=self.constants)())
        except InputError as error:
            if "%" in text or "-tldg_constants" in str(error):  # it is ambiguous, and the parser has said how
                raise
            if used := [word for word in NAME.findall(text) if word in variables]:
                raise self.error(name, f"it is one number, and cannot depend on {used[0]}. Give a constant.") from None
            if "(" in text:  # A comma may then part a function's arguments, and the parser knows the true cause.
                raise
        cure = "Write decimals with a point, not a comma." if "," in text else "Write one like 20 or 2.5e-3."
        raise self.error(name, f"'{text.strip()[:70]}' is not a number. {cure}")

    def function(self, name: str, variables: Sequence[str], also: Sequence[str] = ()) -> Function:
        """A Python function gets the variables `also` only if it names them."""
        entry = self._entry(name)
        assert entry is not None
        aliases: dict[str, Node] = {}
        if self.mesh and "x" in variables:
            also = (*also, *self.mesh.regions)
            aliases = {f"region_{group.number}": variable for variable, group in self.mesh.regions.items()}
            aliases = {alias: variable for alias, variable in aliases.items() if alias not in also}
        if is_table(entry.value):
            return self._table(name, entry, allowed="t" in (*variables, *also))
        if callable(entry.value):
            self.record(name, FROM_PYTHON)
            return PythonFunction(entry.value, entry.label, variables, also)
        text = " ".join(as_text(entry.value).split())
        if text == FROM_PYTHON:
            raise self.error(name, "it was a Python function, which a file cannot hold. Solve again from Python.")
        if ARRAY_FILE.fullmatch(text) or np.ndim(entry.value):
            raise self.error(name, "it takes an expression, or a table of t as (times, values), not an array.")
        self.record(name, text)
        return parse(text, entry.label, (*variables, *also), {**aliases, **self.constants, **self.parameters})

    def _table(self, name: str, entry: Entry, allowed: bool) -> Tabulated:
        if not allowed:
            cure = "Save a field's values as FILE.npy, or as FILE.h5:/DATASET."
            raise self.error(name, f"a table is a function of t, which this option cannot be. {cure}")
        self.record(
            name, entry.stands_for or (entry.value if isinstance(entry.value, str | os.PathLike) else FROM_PYTHON)
        )
        if name not in self.tables:
            self.tables[name] = read_table(entry.value, entry.label, entry.folder, self.warnings)
        return self.tables[name]

    def field(self, name: str, cells: tuple[int, ...], flow_axis: int | None = None, also: Sequence[str] = ()) -> Field:
        """As a function, it may `also` depend on those variables."""
        entry = self._entry(name)
        assert entry is not None
        space = AXES[: self.mesh.dimension if self.mesh else len(cells)]
        source = os.fspath(entry.value) if isinstance(entry.value, os.PathLike) else entry.value
        if isinstance(source, CellValues):
            self.record(name, entry.stands_for)
        elif isinstance(source, str) and ARRAY_FILE.fullmatch(source):
            self.record(name, source)
        elif is_table(source) and not _fills(source, cells, flow_axis):
            return self.function(name, space, also)
        elif isinstance(source, str) and re.search(r"\.tiff?$", source.lower()):
            raise self.error(name, f"cannot read {source}. Save the values as FILE.npy, or as FILE.h5:/DATASET.")
        elif np.ndim(source):
            self.record(name, FROM_PYTHON)
            source = np.asarray(source) if isinstance(source, list | tuple) else source
        else:
            return self.function(name, space, also)
        if name not in self.cell_fields:
            if not isinstance(source, CellValues) and self.mesh:
                children = 2 ** (self.mesh.dimension * self.mesh.refine)
                source = MeshArray(source, entry.label, self.mesh.cells, children, entry.folder)
            elif not isinstance(source, CellValues):
                source = CellArray(source, entry.label, cells, entry.folder, flow_axis)
            self.cell_fields[name] = source
        return self.cell_fields[name]

    def text(self) -> str:
        """Every resolved option as an options file. `overwrite` is left out: reusing it could cost a result."""
        names = [*OPTIONS, *(name for name in self.resolved if name not in OPTIONS)]  # the latter are of species
        ours = {PREFIX + name: self.resolved[name] for name in names if name in self.resolved and name != "overwrite"}
        lines = [
            f'-{name} "{value}"' if re.search(r"[\s#]|^-[A-Za-z]", value) else f"-{name} {value}".rstrip()
            for name, value in (ours | self.petsc).items()
        ]
        return "\n".join(lines) + "\n"
