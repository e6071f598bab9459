"""The words for a seed's sequence: where in it a request lies, and what is made there."""

from typing import Any, NamedTuple

from gds_array._typing import Array, Key, Shape

#: The places of one matrix's normals must fit in an int32.
LARGEST_N = 2**16


class Stretch(NamedTuple):
    """Positions of a key's sequence, laid out in the batch axes `size`."""

    key: Key
    #: The first position: an integer, or its (high, low) words in an array.
    start: Any
    size: Shape
    #: A vector of words to add to `start`, for positions that are not consecutive.
    offsets: Array = None


class Matrices(NamedTuple):
    """A uniform matrix at each position. `det` is 1, -1, or 0 for either."""

    n: int
    det: int = 0

    @property
    def shape(self) -> Shape:
        return self.n, self.n


class Normals(NamedTuple):
    """A vector of standard normals at each position."""

    length: int

    @property
    def shape(self) -> Shape:
        return (self.length,)


Item = Matrices | Normals
