"""Aliases for what the Array API standard does not type yet."""

from typing import Any, TypeAlias

Array: TypeAlias = Any
DType: TypeAlias = Any
Device: TypeAlias = Any
Shape: TypeAlias = tuple[int, ...]
# Two 32-bit words: Python integers, or an array of shape (2,) while tracing.
Key: TypeAlias = Any
