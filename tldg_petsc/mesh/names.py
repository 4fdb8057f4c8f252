"""The names of a mesh's groups: the key that stands for each, and the group that a user's spelling means."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence

from .mesh import Group

_PLAIN = re.compile(r"[^\W_]+([-_. ]+[^\W_]+)*")  # words with separators between them, and no sign or bracket


def key_of(name: str) -> str:
    """Return a name as options and expressions write it: its words in lower case, joined by single underscores."""
    return re.sub(r"[\W_]+", "_", _folded(name)).strip("_")


def _folded(name: str) -> str:
    """Return a name in lower case, with _ for a space. Like Python's parser, this turns the micro sign into mu."""
    return unicodedata.normalize("NFKC", name).lower().replace(" ", "_")


def keys_of(names: Mapping[int, str]) -> dict[int, str]:
    """Return a distinct key for each group, given their names by their numbers.

    Where several names have one key, as "n+" and "n" do, it goes to the group whose name is that key, in any case
    of letters, if there is only one such. The others add their numbers to it.
    """
    wanted = {number: key_of(name) or str(number) for number, name in names.items()}
    rivals = Counter(wanted.values())
    exact = Counter(map(_folded, names.values()))
    keys = {
        number: key
        for number, key in wanted.items()
        if rivals[key] == 1 or (_folded(names[number]) == key and exact[key] == 1)
    }
    for number in sorted(wanted.keys() - keys.keys()):
        key = wanted[number]
        while key in rivals or key in keys.values():
            key += f"_{number}"
        keys[number] = key
    return keys


def matching_groups(text: str, groups: Sequence[Group]) -> list[Group]:
    """Return the groups that a user's text may mean, by the first of these rules that gives any.

    The text is a group's key; or its name, in any case; or the same words with other separators; or its number, alone
    or after its key.
    """
    for matches in (
        [group for group in groups if group.key == _folded(text)],
        [group for group in groups if _folded(group.name) == _folded(text)],
        [group for group in groups if _PLAIN.fullmatch(text) and key_of(text) in (key_of(group.name), group.key)],
        [group for group in groups if text in (str(group.number), f"{group.key}_{group.number}")],
    ):
        if matches:
            return matches
    return []


def listing(groups: Sequence[Group]) -> str:
    """Return the groups' keys and numbers, for a message."""
    return ", ".join(f"{group.key} ({group.number})" if group.name else group.key for group in groups) or "none"


def spellings_of(groups: Sequence[Group], prefix: str = "") -> str:
    """Return what to write for each of some groups whose names are alike, for a message."""
    return " or ".join(f"{prefix}{group.key} for '{group.name or group.number}'" for group in groups)
