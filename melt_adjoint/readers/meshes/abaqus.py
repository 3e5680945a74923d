"""Read the mesh of an Abaqus or CalculiX input file.

meshio's reader knows neither the elements for heat transfer, nor surfaces, nor instances.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError
from .abaqus_types import faces_of, shape_of
from .allowance import EXPORT
from .cards import LINE_BYTES, Card, Deck
from .cell_list import Integers
from .source import NO_GROUP, SHAPES, RawMesh

_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_FLATTEN = "Export the mesh with every node and element written out, in Cartesian coordinates."


@dataclass
class _Group:
    """A set or a surface. Its members are by the label of their face, which a set leaves empty."""

    kind: str
    name: str
    instance: str
    members: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))

    @property
    def key(self) -> tuple[bool, str]:
        """Two with the same would be taken for one region, or for one boundary."""
        return self.kind == "ELSET", self.name.upper()


@dataclass
class _Scope:
    """The numbering of an instance, or of the rest: by "NSET" for nodes, "ELSET" for elements."""

    instance: str = ""
    indices: dict[str, dict[int, int]] = field(default_factory=lambda: defaultdict(dict))
    sets: dict[tuple[str, str], set[int]] = field(default_factory=dict)
    #: The nodes or elements that each card made.
    made: dict[Card, range] = field(default_factory=dict)


def read_abaqus(path: Path) -> RawMesh:
    deck = Deck(path)
    source = _AbaqusModel(deck).source()
    source.files = deck.included
    return source


class _AbaqusModel:
    """Carries out a deck's cards, and collects the nodes, elements and groups that they make."""

    def __init__(self, deck: Deck) -> None:
        self._allowance = deck.allowance
        self._points: list[list[float]] = []
        self._elements: list[tuple[str, list[int]]] = []  # The type and the corners of each.
        self._surplus: set[int] = set()
        self._groups: list[_Group] = []
        self._materials: dict[str, _Group] = {}
        self._instances: dict[str, _Scope] = {}
        rest, self._parts, self._placed = _divide(deck.cards)
        sizes = {name: sum(card.size for card in cards) for name, cards in self._parts.items()}
        used = Counter(
            card.options.get("PART", "").upper() for card in rest if card in self._placed
        )
        # Before the work is done: a few lines can ask for many copies of a large part.
        self._allowance.spend(sum(sizes.get(name, 0) * (n - 1) for name, n in used.items()))
        self._places: dict[tuple[str, ...], str] = {}
        self._run(rest, _Scope())

    def _run(self, cards: list[Card], scope: _Scope) -> None:
        """A card may come before what it refers to, so each kind has its turn."""
        turns: list[dict[str, Callable[[Card, _Scope], None]]] = [
            {"NODE": self._nodes} | dict.fromkeys(_GENERATORS, _refuse_generator),
            {"ELEMENT": self._element_block},
            dict.fromkeys(("NODE", "ELEMENT", "NSET", "ELSET"), self._set)
            | {"INSTANCE": self._instance},
            {"SURFACE": self._surface}
            | dict.fromkeys(("SOLIDSECTION", "SHELLSECTION", "MEMBRANESECTION"), self._section),
        ]
        for turn in turns:
            for card in (card for card in cards if card.keyword in turn):
                try:
                    turn[card.keyword](card, scope)
                except InputError:
                    raise
                except (ValueError, IndexError, KeyError, OverflowError) as error:
                    is_key = isinstance(error, KeyError)
                    cause = f"{str(error)[:40]} is missing" if is_key else "its data do not add up"
                    raise _unreadable(card, cause) from None

    def _instance(self, card: Card, _: _Scope) -> None:
        name, first, first_element = card.options["NAME"], len(self._points), len(self._elements)
        scope = self._instances[name.upper()] = _Scope(name)
        self._run(self._parts[card.options["PART"].upper()] + self._placed[card], scope)
        place = (card.options["PART"].upper(), *card.lines)
        is_copy = len(self._elements) > first_element and not self._placed[card]
        if is_copy and place in self._places:
            raise InputError(
                f"has the instances '{self._places[place]}' and '{name}' of one part in one place, "
                "so that space would count twice. Move one of them, or remove it."
            )
        self._places[place] = name
        if len(self._placed) > 1:
            whole = {"": set(range(first_element, len(self._elements)))}
            self._groups.append(_Group("ELSET", name, "", whole))
        points = np.reshape(self._points[first:], (-1, 3))
        for row in card.rows():
            self._allowance.spend(points.nbytes)
            numbers = np.array([*map(_real, row), 0, 0])
            if len(row) <= 3:
                points = points + numbers[:3]
                continue
            from scipy.spatial.transform import Rotation

            start, axis = numbers[:3], numbers[3:6] - numbers[:3]
            turn = axis / (np.linalg.norm(axis) or 1) * np.radians(numbers[6])
            points = start + Rotation.from_rotvec(turn).apply(points - start)
        self._points[first:] = points.tolist()

    def _nodes(self, card: Card, scope: _Scope) -> None:
        if card.options.get("SYSTEM", "R").upper() != "R":
            _refuse_generator(card, scope)
        first = len(self._points)
        for number, *coordinates in card.rows():
            scope.indices["NSET"][int(number)] = len(self._points)
            self._points.append([*map(_real, coordinates), 0.0, 0.0, 0.0][:3])
        scope.made[card] = range(first, len(self._points))

    def _element_block(self, card: Card, scope: _Scope) -> None:
        kind, rows, first = card.options["TYPE"].upper(), card.rows(), len(self._elements)
        shape, count = shape_of(kind, len(rows[0]) - 1 if rows else 2)
        nodes, lines = scope.indices["NSET"], iter(rows)
        for number, *own in lines:
            if shape and len(own) > count:  # CalculiX ignores the rest of a line.
                self._surplus.update(nodes[int(n)] for n in own[count:] if int(n or 0) in nodes)
                del own[count:]
            while shape and len(own) < count and (more := next(lines, None)):
                own += more
            if shape and len(own) != count:
                raise ValueError("an element has too few nodes, or too many")
            corners = [nodes[int(node)] for node in own[: SHAPES[shape][1]]] if shape else []
            if shape == "line" and count == 3:
                corners = self._ends([nodes[int(node)] for node in own])
            scope.indices["ELSET"][int(number)] = len(self._elements)
            self._elements.append((kind, corners))
        scope.made[card] = range(first, len(self._elements))

    def _ends(self, nodes: list[int]) -> list[int]:
        """Abaqus puts a line's middle node second, and some exporters put it last."""
        a, b, c = np.array([self._points[node] for node in nodes])
        return nodes[:2] if np.abs(a - b).sum() > np.abs(a - c).sum() else nodes[::2]

    def _members(self, word: str, scope: _Scope, kind: str) -> set[int]:
        if (kind, word.upper()) in scope.sets:
            self._allowance.spend(LINE_BYTES * len(scope.sets[kind, word.upper()]))
            return scope.sets[kind, word.upper()]
        instance, dot, rest = word.partition(".")
        if dot:
            return self._members(rest, self._instances[instance.upper()], kind)
        if word.isdecimal():
            return {scope.indices[kind][int(word)]}
        raise KeyError(word)

    def _set(self, card: Card, scope: _Scope) -> None:
        kind = {"NODE": "NSET", "ELEMENT": "ELSET"}.get(card.keyword, card.keyword)
        if not (name := card.options.get(kind)):
            return
        members = self._listed(card, scope) if kind == card.keyword else scope.made[card]
        if (kind, name.upper()) not in scope.sets:
            group = _Group(kind, name, scope.instance)
            scope.sets[kind, name.upper()] = group.members[""]
            if "INTERNAL" not in card.options:
                self._groups.append(group)
        scope.sets[kind, name.upper()].update(members)

    def _listed(self, card: Card, scope: _Scope) -> set[int]:
        kind, options, members = card.keyword, card.options, set[int]()
        home = self._instances[options["INSTANCE"].upper()] if "INSTANCE" in options else scope
        if kind == "NSET" and "ELSET" in options:
            for element in self._members(options["ELSET"], home, "ELSET"):
                members.update(self._elements[element][1])
        known = home.indices[kind]
        for row in card.rows():
            if "GENERATE" in options:
                first, last, step = [*map(int, row), 1][:3]
                span = range(first, last + 1, step)
                self._allowance.spend(LINE_BYTES * min(len(span), len(known)))
                numbers = span if len(span) < len(known) else filter(span.__contains__, known)
                members.update(known[number] for number in numbers if number in known)
            else:
                for word in filter(None, row):
                    members |= self._members(word, home, kind)
        return members

    def _surface(self, card: Card, scope: _Scope) -> None:
        kind = {"NODE": "NSET", "ELEMENT": "SURFACE"}.get(
            card.options.get("TYPE", "ELEMENT").upper()
        )
        if kind is None or card.options.keys() & {"COMBINE", "CROP"}:
            return
        self._groups.append(group := _Group(kind, card.options["NAME"], scope.instance))
        for word, face, *_ in ([*row, ""] for row in card.rows()):
            if kind == "NSET":
                group.members[""] |= self._members(word, scope, "NSET")
            else:
                group.members[face.upper()] |= self._members(word, scope, "ELSET")

    def _section(self, card: Card, scope: _Scope) -> None:
        """The elements of each material are a region. Its sets may be of a mesh not given here."""
        name, elements = card.options.get("MATERIAL"), card.options.get("ELSET", "")
        instance, _, rest = elements.upper().partition(".")
        home = self._instances.get(instance, _Scope())
        if name and (("ELSET", elements.upper()) in scope.sets or ("ELSET", rest) in home.sets):
            group = self._materials.setdefault(name.upper(), _Group("ELSET", name, "material"))
            group.members[""] |= self._members(elements, scope, "ELSET")

    def _blocks(self, members: set[int]) -> Iterator[tuple[str, str, Integers]]:
        """The type, the shape and the corners."""
        blocks = defaultdict(list)
        for kind, corners in (self._elements[member] for member in sorted(members)):
            blocks[kind].append(corners)
        for kind, rows in blocks.items():
            if shape := shape_of(kind)[0]:
                yield kind, shape, np.array(rows)

    def _named(self) -> Iterator[tuple[str, _Group]]:
        """A group goes by its own name. Its instance's comes before it where that is ambiguous."""
        taken = defaultdict(list)
        for group in self._groups:
            if not group.instance:
                taken[group.key].append(group.members)
        for group in sorted(self._groups, key=lambda group: group.kind == "SURFACE"):
            is_ambiguous = len(self._placed) > 1 or any(
                members != group.members for members in taken.get(group.key, ())
            )
            yield f"{group.instance}." * bool(group.instance and is_ambiguous) + group.name, group

    def source(self) -> RawMesh:
        source = RawMesh(np.reshape(self._points, (-1, 3)), allowance=self._allowance)
        types = {kind for kind, _ in self._elements}
        if unknown := sorted(kind for kind in types if not shape_of(kind)[0]):
            message = f"has elements of type {', '.join(unknown)[:80]}, which are not supported"
            if len(unknown) == len(types):
                raise InputError(f"{message}. Mesh it with solid or plane elements.")
            source.notes.append(f"{message}, and are left out.")
        if not self._elements:
            raise InputError("has no *Element. Export the mesh itself as an Abaqus input file.")
        if self._surplus and any(self._surplus.intersection(own) for _, own in self._elements):
            source.notes.append(
                "lists more nodes for an element than its type has, and they are corners of "
                "others. They are left out, so check the type."
            )
        source.is_axisymmetric = any(re.search(r"CAX\d(?!P)", kind) for kind in types)
        for _, shape, rows in self._blocks(set(range(len(self._elements)))):
            source.add(shape, rows)
        named = list(self._named())
        sets = {name.upper(): group.members for name, group in named if group.kind == "ELSET"}
        for key, material in self._materials.items():
            if key not in sets:
                named.append((material.name, material))
            elif sets[key] != material.members:
                named.append((f"material.{material.name}", material))
        for name, group in named:
            self._add(source, name, group)
        return source

    def _add(self, source: RawMesh, name: str, group: _Group) -> None:
        for label, members in group.members.items():
            if group.kind == "NSET":
                source.node_sets.append((name, NO_GROUP, np.fromiter(members, np.int64)))
                continue
            for kind, shape, rows in self._blocks(members):
                faces = faces_of(kind, label, name) if group.kind == "SURFACE" else []
                numbers = {source.add_face(shape, rows, face, name) for face in faces}
                if not faces:
                    source.add(shape, rows, name)
                if not label:
                    source.skins |= numbers


def _divide(
    cards: list[Card],
) -> tuple[list[Card], dict[str, list[Card]], dict[Card, list[Card]]]:
    """The cards outside any part; each part's; and each instance with its own.

    In a file with no instances, each part stands once where it is drawn.
    """
    outside, heads, parts, placed, rest = [], [], {}, {}, iter(cards)
    for card in rest:
        if card.keyword == "PART":
            name = card.options.get("NAME", "")
            parts[name.upper()] = _until_end(card, rest)
            heads.append(Card("INSTANCE", {"NAME": name, "PART": name}, card.where))
            continue
        outside.append(card)
        if card.keyword == "INSTANCE":
            placed[card] = _until_end(card, rest)
    if placed:
        return outside, parts, placed
    return heads + outside, parts, {head: [] for head in heads}


def _until_end(start: Card, cards: Iterator[Card]) -> list[Card]:
    found: list[Card] = []
    for card in cards:
        if card.keyword == f"END{start.keyword}":
            return found
        if card.keyword in ("PART", "INSTANCE"):
            break
        found.append(card)
    raise _unreadable(start, f"its *END {start.keyword} is missing")


def _refuse_generator(card: Card, _: _Scope) -> None:
    if card.lines:
        raise InputError(f"has a *{card.keyword} at {card.where} that is not supported. {_FLATTEN}")


def _unreadable(card: Card, cause: str) -> InputError:
    return InputError(
        f"has a *{card.keyword} at {card.where} that cannot be read: {cause}. {EXPORT}"
    )


def _real(word: str) -> float:
    value = float(word.upper().replace("D", "E") or 0)
    if not abs(value) < 1e50:
        raise ValueError("no coordinate")
    return value
