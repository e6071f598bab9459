"""Importing this registers the draw operator, as programs written for format version 1 may do."""

from gds_array._dispatch import torch_operator

__all__ = ["torch_operator"]
