"""Batched Householder QR, Kronecker products and block assembly."""

from gds_array._linalg import block_diag, kron, qr

__all__ = ["block_diag", "kron", "qr"]
