"""The error about one entry of an argument."""

import itertools
from typing import Any

from gds_array._typing import Shape


class EntryError(ValueError):
    """It keeps its parts, so that an index in a chunk can become one in the whole array."""

    def __init__(self, argument: str, complaint: str, index: Shape, remedy: str = "") -> None:
        where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        super().__init__(f"{argument} {complaint}{where}" + (remedy and f"; {remedy}"))
        self.argument, self.complaint, self.index, self.remedy = argument, complaint, index, remedy

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.argument, self.complaint, self.index, self.remedy)

    def shifted(self, corner: Shape) -> "EntryError":
        """The error for a chunk whose leading axes start at `corner`."""
        pairs = itertools.zip_longest(self.index, corner[: len(self.index)], fillvalue=0)
        return EntryError(self.argument, self.complaint, tuple(map(sum, pairs)), self.remedy)
