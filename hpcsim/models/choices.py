"""Choices of method with their reasons, as `hpcsim check` prints them and summary.json stores them."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Choice(NamedTuple):
    """A method or a setting, and why it was taken."""

    value: Any
    reason: str


def describe(**groups: Mapping[str, Choice]) -> dict[str, dict[str, dict[str, Any]]]:
    """Named groups of choices, as the key `strategy` of summary.json holds them."""
    return {
        group: {name: {"choice": value, "reason": reason} for name, (value, reason) in choices.items()}
        for group, choices in groups.items()
    }


def as_lines(described: Mapping[str, Mapping[str, Mapping[str, Any]]]) -> list[str]:
    """Turns what `describe` returns into text, with a line for each choice."""
    lines = []
    for group, choices in described.items():
        lines.append(f"strategy for {group}:")
        lines += [f"  {name.replace('_', ' ')}: {in_words(entry)}" for name, entry in choices.items()]
    return lines


def in_words(entry: Mapping[str, Any]) -> str:
    """One described choice, with its reason."""
    value = entry["choice"]
    return f"{('no', 'yes')[value] if isinstance(value, bool) else value}, because {entry['reason']}"
