"""Importing this registers the draw operator, as programs written for format version 1 may do."""

from gds_array._steps import draw_torch

__all__ = ["draw_torch"]
