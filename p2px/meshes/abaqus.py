"""Reading the .inp files of Abaqus and CalculiX.

meshio reads the nodes, the elements and the lists of numbers, from a plain deck that is written for
it. Given the file itself, it would silently misplace sets, keep only the last block of nodes, and
end a block at a comment. It also knows no surfaces, and few of the names of elements.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from p2px.errors import ProblemError
from p2px.meshes import files
from p2px.meshes.arrays import Floats, Integers, MeshArrays
from p2px.meshes.blocks import VERTICES, Block, join
from p2px.meshes.interchange import blocks_of, parse

_TYPES = {  # the start of an element's name, and one of its shape that meshio knows
    r"(T[23]D|R2D|DC1D|RB[23]D)2|(B|PIPE)[23][13]": "T3D2",
    r"(T[23]D|DC1D)3|(B|PIPE)[23]2": "T3D3",
    r"{flat}3|STRI3": "CPS3",
    r"{flat}6|STRI65": "CPE6",
    r"{flat}4": "CPS4",
    r"{flat}8": "S8R",
    r"{flat}9": "S9R5",
    **{rf"[AD]?C3D{nodes}": f"C3D{nodes}" for nodes in (4, 6, 8, 10, 15, 20)},
}
_FLAT = "(CPS|CPEG?|CG?AX|[AD]C2D|[AD]CAX|D?S|M3D|R3D|SFM3D)"
_NO_CELLS = re.compile("MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP|GAP")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_FACES = {  # the vertices of S1, S2, ...
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 7, 6, 5],
        [0, 4, 5, 1],
        [1, 5, 6, 2],
        [2, 6, 7, 3],
        [3, 7, 4, 0],
    ],
}
_FLATTEN = (
    'Write it without parts: in Abaqus/CAE, under Model > Edit Attributes, tick "Do not use parts '
    'and assemblies in input files".'
)
_MOST_FILES = 1000
_MESH_KEYWORDS = ("NODE", "ELEMENT", "NSET", "ELSET")
_SPARE_NODES = 3  # and a tenth of all: the centres of arcs, and reference points


@dataclass
class _Card:
    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)
    breaks_off: bool = False
    """Whether a file ends in the middle of one of its lines."""

    @property
    def words(self) -> list[str]:
        return [
            word.strip(' \t"') for line in self.lines for word in line.split(",") if word.strip()
        ]


def read_abaqus(path: Path) -> MeshArrays:
    """The mesh, with tags from its element sets, its surfaces and its sets of boundary nodes."""
    deck = _Deck()
    try:
        cards = list(_cards(path))
        deck.add(cards)
        mesh = parse(deck.text().encode(), "abaqus", ".inp")
        x = mesh.points + deck.shift[: mesh.points.shape[1]]
        blocks = [_ends_first(x, block) for block in blocks_of(mesh)]
        groups = deck.groups(mesh, blocks)
    except ProblemError:
        raise
    except (LookupError, ValueError) as error:
        raise ProblemError(f"it is damaged ({error!r}). Save it again.") from error
    if sign := _sign_of_a_cut(cards, len(x), blocks):
        warnings.warn(
            f"{path} may be cut short, since {sign}. Cells or members of a set would then be "
            "missing. Copy or save it again.",
            RuntimeWarning,
            stacklevel=2,
        )
    names: dict[str, int] = {}
    tags: dict[Any, int] = {}  # groups with the same members share a tag
    for name, parts in groups.items():
        members = b"".join(np.unique(np.sort(part.nodes), axis=0).tobytes() for part in parts)
        if members not in tags:
            tags[members] = tag = len(tags) + 1
            blocks += [replace(part, tags=np.full(len(part.nodes), tag)) for part in parts]
        names[name] = tags[members]
    return replace(join(x, blocks, "vtk"), names=names)


def _sign_of_a_cut(cards: list[_Card], nodes: int, blocks: list[Block]) -> str | None:
    """The format has no end mark, so a file that is cut short can only be suspected."""
    if any(card.breaks_off and card.keyword in _MESH_KEYWORDS for card in cards):
        return "a list of numbers breaks off without a line end"
    unused = nodes - len(np.unique(np.concatenate([block.nodes.ravel() for block in blocks])))
    if cards[-1].keyword == "ELEMENT" and unused > _SPARE_NODES + nodes / 10:
        return f"it ends among its elements, and {unused} of its {nodes} nodes are unused"
    return None


def _cards(path: Path) -> Iterator[_Card]:
    card = _Card("", {})
    for line, is_ended in _lines(path, []):
        if not line.startswith("*"):
            card.breaks_off |= not is_ended
            card.lines.append(line)
            continue
        yield card
        card = _keyword(line)
    yield card


def _lines(path: Path, seen: list[Path]) -> Iterator[tuple[str, bool]]:
    """All but the comments, with included files in their places, and whether each has its end."""
    seen.append(path)
    if len(seen) > _MOST_FILES or seen.count(path) > 10:
        raise ProblemError(f"{path.name} is included again and again. Remove that *INCLUDE.")
    files.check_file(path)
    lines = files.lines(path.read_bytes())
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line or line.startswith("**"):
            continue
        card = _keyword(line) if line.startswith("*") else None
        if card is None or card.keyword != "INCLUDE":
            yield line, number < len(lines)
        if card and card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in card.options:
            included = path.parent / card.options["INPUT"].replace("\\", "/")
            if not included.exists():
                raise ProblemError(f"it includes {included}, which is missing. Keep them together.")
            yield from _lines(included, seen)


def _keyword(line: str) -> _Card:
    keyword, *options = re.findall(r'(?:"[^"]*"|[^,"])+', line[1:]) or [""]
    pairs = (option.partition("=") for option in options)
    named = {key.strip().upper(): value.strip(' \t"') for key, _, value in pairs}
    return _Card("".join(keyword.upper().split()), named)


class _Deck:
    """The plain deck. Each list of numbers becomes a set of its own, named by a serial number."""

    def __init__(self) -> None:
        self.shift = np.zeros(3)
        self._nodes: list[str] = []
        self._elements: list[str] = []
        self._lists: list[str] = []
        self._blocks = 0
        self._spelling: dict[str, str] = {}  # Abaqus ignores the case of names
        self._sets: dict[str, dict[str, list[int | str]]] = {"NSET": {}, "ELSET": {}}
        """The numbers of whole blocks, and the names of lists, that make up each set."""
        self._surfaces: dict[str, list[tuple[list[int | str], int]]] = {}
        self._helpers: set[str] = set()

    def add(self, cards: list[_Card]) -> None:
        keywords = [card.keyword for card in cards]
        if max(keywords.count("PART"), keywords.count("INSTANCE")) > 1:
            raise ProblemError(f"it is an assembly of several parts or instances. {_FLATTEN}")
        outside = "PART" in keywords
        for card in cards:
            if card.keyword in ("PART", "INSTANCE", "ENDPART", "ENDINSTANCE"):
                outside = card.keyword.startswith("END")
            if (card.keyword in _GENERATORS and card.lines) or card.options.get(
                "SYSTEM", "R"
            ) != "R":
                raise ProblemError(
                    f"it places its nodes or elements by a rule, under *{card.keyword}. Import it "
                    "into a preprocessor, and write it out with each node listed."
                )
            if card.keyword == "INSTANCE" and card.lines:
                if len(card.lines) > 1:
                    raise ProblemError(f"its part is rotated in the assembly. {_FLATTEN}")
                self.shift[: len(card.words)] = np.array(card.words, dtype=float)
            elif card.keyword == "SURFACE":
                self._add_surface(card)
            elif outside and "INSTANCE" not in card.options:
                continue  # the assembly's own reference points, which reuse the part's numbers
            elif card.keyword == "NODE":
                self._nodes += card.lines
            elif card.keyword == "ELEMENT":
                self._add_elements(card)
            elif card.keyword in self._sets:
                members = self._members(card.keyword, card.words, "GENERATE" in card.options)
                self._set(card.keyword, card.options[card.keyword]).extend(members)
        if not self._nodes or not self._elements:
            raise ProblemError(
                "it has no *NODE or no *ELEMENT. Export the mesh in Abaqus's format."
            )

    def text(self) -> str:
        rows = (re.sub("[dD]", "e", line).rstrip(", ").split(",") for line in self._nodes)
        nodes = (",".join([word.strip() or "0" for word in [*row, "0", "0"][:4]]) for row in rows)
        return "\n".join(["*NODE", *nodes, *self._elements, *self._lists, ""])

    def groups(self, mesh: Any, blocks: list[Block]) -> dict[str, list[Block]]:
        """The cells or the facets of each set."""

        def elements(members: list[int | str]) -> list[Block]:
            chosen = [np.full(len(b.nodes), n in members) for n, b in enumerate(blocks)]
            for name in (member for member in members if isinstance(member, str)):
                for mask, rows in zip(chosen, mesh.cell_sets[name], strict=True):
                    mask[rows] = True
            pairs = zip(blocks, chosen, strict=True)
            return [replace(b, nodes=b.nodes[mask]) for b, mask in pairs if mask.any()]

        dim = max(block.dim for block in blocks)
        cells = [block for block in blocks if block.dim == dim]
        helpers = (
            self._helpers if self._sets["ELSET"].keys() - self._helpers or self._surfaces else ()
        )
        groups = {
            name: [part for part in elements(members) if part.dim >= dim - 1]
            for name, members in self._sets["ELSET"].items()
            if name not in helpers
        }
        for name, members in self._sets["NSET"].items():
            held = np.zeros(len(mesh.points), dtype=bool)
            for member in members:
                held[mesh.point_sets[member]] = True
            # Abaqus/CAE gives an edge's set both its nodes and the cells beside it.
            own = groups.get(name) or []
            if not (own and all(held[part.nodes].all() for part in own)) and not held.all():
                groups[name] = _boundary_within(cells, held) or own
        for name, sides in self._surfaces.items():
            parts = ((part, side) for members, side in sides for part in elements(members))
            groups[name] = [_faces(part, [side]) for part, side in parts if part.cell in _FACES]
        return {self._spelling[name]: parts for name, parts in groups.items() if parts}

    def _name(self, name: str) -> str:
        self._spelling.setdefault(name.upper(), name)
        return name.upper()

    def _set(self, kind: str, name: str) -> list[int | str]:
        return self._sets[kind].setdefault(self._name(name), [])

    def _members(self, kind: str, words: list[str], generate: bool = False) -> list[int | str]:
        numbers = [word for word in words if word.isdecimal()]
        members: list[int | str] = []
        for word in (word.upper() for word in words if not word.isdecimal()):
            name = word if word in self._sets[kind] else word.partition(".")[2]  # Instance.Set
            if name.isdecimal():
                numbers.append(name)
            elif name in self._sets[kind]:
                members += self._sets[kind][name]
            else:
                raise ProblemError(f"it refers to a set {word} that it lacks. Save it again.")
        lists = [numbers] if numbers else []
        if generate:
            triples = [*numbers, "1"] if len(numbers) == 2 else numbers
            lists = [triples[start : start + 3] for start in range(0, len(triples), 3)]
            if any(int(last) > 2e9 or int(last) - int(first) > 1e8 for first, last, _ in lists):
                raise ProblemError("one of its sets has over 1e8 members. Save it again.")
        for each in lists:
            members.append(f"list{len(self._lists)}")
            self._lists += [f"*{kind},{kind}={members[-1]}{',GENERATE' * generate}", ",".join(each)]
        return list(dict.fromkeys(members))

    def _add_elements(self, card: _Card) -> None:
        kind = card.options["TYPE"].upper()
        patterns = (
            (f"(?:{pattern.format(flat=_FLAT)})(?!\\d)", t) for pattern, t in _TYPES.items()
        )
        known = next((t for pattern, t in patterns if re.match(pattern, kind)), None)
        if _NO_CELLS.match(kind) or not card.lines:
            self._set("ELSET", card.options.get("ELSET", ""))
            return
        if known is None:
            raise ProblemError(
                f"it has elements of type {kind}, which p2px does not know. Use plain continuum "
                "elements, such as CPS3, CPS8, C3D10 or C3D8."
            )
        if kind == "B33H" and len(card.lines[0].rstrip(", ").split(",")) == 4:
            known = "T3D3"  # meshio gives curved edges the name of a straight beam
        if name := card.options.get("ELSET"):
            self._set("ELSET", name).append(self._blocks)
            if re.fullmatch(r"(Line|Surface|Volume)\d+", name):  # gmsh's entities, not its groups
                self._helpers.add(name.upper())
        self._elements += [f"*ELEMENT,TYPE={known}", *card.lines]
        self._blocks += 1

    def _add_surface(self, card: _Card) -> None:
        if card.options.get("TYPE", "ELEMENT").upper() != "ELEMENT":
            return
        sides: dict[int, list[str]] = {}
        for line in card.lines:
            name, side, *_ = (word.strip(' \t"').upper() for word in f"{line},".split(","))
            if re.fullmatch(r"[SE]\d", side):
                sides.setdefault(int(side[1]) - 1, []).append(name)
                if name.startswith("_"):  # made by Abaqus/CAE for this surface
                    self._helpers.add(name)
        self._surfaces[self._name(card.options["NAME"])] = [
            (self._members("ELSET", names), side) for side, names in sides.items()
        ]


def _ends_first(x: Floats, block: Block) -> Block:
    """Abaqus lists a curved edge from end to end, but other programs put its middle last."""
    if block.cell != "interval" or block.nodes.shape[1] != 3:
        return block
    first, second, third = x[block.nodes.T]
    in_turn = np.linalg.norm(third - first, axis=1) > np.linalg.norm(second - first, axis=1)
    return replace(block, nodes=np.where(in_turn[:, None], block.nodes[:, [0, 2, 1]], block.nodes))


def _faces(block: Block, sides: list[int] | slice) -> Block:
    corners: Integers = np.array(_FACES[block.cell])[sides]
    name = next(name for name, count in VERTICES.items() if count == corners.shape[1])
    return Block(name, block.dim - 1, block.nodes[:, corners].reshape(-1, corners.shape[1]))


def _boundary_within(cells: list[Block], held: Any) -> list[Block]:
    """The facets on the boundary whose vertices are all held."""
    if cells[0].cell == "interval":
        return [Block("point", 0, np.flatnonzero(held)[:, None])] if held.sum() < 3 else []
    if any(block.cell != cells[0].cell or block.cell not in _FACES for block in cells):
        return []
    faces = [_faces(block, slice(None)) for block in cells]
    nodes = np.concatenate([face.nodes[held[face.nodes].all(axis=1)] for face in faces])
    unique, counts = np.unique(np.sort(nodes), axis=0, return_counts=True)
    return [replace(faces[0], nodes=unique[counts == 1])] if (counts == 1).any() else []
