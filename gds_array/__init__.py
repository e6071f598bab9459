from gds_array._backends.settings import use_kernels
from gds_array._diagnostics import errors, is_gds, is_orthogonal_gds
from gds_array._sampling import random_orthogonal
