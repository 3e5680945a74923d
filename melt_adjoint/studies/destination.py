"""The folder that a study writes into, and what it may do to the results already there."""

import os
from collections.abc import Iterable
from pathlib import Path

from ..cases.load import LoadedCase
from ..errors import InputError
from ..results.folder import check_usable


class Destination:
    """A study's folder, and whether it may resume or overwrite the run there."""

    def __init__(
        self, loaded: LoadedCase, out: str | os.PathLike[str] | None, resume: bool, overwrite: bool
    ) -> None:
        if resume and overwrite:
            raise InputError("resume: excludes overwrite. Choose one of them.")
        self.folder = Path(f"{loaded.name}-results" if out is None else out)
        self.resume, self.overwrite, self.case_file = resume, overwrite, loaded.file

    def check(self, inputs: Iterable[Path] = ()) -> None:
        """Refuse to lose results unasked, or ever to lose the case's file or these inputs."""
        inputs = [*inputs, self.case_file] if self.case_file else inputs
        check_usable(self.folder, overwrite=self.overwrite or self.resume, inputs=inputs)
