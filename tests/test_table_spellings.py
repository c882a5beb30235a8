"""Random tables in random spellings are read to their true numbers, or refused as ambiguous."""

import collections
import random
import re

import pytest

from hpcsim.job.tissue.drive import Drive
from hpcsim.job.tissue.listed import FiringSection, read_points

AMBIGUITY = r"line \d+: .*(could be|both decimal commas and points|do not fit)"
SEEDS = 500
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "cp1252"]


def true_columns(kind, draw):
    """Each column's name, unit, factor to hpcsim's unit, and numbers."""
    count, digits = draw.choice([1, 2, 3, 8, 30]), draw.choice([0, 0, 1, 2, 3, 3, 4])

    def numbers(low, high, digits=digits):
        return [round(draw.uniform(low, high), digits) + 0.0 for _ in range(count)]

    unit, factor, high = draw.choice([("ms", 1, 900), ("ms", 1, 20_000), ("s", 1e3, 60), ("µs", 1e-3, 3e6)])
    if kind == "firing":
        return [
            ("unit", "", 1, [draw.randint(1, 3) for _ in range(count)]),
            ("time", unit, factor, numbers(0, high)),
        ]
    if kind == "drive":
        times = sorted(set(numbers(0, high)))
        level = draw.choice([("", 1, numbers(0, 1, 3)), ("%", 0.01, numbers(0, 100))])
        return [("time", unit, factor, times), ("drive", *level[:2], level[2][: len(times)])]
    unit, factor, high = draw.choice([("mm", 0.1, 200), ("cm", 1, 20), ("µm", 1e-4, 50_000)])
    return [(axis, unit, factor, numbers(-high, high)) for axis in "xyz"]


def written(columns, draw):
    """The text, its decimal mark, and whether it is plain, disguises its thousands, or cuts numbers."""
    separator, decimal = draw.choice(",;\t| "), draw.choice(".,")
    group = draw.choice(["", "", "", " ", "\u202f", "\u00a0", "'", "\u2019", *[",."[decimal == ","]] * 3])
    digits = draw.choice([None, None, 4, 5, 3 if all(round(v, 3) == v for c in columns for v in c[3]) else 4])
    units_in, quoting = (
        draw.choice(["_", "()", "[]", "row", "cells"]),
        draw.choice(["needed"] * 3 + ["all", "no"]),
    )

    def spelt(value, unit):
        text = f"{value:,.12g}" if digits is None or isinstance(value, int) else f"{value:,.{digits}f}"
        return text.translate({ord(","): group, ord("."): decimal}) + unit * (units_in == "cells")

    forms = {"_": "{}_{}", "()": "{} ({})", "[]": "{} [{}]"}
    cells = [
        [forms.get(units_in, "{}").format(name, unit) if unit else name]
        + [unit or "-"] * (units_in == "row")
        + [spelt(value, unit) for value in values]
        for name, unit, _, values in columns
    ]
    numbers = [cell for column in cells for cell in column[1 + (units_in == "row") :]]
    is_cut = quoting == "no" and any(separator in cell for cell in numbers)
    draw.shuffle(cells)
    for heading in draw.sample(["note", "label"], draw.randrange(3)):
        words = ["ok", "Müller", "weak"] + [""] * (separator != " " or (heading == "note" and is_cut))
        extra = [heading, *(draw.choice(words) for _ in cells[0][1:])]
        cells.insert(len(cells) if heading == "note" else 0, extra)

    def quoted(cell):
        return f'"{cell}"' if quoting == "all" or (quoting == "needed" and separator in cell) else cell

    lines = [separator.join(map(quoted, row)) for row in zip(*cells, strict=True)]
    title = draw.choice([[], [], ["Subject 7, trial 2", ""], ["# times of the units, at x and y"]])
    marked = [cell for cell in numbers if re.search("[.,]", cell)]
    has_groups = group in (".", ",") and any(group in cell for cell in numbers)
    # Nothing in such a file tells its thousands from three decimals.
    is_disguised = has_groups and all(re.fullmatch(rf"-?\d+[{group}]\d{{3}}\D*", cell) for cell in marked)
    is_plain = (separator, decimal, group) == (",", ".", "") or (
        not has_groups and not is_cut and digits in (4, 5)
    )
    return "\n".join([*title, *lines, ""]), decimal, is_plain, is_disguised and (separator, group), is_cut


def read(kind, path, decimal=None):
    if kind == "electrodes":
        return list(zip(*read_points(path, None, decimal), strict=True))
    if kind == "drive":
        return Drive(file=path, decimal=decimal).corners
    firing = FiringSection(file=path, decimal=decimal)
    return list(zip(*((unit, time) for unit in (1, 2, 3) for time in firing.times(unit, 0.0)), strict=True))


def looks_plain(columns, separator, group):
    """The documented cases in which a mark before three digits is taken for the decimal one."""
    if separator == "," or (separator == ";") != (group == ","):
        return (separator, group) == (",", ".")
    grouped = [values for _, _, _, values in columns if any(abs(value) >= 1000 for value in values)]
    return any(not any(100 <= abs(value) < 1000 for value in values) for values in grouped)


@pytest.mark.parametrize("kind", ["firing", "drive", "electrodes"])
def test_a_table_gives_its_true_numbers_or_names_the_ambiguity(tmp_path, kind):
    path, outcomes = tmp_path / "table.csv", collections.Counter()
    for seed in range(SEEDS):
        draw = random.Random(f"{kind} {seed}")
        columns = true_columns(kind, draw)
        text, decimal, is_plain, disguise, is_cut = written(columns, draw)
        encoding = draw.choice(ENCODINGS[: 3 if "\u202f" in text else 4])
        path.write_bytes(text.replace("\n", draw.choice(["\n", "\r\n", "\r"])).encode(encoding))
        rows = list(zip(*([factor * v for v in values] for _, _, factor, values in columns), strict=True))
        rows = sorted(rows, key=lambda row: row[0]) if kind == "firing" else rows
        truth = [pytest.approx(column, rel=1e-12) for column in zip(*rows, strict=True)]
        if not is_cut:
            assert list(map(tuple, read(kind, path, {".": "point", ",": "comma"}[decimal]))) == truth, text
        if disguise and looks_plain(columns, *disguise):
            outcomes["disguised"] += 1
            continue
        try:
            assert list(map(tuple, read(kind, path))) == truth, text
            outcomes["read"] += 1
        except ValueError as error:
            assert not is_plain, text
            assert re.search(r"line \d+: " if is_cut else AMBIGUITY, str(error)), text
            outcomes["refused"] += 1
    assert outcomes["read"] > 0.8 * SEEDS
    assert outcomes["refused"] > outcomes["disguised"]
