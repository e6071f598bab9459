"""The thresholds that pick a route or size a tile, each with its reason. Timings are from two x86 cores.

None of these changes a result by more than rounding, and a test moves each to hold them to that. The numbers
that seeds and checkpoints depend on are in modules of `_core` that say they are frozen. A tolerance, or a
kernel's own blocking, stands beside its code.
"""

# Tiles: how many entries a step of the portable code handles at once.

#: NumPy's temporaries then stay in the second-level cache. XLA fuses steps, so fewer share the cache.
#: A torch operation costs more to start, and may use threads.
CPU_TILE = {"numpy": 2**16, "jax": 2**17, "torch": 2**18}
#: On an accelerator only memory limits a step.
ACCELERATOR_TILE = 2**25
#: Fewer tiles than this gain less than their joining costs.
FEWEST_TILES = 4
#: Large matrices outgrow the cache anyway, so a CPU draws this many together to share each step's start...
LARGE_DRAWS_AT_ONCE = 4
#: ...unless they would take more tiles than this.
LARGE_DRAWS_TILES = 16
#: Tiles' worth of copies that `rotate` makes at once, which bounds what it holds beside its result.
COPY_TILES = 4
#: For each entry and each column of the design, weights by column hold about this many temporary entries.
COLUMN_WEIGHTS_TEMPORARIES = 4
#: From this many copies for each row on, weights by column are undone by a matrix for each column.
COLUMN_WEIGHTS_COPIES = 4
#: Rows of a tall table that a CPU factors at once, to stay in cache...
QR_BLOCK_ROWS = 1024
#: ...but this many for each column, or the stacked triangles would be nearly as tall as the table.
QR_BLOCK_ASPECT = 8
#: Rows of a long inner product that are summed at once: 10^6 rows then lose no more digits than 4,096.
SUM_BLOCK_ROWS = 4096
#: Entries of the Yang-Baxter residual that exist at once: 32 MB in float64.
RESIDUAL_ENTRIES = 2**22

#: The most entries of a constant by which one product beats a linear formula: blocks up to n = 12.
ONE_PRODUCT = 20_000
#: The largest order of a Kronecker product that is faster formed than applied factor by factor.
FORMED_KRONECKER = 16

# The three forms of a product of reflectors. `entrywise` takes the most steps and the cheapest ones,
# `blocked` the fewest and the dearest, and `chain` lies between. A compiler takes seconds over
# long unrolled forms, and an accelerator pays for each launch, so both change form earlier.

#: The largest n that is drawn by `chain`, and not `blocked`.
CHAIN_DRAW = 16
CHAIN_DRAW_COMPILED = 10
#: On a CPU, QR across the batch beats LAPACK up to this side, from this many matrices on.
BATCHED_QR = 6
BATCHED_QR_COUNT = 4096
#: Elsewhere a solver call for each matrix loses, up to this shorter and longer side.
BATCHED_QR_ACCELERATOR = (32, 256)
#: The largest n that the trainable map, and QR under a compiler, take `entrywise`...
ENTRYWISE_COMPILED = 4
#: ...and that the map does when run eagerly on at least this many matrices.
ENTRYWISE_BULK = 8
ENTRYWISE_BULK_COUNT = 4096

#: Reflectors in a panel of `blocked`. It doubles from the first while the panels are more than
#: `FEW_PANELS`, up to the second, where products run at full speed.
PANEL_WIDTHS = (8, 32)
FEW_PANELS = 4
#: Past this many panels they widen further, which bounds the launches on a GPU...
MOST_PANELS = 12
#: ...and a compiler's time.
MOST_PANELS_COMPILED = 4
#: The largest triangle that is inverted whole, by masked products. A larger one is halved first.
WHOLE_TRIANGLE = 16

#: From this n on, `rotate` applies the reflectors to a narrow table in panels, and forms no matrix.
#: Below it, a draw for each panel costs more than the arithmetic that is saved.
PANEL_REFLECT = 1200

#: The largest n at which a layer's circulant is faster as a kept matrix than by FFT...
CIRCULANT_PRODUCT = 512
#: ...and the largest for fewer series than this, where the FFT's many steps cost more than its arithmetic.
CIRCULANT_PRODUCT_FEW = 1024
#: This is also the most tokens for which a layer takes the shortcut in `_steps/channels_torch.py`.
FEW_SERIES = 16
#: How many such matrices are kept: more than a model has widths.
KEPT_CIRCULANTS = 16

# The CPU kernels.

#: The largest n that is drawn with a matrix in each lane, by the bytes of a vector register.
#: A tile of such matrices then fills the second-level cache.
LANE_DRAW = {32: 44, 64: 40}
#: Fewer matrices than this leave most lanes idle, so they go by strips...
LANE_DRAW_COUNT = 8
#: ...unless n is so small that the strips' padding costs more.
LANE_DRAW_ALWAYS = 8
#: For each of these n the kernel is compiled apart, which unrolls its loops. A larger n gains under 5%.
COMPILED_DRAW = (3, 4)
#: From this n on the kernel builds several columns at once, since reading the reflectors then limits it.
GROUPED_DRAW = 16
#: The largest n that is drawn by strips. Past it a strip leaves the cache, and BLAS wins.
STRIP_DRAW = 2048
#: QR has a matrix in each lane, which beats LAPACK on matrices of up to this many entries.
KERNEL_QR_ENTRIES = 1024
#: The largest n at which Jacobi's sweeps across the batch beat LAPACK, even with all lanes but one idle.
KERNEL_SVD = 12
#: JAX uses a batched kernel only from this many matrices on. For fewer, its compiled portable code takes less
#: time than converting the kernel's results to JAX arrays.
KERNEL_COUNT_COMPILED = 128
#: The largest n at which centring inside the product gains more than BLAS's own product does.
KERNEL_PRODUCT = 512
#: Up to this many columns for each row, reflecting a table by strips beats forming the matrix...
STRIP_REFLECT_ASPECT = 4
#: ...which BLAS does faster from this n on.
STRIP_REFLECT = 5000
#: The largest n at which a lane for each matrix beats batched products: in `frames.to_stabiliser`, and in the
#: trainable map. Above the first, a narrow table takes the "augmented" route, with or without kernels.
KERNEL_STABILISER = 32
KERNEL_UNCONSTRAINED = 48
#: Fewer matrices than this leave most of the trainable map's lanes idle, so they go by strips...
LANE_UNCONSTRAINED_COUNT = 16
#: ...unless n is so small that a second kernel would gain nothing.
LANE_UNCONSTRAINED_ALWAYS = 16
#: The largest n at which the trainable map's strips beat the library's products.
STRIP_UNCONSTRAINED = 320
#: Up to this many rows times the design's columns, a kernel keeps a strip's weighted spans in its scratch
#: memory.
KERNEL_COLUMN_WEIGHTS = 2**13
#: The most columns, the design's included, at which the tall route's kernels beat BLAS.
KERNEL_TALL = 32
#: Which batches are compiled into one fused pass, as {kind: {(smallest size, largest size): fewest items}}.
#: A function's `fused_work` gives its kind and size. The size is the order of the whole matrix (n, not the
#: block's n - 1), or for `kron` and `block_diag` the result's entries. From the fewest items on, the kernel
#: is at least 1.5 times as fast as the steps; `benchmarks/fused.py` checks it.
#: Sizes that take over a second to compile wait for batches on which some dozens of calls repay that.
FUSED = {
    "symmetric_3x3": {(3, 3): 2**12},
    "from_block": {(4, 5): 2**16, (6, 9): 2**14, (10, 12): 2**12, (13, 16): 2**15},
    "from_block in a basis": {(2, 7): 2**9, (8, 10): 2**15},
    "to_block": {(2, 12): 2**12, (13, 16): 2**15},
    "to_block in a basis": {(2, 7): 2**9, (8, 10): 2**15},
    "from_angles": {(3, 12): 2**10, (13, 23): 2**15},
    "from_angles in a basis": {(3, 7): 2**9, (8, 10): 2**15},
    "from_eigenvalues": {(2, 6): 2**9, (7, 16): 2**15},
    "from_eigenvalues in a basis": {(2, 5): 2**9, (6, 10): 2**15},
    "scaled_swap": {(4, 16): 2**16},
    "yang_baxter": {(4, 16): 2**16},
    "yang_baxter in a basis": {(4, 16): 2**9},
    "yang_baxter_error": {(4, 4): 2**9},
    "nearest_gds": {(4, 5): 2**16, (6, 16): 2**15},
    "kron": {(8, 15): 2**14, (16, 128): 2**11, (129, 256): 2**15},
    "block_diag": {(16, 64): 2**15},
    "covariance": {(2, 4): 2**9, (5, 8): 2**14},
}
#: Columns that the product centres at once: long runs for the prefetcher, and still in cache.
PRODUCT_COLUMNS = 96
#: Entries for each thread: a few times what waking one costs.
WORTH_A_THREAD = 2**17
#: With this many large items for each thread, sharing one among threads gains too little.
ITEMS_FOR_A_THREAD = 4
#: Entries of the reflectors that pass over a table at once: a share of the last-level cache.
REFLECTOR_ENTRIES = 2**18
#: Reflecting this many columns takes as long as drawing the reflectors.
COLUMNS_FOR_A_DRAW = 32
#: Entries in a thread's task: enough to hide the call, and few enough for Ctrl-C to feel immediate.
TASK_ENTRIES = (2**15, 2**20)
#: Bytes of scratch memory that a thread may leave for the next kernel, which then need not allocate any.
KEPT_SCRATCH = 2**20
#: From this many entries a result starts on a cache line. Below it, finding one costs more than JAX's copy.
ALIGNED_ENTRIES = 2**12

# The CUDA kernels.

#: The largest n of a drawn matrix: a column still fits in a thread's registers.
CUDA_DRAW = {"float64": 80, "float32": 128}
#: The largest n at which a whole matrix does, so that one thread builds it.
CUDA_SOLO_DRAW = 6
#: The largest n at which each reflector has instructions of its own, and they still fit in the cache.
CUDA_UNROLLED_DRAW = 32
#: The largest n at which a thread holds each lane kernel's matrices with no spill, from sm_75 to sm_120.
#: "rotation" and "gradient" are the two passes of the trainable map. `rotate` has no kernel here.
CUDA_LANES = {
    "qr": {"float64": 9, "float32": 13},
    "rotation": {"float64": 11, "float32": 16},
    "gradient": {"float64": 7, "float32": 10},
    "errors": {"float64": 9, "float32": 12},
    "nearest_orthogonal": {"float64": 6, "float32": 9},
}
#: The most rows of a rectangle that QR holds with no spill, if it has no more entries than that square.
CUDA_QR_ROWS = {"float64": 16, "float32": 32}
#: The largest n of a table whose columns a thread holds in registers, while A lies in shared memory.
CUDA_PRODUCT = 64
#: A block serves one copy. With fewer columns than this, and more copies than columns, most threads idle.
CUDA_PRODUCT_COLUMNS = 32
#: The largest group of the Hadamard transform that fits in one block.
CUDA_HADAMARD = 4096
#: The largest group that an accelerator transforms by one product, when the data has half precision.
HADAMARD_PRODUCT = 256
#: Threads in a block of a draw or a product: four warps, whose tiles still fit in shared memory.
CUDA_BLOCK = 128
#: A lane kernel's block is one warp, which then never waits for another's loads.
CUDA_LANES_BLOCK = 32

# Memory and graphs.

#: Matrices in one call of an accelerator's solver. cuSOLVER's `eigh` takes 0.27 MB for each, however small.
SOLVER_BATCH = 2**10
#: The length that routes assume for a symbolic axis, since a graph that has one is meant for batches.
SYMBOLIC_LENGTH = 2**12
#: The most entries of a draw from a constant seed that a graph holds as a constant.
#: torch.compile takes two seconds over so many.
CONSTANT_DRAW = 2**16
#: Bytes that fit on any device, so that small calls need not ask it.
ALWAYS_FITS = 2**26
#: Up to this many entries BLAS sums squares faster than NumPy sums. Past it OpenBLAS would wake its
#: threads, whose spinning then halves the speed of ours.
BLAS_CHECK_ENTRIES = 10_000
#: Entries of a table from which checking one row of its rotation saves more than taking the row costs.
WITNESS_ENTRIES = 2**14
#: Dask takes minutes and gigabytes to lay out more chunks than this.
MOST_CHUNKS = 10**7
#: Entries that the command line makes at once. On a CPU the allocator can then reuse the pages.
COMMAND_CHUNK_CPU = 2**21
COMMAND_CHUNK_ACCELERATOR = 2**26
#: Entries whose errors the command line reports: a few milliseconds' worth.
COMMAND_SAMPLE = 2**16
#: The largest n at which it draws one matrix beforehand, untimed, at no cost worth noticing.
COMMAND_WARM_UP = 64
