"""Copy a Gmsh script so that it can only draw: it cannot run a program or write a file.

Gmsh is given the copy, token by token as it was checked, so no comment or string can hide anything.
"""

import math
import re
import tempfile
from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path

from ...errors import InputError
from ..text import read_text

DRAWINGS = (".step", ".stp", ".brep")
_MOST_BYTES = 50_000_000
_MOST_FILES = 100
_TOKEN = re.compile(
    r"""//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"]*"|'[^']*'|\d+(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|\s+|.""",
    re.DOTALL | re.ASCII,
)
# These run programs, change files, or make code from strings.
_FORBIDDEN = {
    *("System", "SystemCall", "NonBlockingSystemCall", "OnelabRun", "ExternalProcess"),
    *("CommandLine", "Plugin", "CreateDir", "DeleteFile", "RenameFile"),
    *("Parse", "StringToName", "S2N", "MergeWithBoundingBox"),
}
# Statements that end many an ordinary script, and do nothing to its mesh.
_SKIPPED = {"Save", "Print", "Printf", "Exit", "General", "Solver", "Sleep"}
_READERS = {"Include", "Merge", "ShapeFromFile", "ListFromFile"}
# When Gmsh skips a block it looks for these in strings too, and would run the rest of one as code.
_JUMPS = re.compile("E(?=ndIf|lse|ndFor)|R(?=eturn)|I(?=f)|F(?=or)")
#: An unseen character that breaks them up. It must be taken out of the names that Gmsh gives back.
BREAK = "\u2060"
#: A variable that is set if a script's first part runs to its end.
GOES_ON = "melt_adjoint_goes_on"
_REPLACED = "melt_adjoint_replaced"
_OPENERS, _CLOSERS = {"If", "For", "Macro", "Function"}, {"EndIf", "EndFor", "Return"}


class SafeCopy:
    """A checked copy of a script at ``path``, with the scripts that it includes written into it.

    If the script makes its own mesh, ``path`` only draws, and ``rest`` goes on from its `Mesh`.
    ``included`` are the other files that it reads. The ``constants`` replace its own.
    """

    def __init__(
        self, script: Path, folder: Path, constants: Mapping[str, float] | None = None
    ) -> None:
        self._folder = folder
        self.included: list[Path] = []
        self.path = folder / "drawing.geo"
        self.rest: Path | None = None
        #: For each line of the copy, where it came from.
        self._origins: list[str] = []
        tokens = [" "]
        for token, where in self._checked(script):
            tokens.append(token)
            self._origins += [where] * token.count("\n")
        #: By each name in it: None if it is never set, and NaN if first to more than a number.
        self.names, places = _names(tokens)
        for name, value in (constants or {}).items():
            if name in places:
                tokens[places[name]] = _REPLACED
            tokens[0] = f"{name} = {value!r}; {tokens[0]}"
        if (cut := _first_meshing(tokens)) is not None:
            self.rest, blanks = folder / "rest.geo", "\n" * "".join(tokens[:cut]).count("\n")
            self.rest.write_text(blanks + "".join(tokens[cut:]), encoding="utf-8")
            tokens[cut:] = [f" {GOES_ON} = 1;\n"]
        self.path.write_text("".join(tokens), encoding="utf-8")

    def retold(self, message: str) -> str:
        """What Gmsh says of the copy, with the places in the user's own files."""

        def origin(found: re.Match[str]) -> str:
            return self._origins[min(int(found[1]), len(self._origins)) - 1]

        return re.sub(r"'[^']*\.geo', line (\d+)", origin, message).replace(BREAK, "")

    def _checked(self, script: Path) -> Iterator[tuple[str, str]]:
        """The tokens of the copy, each with its place."""
        line, previous, reader, is_skipping, needs_end = 1, ";", "", False, False
        for token in _TOKEN.findall(read_text(script, _MOST_BYTES) + "\n"):
            where = f"line {line} of {script.name}"
            if token.isspace() or token.startswith(("//", "/*")):
                yield " ", where
                for _ in range(token.count("\n")):
                    yield "\n", f"line {line} of {script.name}"
                    line += 1
                continue
            line += token.count("\n")
            if token in _FORBIDDEN:
                raise InputError(
                    f"uses {token} at {where}, which could run a program or change files. Remove "
                    "it, or run Gmsh yourself and give the .msh file."
                )
            is_string = token[0] in "\"'"
            if is_string and (not 1 < len(token.encode()) < 1000 or token[-2] == "\\"):
                raise InputError(f"has a string at {where} that is too long, or is not closed.")
            if not is_skipping and token in _SKIPPED and previous not in "=(,[+-*/?:<>":
                is_skipping = True
                if token == "Exit":  # That would end the process, and this ends only the script.
                    yield "Abort;", where
            if is_skipping:
                is_skipping, previous = token != ";", ";"
                continue
            if (reader and not is_string and token != "(") or (needs_end and token not in ";)"):
                raise InputError(f"computes a file's name at {where}. Write it out, in quotes.")
            opening = "(" * (previous == "(")
            previous, needs_end = token, bool(reader) and is_string
            if needs_end:
                file = self._find(token[1:-1], script, where)
                if reader == "Include" or (reader == "Merge" and file.suffix.lower() == ".geo"):
                    yield "\n", where
                    yield from self._checked(file)
                    is_skipping, needs_end = True, False  # Up to the end of this statement.
                else:
                    yield f'{reader}{opening} "{self._link(reader, file, where)}"', where
                reader = ""
            elif token in _READERS:
                reader = token
            elif not reader:
                yield _JUMPS.sub(rf"\g<0>{BREAK}", token) if is_string else token, where
        yield "\n", f"the end of {script.name}"

    def _find(self, name: str, script: Path, where: str) -> Path:
        file = script.parent / name.replace("\\", "/")
        if not file.is_file():
            raise InputError(f"names {file} at {where}, which does not exist.")
        if len(self.included) >= _MOST_FILES:
            raise InputError(f"includes itself, or more than {_MOST_FILES} files.")
        self.included.append(file)
        return file

    def _link(self, reader: str, file: Path, where: str) -> Path:
        """In a folder of its own, where Gmsh finds no file of options beside it."""
        if reader == "Merge" and file.suffix.lower() not in (*DRAWINGS, ".iges", ".igs", ".stl"):
            raise InputError(
                f"merges {file.name} at {where}, but only scripts, STEP, IGES, BREP and STL are "
                "allowed. Run Gmsh yourself and give the .msh file."
            )
        (folder := self._folder / str(len(self.included))).mkdir()
        # Gmsh would run a file with an ending that it does not know, such as .Step, as a script.
        link = folder / _JUMPS.sub("_", re.sub(r"[^\w.-]", "_", file.stem + file.suffix.lower()))
        link.symlink_to(file.absolute())
        return link


def constants_in(script: Path) -> dict[str, float | None]:
    """As `SafeCopy.names`."""
    with tempfile.TemporaryDirectory() as folder:
        return SafeCopy(script, Path(folder)).names


def _names(tokens: list[str]) -> tuple[dict[str, float | None], dict[str, int]]:
    """With the place at which each is first set."""
    words = [(at, token) for at, token in enumerate(tokens) if not token.isspace()]
    names: dict[str, float | None] = {}
    places: dict[str, int] = {}
    for index, (at, word) in enumerate(words):
        if not word.isidentifier() or word in places or words[index - 1][1] == ".":
            continue
        names[word], rest = None, "".join(token for _, token in words[index + 1 : index + 10])
        if re.match("=(?!=)", rest):
            number = re.match(r"=(?:DefineNumber\[|\{)?(-?\d*\.?\d+(?:[eE][-+]?\d+)?)", rest)
            names[word], places[word] = float(number[1]) if number else math.nan, at
    return names, places


def _first_meshing(tokens: list[str]) -> int | None:
    """The place of the first `Mesh 2;` or the like that is in no loop, condition or macro."""
    words = [(at, token) for at, token in enumerate(tokens) if not token.isspace()]
    depth = 0
    for (at, word), (_, following) in pairwise(words):
        depth += (word in _OPENERS) - (word in _CLOSERS)
        if word == "Mesh" and following.isdecimal() and not depth:
            return None if "Call" in tokens[at:] else at  # A macro ends with its file.
    return None
