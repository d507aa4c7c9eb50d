"""Which of the files' variables a command used, and which it did not."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from juicerx import InvalidInput
from juicerx_clients.recordings.variables import Variable, Variables, complex_if, long_axes

_MOST_NAMED = 20  # of one file's unused variables; a saved workspace may hold hundreds
_HAVE_FLAGS = ("covariances", "noise_variance")  # that take a variable's name
_RIVALS = ("covariances", "gains"), ("noise_variance", "noise_covariance")  # a cell needs one of each pair
_OTHER_NAMES = {  # in lower case, and without underscores
    "noise_variance": r"n0|nvar|sig(ma)?(sq|2|n|w).*|sigma|.*noise.*|var[nw]",
    "noise_covariance": r".*noise.*|[rc](n|nn|w|ww)",
    "gains": r"betas?|.*gains?|path.*|lsf.*",
    "powers": r".*powers?",
    "sample_rate": r"fs|samp.*(rate|freq.*)",
    "max_frequency_offset": r"max(cfo|doppler|freq.*)|(cfo|doppler)max",
    "max_delay": r"(delay|tau)max|maxtau",
    "activity_rate": r"pa|pact.*|activ.*(prob.*|rate)",
}


def used_lines(used: Mapping[str, Variable]) -> list[str]:
    """`used` is by role."""
    by_file: dict[str, list[str]] = {}
    for role, variable in used.items():
        name, _, path = variable.label.partition(" in ")
        renamed = "" if name == role else f" as {role}"
        by_file.setdefault(path, []).append(f"{name}{_size(variable)}{renamed}")
    return [f"Used from {path}: {', '.join(names)}." for path, names in by_file.items()]


def unused_lines(
    files: Sequence[Variables], labels: Collection[str], cell: Mapping[str, Any] | None, roles: Collection[str]
) -> list[str]:
    """Those without one of these `labels`, and how they could fill any of the `roles` that the `cell` has left open."""
    lines = []
    for file in files:
        names = [name for name in file.names if file.has_names and f"{name} in {file.path}" not in labels]
        unused = {name: _opened(file, name) for name in names[:_MOST_NAMED]}
        if names:
            more = f" and {len(names) - len(unused)} more" if len(names) > len(unused) else ""
            listed = ", ".join(name + _size(variable) for name, variable in unused.items())
            lines.append(f"Not used from {file.path}: {listed}{more}.")
        for name in names if cell else ():
            if role := _likely_role(name, file, cell or {}, roles):
                way = f"pass --{role.replace('_', '-')}-name {name}" if role in _HAVE_FLAGS else f"name it {role}"
                lines.append(f"If {name} holds the {role.replace('_', ' ')}, {way}.")
    return lines


def cell_line(described: Mapping[str, Any]) -> str:
    sizes = [
        f"{len(described['ues'])} UEs",
        f"{described['antennas']} antennas",
        f"pilots of length {described['pilot_length']}",
    ]
    if described.get("data_length"):
        sizes.append(f"{described['data_length']} {described['modulation']} data symbols")
    if described.get("payload_bits"):
        sizes.append(f"{described['payload_bits']} payload bits")
    return ", ".join(sizes)


def missing_lines(cell: Mapping[str, Any]) -> list[str]:
    """What the cell must find out from its traffic."""
    lines = {
        "covariances": "No covariances or gains are given, so the cell misses more until it has learned them.",
        "noise_variance": "No noise variance is given, so it is estimated.",
    }
    return [line for role, line in lines.items() if _is_open(role, cell)]


def _opened(file: Variables, name: str) -> Variable | None:
    try:
        return file.find([name])
    except InvalidInput:  # it is not needed, so it may be anything
        return None


def _size(variable: Variable | None) -> str:
    return f" ({' x '.join(map(str, variable.shape))})" if variable and math.prod(variable.shape) > 1 else ""


def _is_open(role: str, cell: Mapping[str, Any]) -> bool:
    rivals = next((pair for pair in _RIVALS if role in pair), (role,))
    return all(cell.get(name) is None for name in rivals)


def _likely_role(name: str, file: Variables, cell: Mapping[str, Any], roles: Collection[str]) -> str | None:
    """By its shape and its name. A stack of covariances is known by its shape alone."""
    word, m, ues = _word(name), cell["antennas"], cell["pilots"].shape[1]
    if name.lower().rpartition(".")[2] in roles or word.startswith("true"):
        return None  # it was left out for another reason
    named = [role for role in roles if word == _word(role) or re.fullmatch(_OTHER_NAMES.get(role, ""), word)]
    candidates = [role for role in (*named, "covariances") if _is_open(role, cell) and role not in ("y", "data")]
    if not candidates or (variable := _opened(file, name)) is None:
        return None
    shapes: dict[str, list[tuple[int, ...]]] = {
        "covariances": [(ues, m, m), (m, m, ues), *([(m, m)] if m > 1 and re.fullmatch("r.?.?|.*cov.*", word) else [])],
        "noise_covariance": [(m, m)],
        "noise_variance": [(), (m,)],
        "gains": [(ues,)],
        "powers": [(), (ues,)],
        "activity_rate": [(), (ues,)],
    }
    sizes = long_axes(complex_if(variable, axes=4).shape)
    return next((role for role in candidates if sizes in map(long_axes, shapes.get(role, [()]))), None)


def _word(name: str) -> str:
    return name.rpartition(".")[2].lower().replace("_", "")
