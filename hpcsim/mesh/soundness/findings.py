"""What a survey of a mesh has found, in words."""

from collections.abc import Iterable
from dataclasses import dataclass

from hpcsim.mesh.soundness.survey import Piece, Survey
from hpcsim.support.errors import format_point


@dataclass
class Findings:
    """Puts a survey into sentences. Lengths are given in cm if `in_cm`, and otherwise as bare numbers."""

    survey: Survey
    in_cm: bool = True

    def _place(self, point: Iterable[float]) -> str:
        return format_point(point) if self.in_cm else format_point(point).removesuffix(" cm")

    def listed(self, pieces: list[Piece]) -> str:
        """A phrase with the size, the place and the region of each piece."""
        return "; ".join(
            f"{p.cells:,} cell{'s' * (p.cells > 1)} from {self._place(p.place)} in region '{p.region}'"
            for p in pieces
        )

    def stray_facets(self) -> str | None:
        """A message about the facets that are no faces of any cell, or None if there are none."""
        if self.survey.stray_facet_at is None:
            return None
        name, place = self.survey.stray_facet_at
        return (
            f"{self.survey.stray_facets:,} of the mesh's line or surface cells are no faces of its "
            f"other cells; one has the tag '{name}' and lies at {self._place(place)}. Remove these; or, "
            f'if they are lines that should conduct, give mesh.lines.regions = ["{name}"]'
        )

    def gaps(self) -> str | None:
        """A message about the mesh's separate pieces and cracks, or None if there are none. Collective."""
        survey, contacts = self.survey, self._contacts()
        if survey.pieces == 1:
            cracks = "the mesh is in one piece, but has a crack that no current crosses"
            return ". ".join([cracks, *contacts]) if contacts else None
        pieces = survey.largest_pieces()
        more = "; and smaller ones" * (survey.pieces > len(pieces))
        sentences = [
            f"the mesh is in {survey.pieces:,} pieces that share no face ({self.listed(pieces)}{more})"
        ]
        if survey.separate_pieces < survey.pieces:
            which = "They" if survey.separate_pieces == 1 else "Some"
            sentences.append(
                f"{which} are joined only by a node or an edge, where the current depends on the cells' size"
            )
        elif not contacts:
            sentences.append("Their surfaces do not touch, and no current flows between them")
        return ". ".join(sentences + contacts)

    def _contacts(self) -> list[str]:
        contacts, found = self.survey.contacts, []
        if contacts.coincident_at is not None:
            distance = contacts.merge_distance
            fix = f'mesh.merge = "{1e4 * distance:.1g} um"' if self.in_cm else f"--merge {distance:.1g}"
            found.append(
                f"Cells touch without sharing nodes: {contacts.coincident_nodes:,} nodes coincide with "
                f"another, as at {self._place(contacts.coincident_at)}. Unless that is meant to insulate, "
                f"merge them with {fix}"
            )
        if contacts.non_conforming_at is not None:
            found.append(
                f"Cells touch in a non-conforming interface (hanging nodes), as at "
                f"{self._place(contacts.non_conforming_at)}. Merging nodes cannot close that; mesh both "
                "sides together, in Gmsh after BooleanFragments or Coherence"
            )
        return found
