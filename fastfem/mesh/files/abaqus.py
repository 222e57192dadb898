"""The meaning of Abaqus input: nodes, elements, sets and surfaces."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastfem.errors import warn
from fastfem.mesh.files.abaqus_cards import Card, Scope, read_scopes
from fastfem.mesh.files.abaqus_elements import read_elements
from fastfem.mesh.files.cells import (
    CELL_TYPES,
    Block,
    Groups,
    Integers,
    Numbering,
    RawMesh,
    is_unshared,
)
from fastfem.mesh.files.decoding import as_integers, parse_numbers

_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import")
_FACET_TYPES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}

# Every instance numbers from 1, so a label gets its instance's number in the upper bits.
_LABEL_RANGE = 2**32


def read_abaqus(content: bytes, path: Path) -> RawMesh:
    """Parse an Abaqus input file and the files that it includes."""
    model = _Model(read_scopes(content, path))
    # Nothing marks the end of a flat file, but a cut among the elements orphans some nodes.
    last_cards = model.scopes[-1].cards[-1:]
    ends_in_element = last_cards and last_cards[0].keyword == "element"
    if ends_in_element and last_cards[0].data[-1:].isdigit():
        used = np.unique(np.concatenate([cells.ravel() for _, cells in model.elements]))
        if len(used) < len(model.points):
            raise ValueError("it ends in mid-line and leaves nodes unused (truncated?)")
    return model.mesh()


class _Model:
    """The nodes, elements and sets of all instances, in one numbering."""

    def __init__(self, scopes: list[Scope]) -> None:
        self.scopes = scopes
        self.offsets = {scope.name.lower(): i * _LABEL_RANGE for i, scope in enumerate(scopes)}
        if len(self.offsets) < len(scopes):
            raise ValueError("two instances have the same name")
        # Names ignore case, so sets are kept in lower case and shown as first spelled.
        self.spellings: dict[str, str] = {}
        self.sets: dict[str, dict[str, list[Integers]]] = {
            "nset": defaultdict(list),
            "elset": defaultdict(list),
        }
        self.surfaces: list[tuple[str, Integers, str]] = []
        self.elements: list[tuple[str, Integers]] = []
        self._read_nodes()
        self._read_elements()
        for scope, card in self._cards("nset", "elset", "surface"):
            (self._read_surface if card.keyword == "surface" else self._read_set)(scope, card)
        if any(self._cards("tie")):
            warn("*TIE constraints are not read: the tied parts of this mesh are not joined.")

    def _cards(self, *keywords: str) -> Iterator[tuple[Scope, Card]]:
        for scope in self.scopes:
            yield from ((scope, card) for card in scope.cards if card.keyword in keywords)

    def _labels(self, scope: Scope, labels: Integers) -> Integers:
        if labels.size and not 0 <= labels.min() <= labels.max() < _LABEL_RANGE:
            raise ValueError("a node or element label is negative or too large")
        return labels + self.offsets[scope.name.lower()]

    def _key(self, scope: Scope, name: str) -> str:
        full_name = f"{scope.name}.{name}" if scope.name else name
        self.spellings.setdefault(full_name.lower(), full_name)
        return full_name.lower()

    def _add(self, kind: str, scope: Scope, card: Card, labels: Integers) -> None:
        if name := card.parameters.get(kind):
            self.sets[kind][self._key(scope, name)].append(labels)

    def _read_nodes(self) -> None:
        for _, card in self._cards("system", *_GENERATORS):
            if card.keyword != "system" or card.numbers(9).any():
                raise ValueError(
                    f"*{card.keyword.upper()} is not supported; "
                    "export the mesh with every node and element listed in global coordinates"
                )
        labels, points = [np.empty(0, np.int64)], [np.empty((0, 3))]
        for scope, card in self._cards("node"):
            if card.parameters.get("system", "R").upper() != "R":
                raise ValueError("*NODE in cylindrical or spherical coordinates is not supported")
            table = card.numbers(4)
            labels.append(self._labels(scope, as_integers(table[:, 0])))
            points.append(scope.place(table[:, 1:]))
            self._add("nset", scope, card, labels[-1])
        self.numberings = {"nset": Numbering(np.concatenate(labels), "node")}
        self.points = np.concatenate(points)

    def _read_elements(self) -> None:
        labels = [np.empty(0, np.int64)]
        for scope, card in self._cards("element"):
            cell_type, own_labels, nodes = read_elements(card)
            cells = self.numberings["nset"].require(self._labels(scope, nodes))
            self.elements.append((cell_type, cells))
            labels.append(self._labels(scope, own_labels))
            self._add("elset", scope, card, labels[-1])
        self.numberings["elset"] = Numbering(np.concatenate(labels), "element")

    def _members(self, kind: str, scope: Scope, word: str) -> Integers:
        """Return the labels that a word stands for: a label or a set, perhaps of an instance."""
        full_name = (f"{scope.name}.{word}" if scope.name else word).lower()
        full_name = (
            full_name if full_name in self.sets[kind] else full_name.removeprefix("assembly.")
        )
        if full_name in self.sets[kind]:
            return np.unique(np.concatenate(self.sets[kind][full_name]))
        instance, _, label = full_name.rpartition(".")
        if instance not in self.offsets or not label.isdecimal():
            raise ValueError(f"the set {word!r} is never defined")
        return np.array([self.offsets[instance] + int(label)], dtype=np.int64)

    def _read_set(self, scope: Scope, card: Card) -> None:
        kind, owner = card.keyword, scope
        card.require(kind)
        if instance := card.parameters.get("instance"):
            if instance.lower() not in self.offsets:
                raise ValueError(f"instance {instance!r} is never defined")
            owner = self.scopes[self.offsets[instance.lower()] // _LABEL_RANGE]
        pieces = [np.empty(0, np.int64)]
        if "generate" in card.parameters:
            # Choosing among the labels that exist bounds the memory that a range can claim.
            known = self.numberings[kind].labels
            for line in as_integers(card.numbers(3)):
                first, last = self._labels(owner, line[:2])
                within = known[np.searchsorted(known, first) : np.searchsorted(known, last + 1)]
                pieces.append(within[(within - first) % (line[2] or 1) == 0])
        elif kind == "nset" and "elset" in card.parameters:
            members = self._members("elset", owner, card.require("elset"))
            labels = np.empty(len(self.points), np.int64)
            labels[self.numberings[kind].order] = self.numberings[kind].labels
            for (_, cells), rows in zip(self.elements, self._rows(members), strict=True):
                pieces.append(labels[cells[rows].ravel()])
        elif re.fullmatch(rb"[\d\s,]*", card.data):
            pieces.append(
                self._labels(owner, parse_numbers(card.data.replace(b",", b" "), np.int64))
            )
        else:
            pieces += [self._members(kind, owner, word) for line in card.lines() for word in line]
        self._add(kind, scope, card, np.concatenate(pieces))

    def _read_surface(self, scope: Scope, card: Card) -> None:
        key = self._key(scope, card.require("name"))
        kind = card.parameters.get("type", "element").lower()
        if card.parameters.keys() & {"combine", "crop"}:
            warn(f"Surface {card.require('name')!r} is left out: COMBINE and CROP are not read.")
        elif kind == "node":
            self.sets["nset"][key] += [
                self._members("nset", scope, line[0]) for line in card.lines()
            ]
        elif kind == "element":
            for word, face, *_ in ([*line, ""] for line in card.lines()):
                self.surfaces.append((key, self._members("elset", scope, word), face.upper()))

    def _rows(self, labels: Integers) -> list[Integers]:
        """Return the rows that some elements have in each element table."""
        positions = np.unique(self.numberings["elset"].find(labels))
        starts = np.cumsum([0] + [len(cells) for _, cells in self.elements])
        pieces = np.split(positions, np.searchsorted(positions, starts))[1:-1]
        return [rows - start for rows, start in zip(pieces, starts, strict=False)]

    def _surface_blocks(self, name: str, labels: Integers, face: str) -> Iterator[Block]:
        dimension = max(CELL_TYPES[cell_type].dimension for cell_type, _ in self.elements)
        for (cell_type, cells), rows in zip(self.elements, self._rows(labels), strict=True):
            shape = CELL_TYPES[cell_type]
            if len(rows) and shape.dimension < dimension:
                yield Block(cell_type, cells[rows], {name: np.arange(len(rows))})
            elif len(rows) and face not in ("SPOS", "SNEG"):
                facets = cells[rows][:, shape.facets]
                if not face:
                    facets = self._outer(facets.reshape(-1, facets.shape[2]), dimension)
                elif re.fullmatch(f"(?:S|E|END)[1-{len(shape.facets)}]", face):
                    facets = facets[:, int(face[-1]) - 1]
                else:
                    raise ValueError(f"surface {name!r} names face {face} of a {cell_type}")
                yield Block(_FACET_TYPES[facets.shape[1]], facets, {name: np.arange(len(facets))})

    def _outer(self, facets: Integers, dimension: int) -> Integers:
        """Keep the facets on the outside of the whole model."""
        width = facets.shape[1]
        everything = np.concatenate(
            [
                cells[:, shape.facets].reshape(-1, width)
                for cell_type, cells in self.elements
                if (shape := CELL_TYPES[cell_type]).dimension == dimension
                and len(shape.facets[0]) == width
            ]
        )
        inner = everything[~is_unshared(everything)]
        return facets[is_unshared(np.concatenate([facets, inner]))[: len(facets)]]

    def _name(self, key: str) -> str:
        """Leave out the instance's name where there is only one, unless two names would clash."""
        prefix = f"{self.scopes[0].name}."
        is_needless = len(self.scopes) == 2 and key.startswith(prefix.lower())
        if is_needless and key[len(prefix) :] not in self.spellings:
            return self.spellings[key][len(prefix) :]
        return self.spellings[key]

    def mesh(self) -> RawMesh:
        """Return the model with its sets and surfaces as groups."""
        blocks = [Block(cell_type, cells, Groups()) for cell_type, cells in self.elements]
        for key, pieces in self.sets["elset"].items():
            # Abaqus/CAE makes a set like _Wall_S2 for each face number of a surface.
            if not re.search(r"(?:^|\.)_.*_(?:[se]\d|spos|sneg)$", key):
                for block, rows in zip(blocks, self._rows(np.concatenate(pieces)), strict=True):
                    block.groups[self._name(key)] = rows
        for key, labels, face in self.surfaces:
            blocks += self._surface_blocks(self._name(key), labels, face)
        point_sets = {
            self._name(key): self.numberings["nset"].find(np.concatenate(pieces))
            for key, pieces in self.sets["nset"].items()
            if pieces
        }
        return RawMesh(self.points, blocks, point_sets)
