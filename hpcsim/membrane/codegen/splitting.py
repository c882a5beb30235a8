"""Splits a long kernel into short functions, since the time to compile one grows faster than its length."""

import itertools

from hpcsim.membrane.codegen.writing import NAME, indented

# A model with more lines than this in one stage is split, into parts of that many.
LONGEST, _PART = 4000, 150


class Splitter:
    """Cuts lines of source into functions, which hand values on in the arrays `c`, for constants, and `w`."""

    def __init__(self, arguments: str, width: int) -> None:
        """The parts take these arguments. With a width above 1, each loops over up to that many cells."""
        self._arguments, self._width = f"{arguments}, c, w", width
        self._places: dict[str, str] = {}
        self._rows = 0
        self.functions: list[str] = []

    def constants(self, lines: list[str]) -> list[str]:
        """The lines that take the place of these, and make the arrays. It comes before any `loop`."""
        self._places = {line.partition(" = ")[0]: f"c[{k}]" for k, line in enumerate(lines)}
        return [f"c = np.empty({len(lines)})", *self._calls(lines, "p, c", is_loop=False)]

    def loop(self, lines: list[str]) -> list[str]:
        """The calls that take the place of these lines, and of the loop around them."""
        part_of = {line.partition(" = ")[0]: k // _PART for k, line in enumerate(lines)}
        used = (
            name
            for k, line in enumerate(lines)
            for name in NAME.findall(line)
            if part_of.get(name, k) < k // _PART
        )
        shared = dict.fromkeys(used)
        cell = " + i" * (self._width > 1)
        self._places |= {name: f"w[{k * self._width}{cell}]" for k, name in enumerate(shared)}
        self._rows = max(self._rows, len(shared))
        return self._calls(lines, self._arguments, self._width > 1)

    def buffer(self) -> str:
        return f"w = np.empty({self._rows * self._width})"

    def _calls(self, lines: list[str], arguments: str, is_loop: bool) -> list[str]:
        calls = []
        for start in range(0, len(lines), _PART):
            part = lines[start : start + _PART]
            own = dict.fromkeys(line.partition(" = ")[0] for line in part)
            used = dict.fromkeys(itertools.chain(*map(NAME.findall, part)))
            body = [f"{name} = {self._places[name]}" for name in used if name not in own] + part
            body += [f"{self._places[name]} = {name}" for name in own if name in self._places]
            calls.append(f"part{len(self.functions)}({arguments})")
            head = f"@uncached\ndef {calls[-1]}:\n" + "    for i in range(count):\n" * is_loop
            self.functions.append(head + indented(body, 1 + is_loop) + "\n\n\n")
        return calls
