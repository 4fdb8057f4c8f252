"""The refusal of an unknown option, with a suggestion of the option that the user most likely meant."""

import difflib

from ..errors import InputError
from .table import OPTIONS, POROUS_OPTIONS, PREFIX, TYPING_OPTIONS, plain_name

# These options of PETSc's include further options.
INCLUDES = ("options_file", "options_file_yaml", "options_string_yaml")
# Other programs have these names for our options and faces. They serve only to suggest the right name in a message.
_OPTION_SYNONYMS = {
    "diffusivity": "kappa", "diffusion": "kappa", "dispersion": "kappa", "conductivity": "kappa", "d": "kappa",
    "k": "kappa", "tempering": "lambda", "speed": "velocity_x", "advection": "velocity_x",
    "u0": "initial", "ic": "initial", "initial_condition": "initial", "f": "source", "rhs": "source",
    "forcing": "source", "t": "final_time", "tmax": "final_time", "t_end": "final_time", "end_time": "final_time",
    "time_step": "dt", "timestep": "dt", "nt": "steps", "n": "cells", "nx": "cells", "elements": "cells",
    "length": "domain", "boundary": "bc", "out": "output", "retardation": "storage", "sorption": "storage",
    "isotherm": "storage", "kd": "storage", "freundlich": "storage", "langmuir": "storage", "half_life": "decay",
    "halflife": "decay", "decay_rate": "decay", "degradation": "decay", "production": "immobile_source",
    "darcy_flux": "discharge_x", "darcy_velocity": "discharge_x", "flow_rate": "discharge_x", "q": "discharge_x",
    "cross_section": "area", "theta": "porosity", "water_content": "porosity", "lateral_inflow": "inflow_value",
    "dispersivity": "dispersivity_l", "alpha_l": "dispersivity_l", "alpha_t": "dispersivity_t",
    "longitudinal_dispersivity": "dispersivity_l", "transverse_dispersivity": "dispersivity_t",
    "kappa_yx": "kappa_xy", "kappa_zx": "kappa_xz", "kappa_zy": "kappa_yz", "kappa_xx": "kappa_x",
    "kappa_yy": "kappa_y", "kappa_zz": "kappa_z", "exchange_rate": "lambda", "branching_ratio": "yield",
    "pde": "equation",
}  # fmt: skip
# The value of these is not that of the option that they point to. The message then says how to convert it.
_CONVERSIONS = {
    "retardation": "For a retardation factor R, give it R*u.",
    "half_life": "It is a rate, so for a half-life T, give it log(2)/T.",
    "halflife": "It is a rate, so for a half-life T, give it log(2)/T.",
    "kd": "For a bulk density rho, give it (1 + rho*Kd/theta)*u.",
    "freundlich": "Give it u + K*u^n.",
    "langmuir": "Give it u + S*K*u/(1 + K*u).",
    "lateral_inflow": "The rate of inflow is the growth of -tldg_discharge_x, and this is its concentration.",
}
_FACE_SYNONYMS = {
    "left": "xmin", "right": "xmax", "west": "xmin", "east": "xmax", "inlet": "xmin", "outlet": "xmax",
    "bottom": "ymin", "top": "ymax", "south": "ymin", "north": "ymax",
}  # fmt: skip
# A name without our prefix counts as a misspelling of an option if difflib finds them this similar. A much lower value
# would refuse genuine options of PETSc's.
_MISSPELT_NAME_SIMILARITY = 0.9
# The same threshold for the prefix is low enough to catch one wrong letter in its four, which scores 0.75.
_MISSPELT_PREFIX_SIMILARITY = 0.7


def closest_option(stem: str) -> str:
    """Return the option that an unknown name most likely stands for. Both names lack the prefix."""
    if synonym := _synonym_in(stem):
        return stem.removesuffix(synonym) + _OPTION_SYNONYMS[synonym]
    words = [_FACE_SYNONYMS.get(word, _OPTION_SYNONYMS.get(word, word)) for word in stem.split("_")]
    for guess in (f"{stem}_x", "_".join(words), "_".join(["bc", *words])):
        if guess in OPTIONS:
            return guess
    return difflib.get_close_matches(stem, OPTIONS, 1, 0.0)[0]


def _synonym_in(stem: str) -> str | None:
    """Return the name that another program would use, if the stem is one, or is a species' name followed by one."""
    if stem in _OPTION_SYNONYMS:
        return stem
    endings = (word for word, ours in _OPTION_SYNONYMS.items() if ours in POROUS_OPTIONS and stem.endswith(f"_{word}"))
    return max((word for word in endings if len(word) > 1), key=len, default=None)


def check_name(given: str, label: str) -> None:
    """Refuse a name that looks meant for this program, but is none of its options. Other names are left to PETSc.

    The `given` name lacks its dash, and the message begins with the `label`.
    """
    name = given.replace("-", "_")
    stem = name.removeprefix(PREFIX)
    if given.startswith(PREFIX) and plain_name(given.removeprefix(PREFIX)):
        return  # Whether such a species or physical group exists is known only later.
    # A program that shares the options may well have its own -porosity or -decay, and those were never refused.
    ours = OPTIONS.keys() - {*POROUS_OPTIONS, *TYPING_OPTIONS}
    if name.startswith(PREFIX[:-1]) or stem in ours or f"{stem}_x" in ours:
        nearest = [closest_option(stem)]
    else:
        head, _, tail = name.partition("_")
        misspelt = tail in OPTIONS and difflib.get_close_matches(head, [PREFIX[:-1]], 1, _MISSPELT_PREFIX_SIMILARITY)
        nearest = [tail] if misspelt else difflib.get_close_matches(name, ours, 1, _MISSPELT_NAME_SIMILARITY)
        if name.startswith("option") and difflib.get_close_matches(name, INCLUDES, 1, _MISSPELT_NAME_SIMILARITY):
            raise InputError(f"{label}: there is no such option. Did you mean -options_file?")
    if nearest:
        conversion = _CONVERSIONS.get(_synonym_in(stem) or "", "")
        raise InputError(f"{label}: there is no such option. Did you mean -{PREFIX}{nearest[0]}? {conversion}".rstrip())
