"""Markdown for figures, and for where they came from."""

import math
from itertools import combinations

LISTED = 8
"""The most rows of one origin that are named."""


def figure(value, digits=3):
    if value is None or not math.isfinite(value):
        return "none"
    return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"


def cell(row, key, form=""):
    """Empty for a figure that the row does not have."""
    if row.get(key) is None:
        return ""
    return format(row[key], form) if form else row[key]


def table(header, lines):
    def line(cells):
        return "| " + " | ".join(figure(c) if isinstance(c, float) else str(c) for c in cells) + " |\n"

    return line(header) + "|---" * len(header) + "|\n" + "".join(map(line, lines))


def sideways(header, rows, lines):
    """A column for each row. `lines` maps a label to the keys whose figures share its cells."""

    def joined(row, keys):
        values = (row[key] if isinstance(row[key], list) else [row[key]] for key in keys.split())
        return "; ".join(figure(value) for each in values for value in each)

    return table(header, [[label, *(joined(row, keys) for row in rows)] for label, keys in lines.items()])


def origins(rows, keys):
    """One line. Rows of several origins are told apart by as few of the `keys` as will do."""
    groups = {}
    for row in rows:
        groups.setdefault("at {commit} on {cpu} with {vectors}".format(**row["origin"]), []).append(row)
    *fewer, most = sorted(groups, key=lambda origin: len(groups[origin]))
    if not fewer:
        return f"*Measured {most}.*\n"
    for chosen in (each for count in range(len(keys)) for each in combinations(keys, count + 1)):
        names = {origin: dict.fromkeys(_name(row, chosen) for row in own) for origin, own in groups.items()}
        if sum(map(len, names.values())) == len(set().union(*names.values())):
            break
    listed = {
        origin: ", ".join(own) if len(own) <= LISTED else f"{len(groups[origin])} rows"
        for origin, own in names.items()
    }
    parts = [f"{origin} ({listed[origin]})" for origin in fewer]
    return f"*Measured {'; '.join(parts)}; the rest {most}.*\n"


def _name(row, keys):
    return " ".join(row[key] if isinstance(row[key], str) else f"{key} {row[key]}" for key in keys)
