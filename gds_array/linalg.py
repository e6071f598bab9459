"""Batched Householder QR, Kronecker products and block assembly."""

from gds_array import _names
from gds_array._api.linalg import QR, block_diag, kron, kron_apply, qr

__all__ = ["QR", "block_diag", "kron", "kron_apply", "qr"]

_names.publish(__name__)
