// The twin of _core/stream.py and _core/haar.py: draws and builds matrices in one launch.
//
// launch.py defines REAL, N, TEAM (threads for each matrix: 1 or N) and GROUP (matrices
// for each block). Rows and columns are counted from the end, so that the reflector of
// length L acts on the first L coordinates.

typedef REAL real;
typedef unsigned int u32;
typedef unsigned long long u64;

constexpr int M = N - 1;
constexpr int ROW = N | 1;  // odd strides spread shared memory over its banks
constexpr int TILE = (N * ROW) | 1;

struct Words { u32 x, y; };

__device__ __forceinline__ Words threefry(Words key, u32 x, u32 y) {
    const u32 keys[3] = {key.x, key.y, key.x ^ key.y ^ 0x1BD11BDAu};
    const int rotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    x += keys[0];
    y += keys[1];
#pragma unroll
    for (int step = 0; step < 20; ++step) {
        const int bits = rotations[step % 8], group = step / 4 + 1;
        x += y;
        y = (y << bits | y >> (32 - bits)) ^ x;
        if (step % 4 == 3) {
            x += keys[group % 3];
            y += keys[(group + 1) % 3] + group;
        }
    }
    return {x, y};
}

__device__ __forceinline__ real sign_of(u32 word) { return word & 1 ? real(-1) : real(1); }

// Writes two normals, and returns the sign that the pair's spare bit gives.
__device__ __forceinline__ real normal_pair(Words key, u32 stream, u32 pair, real* out) {
    const Words a = threefry(key, stream, 2 * pair);
    real radius, cosine, sine;
    if constexpr (sizeof(real) == 8) {
        const Words b = threefry(key, stream, 2 * pair + 1);
        const double u = (a.x >> 1) * 0x1p-31 + ((b.x >> 11) + 0.5) * 0x1p-52;
        const double v = (a.y >> 1) * 0x1p-31 + ((b.y >> 11) + 0.5) * 0x1p-52;
        double s, c;
        sincospi(v - 0.5, &s, &c);
        radius = sqrt(-2 * log(u)), cosine = c, sine = s;
    } else {
        const float u = fminf((float(a.x >> 1) + 0.5f) * 0x1p-31f, 1 - 0x1p-24f);
        float s, c;
        sincospif(float(a.y >> 1) * 0x1p-31f - 0.5f, &s, &c);
        radius = sqrtf(-2 * logf(u)), cosine = c, sine = s;
    }
    out[0] = sign_of(a.x) * radius * cosine;
    out[1] = radius * sine;
    return sign_of(a.y);
}

// Turns normals into a reflector's vector, and returns 2 / |v|^2.
__device__ __forceinline__ real set_pivot(real* v, int length) {
    real tail = 0;
    for (int i = 0; i < length - 1; ++i) tail += v[i] * v[i];
    const real head = fabs(v[length - 1]), pivot = head + sqrt(tail + head * head);
    v[length - 1] = pivot;
    return 2 / (tail + pivot * pivot);
}

__device__ __forceinline__ void reflect(real* x, const real* v, int length, real tau) {
    real dot = 0;
#pragma unroll
    for (int i = 0; i < M; ++i)
        if (i < length) dot += v[i] * x[i];
    dot *= tau;
#pragma unroll
    for (int i = 0; i < M; ++i)
        if (i < length) x[i] -= v[i] * dot;
}

// The twin of _core.basis.lift, from M entries to N, plus a constant.
__device__ __forceinline__ void lift(const real* x, int from, real* out, int to, real plus) {
    const real root = sqrt(real(N));
    real total = 0;
#pragma unroll
    for (int i = 0; i < M; ++i) total += x[i * from];
    const real shift = total * (1 / (N + root)) + plus;
#pragma unroll
    for (int i = 0; i < M; ++i) out[i * to] = shift - x[i * from];
    out[M * to] = total * (1 / root) + plus;
}

// signs[0] is free, or gives the determinant. Each reflector has determinant -1.
__device__ __forceinline__ real last_sign(Words key, const real* signs, int det) {
    real sign = det;
#pragma unroll
    for (int k = 1; k < M; ++k) sign *= -signs[k];
    return det == 0 ? sign_of(key.x) : sign;
}

#if TEAM == 1

// One thread builds a whole matrix in registers.
__device__ __forceinline__ void build(Words key, int det, real* tile) {
    real x[M][M], signs[M];
#pragma unroll
    for (int i = 0; i < M * M; ++i) x[i / M][i % M] = i / M == i % M;
#pragma unroll
    for (int k = 1; k < M; ++k) {
        real v[N];
#pragma unroll
        for (int pair = M / 2; pair >= 0; --pair)
            if (2 * pair <= k) signs[k] = normal_pair(key, k + 1, pair, v + 2 * pair);
        const real tau = set_pivot(v, k + 1);
#pragma unroll
        for (int c = 0; c < M; ++c)
            if (c <= k) reflect(x[c], v, k + 1, tau);
    }
    signs[0] = last_sign(key, signs, det);
    real lifted[N][M];
#pragma unroll
    for (int c = 0; c < M; ++c) {
#pragma unroll
        for (int i = 0; i < M; ++i) x[c][i] *= signs[c];
        lift(x[c], 1, &lifted[0][0] + c, M, 0);
    }
#pragma unroll
    for (int i = 0; i < N; ++i) lift(lifted[i], 1, tile + i * ROW, 1, real(1) / N);
}

#else

// N threads share the draws, then each takes a column, then a row.
__device__ __forceinline__ void build(Words key, int det, real* tile) {
    __shared__ real all_taus[GROUP][N], all_signs[GROUP][N];
    const int own = threadIdx.x % N;
    real *taus = all_taus[threadIdx.x / N], *signs = all_signs[threadIdx.x / N];

    // Row k of the tile holds the vector of length k + 1, which takes k / 2 + 1 pairs.
    for (int k = 1, pair = own;; pair += N) {
        while (k < M && pair > k / 2) pair -= k++ / 2 + 1;
        if (k == M) break;
        const real sign = normal_pair(key, k + 1, pair, tile + k * ROW + 2 * pair);
        if (pair == 0) signs[k] = sign;
    }
    __syncthreads();
    if (own == 0) signs[0] = last_sign(key, signs, det);
    else if (own < M) taus[own] = set_pivot(tile + own * ROW, own + 1);
    __syncthreads();
    real x[M];
#pragma unroll
    for (int i = 0; i < M; ++i) x[i] = i == own ? signs[i] : 0;
#pragma unroll
    for (int k = 1; k < M; ++k) reflect(x, tile + k * ROW, k + 1, taus[k]);
    __syncthreads();
    if (own < M) lift(x, 1, tile + own, ROW, 0);
    __syncthreads();
    lift(tile + own * ROW, 1, tile + own * ROW, 1, real(1) / N);
}

#endif

// Naming few resident blocks keeps the compiler from spilling registers to fit in more.
extern "C" __global__ void __launch_bounds__(GROUP * TEAM, N <= 16 ? 4 : 2)
matrices(real* out, u64 seed, u64 start, u64 count, int det) {
    __shared__ real tiles[GROUP * TILE];
    const u64 first = u64(blockIdx.x) * GROUP;
    // Threads past the end of a ragged block still build, so that all reach each barrier.
    const int slot = threadIdx.x / TEAM;
    const u64 position = start + first + slot;
    const Words key = threefry({u32(seed >> 32), u32(seed)}, ~u32(position >> 32), u32(position));
    build(key, det, tiles + slot * TILE);
    __syncthreads();

    // Neighbouring threads write neighbouring entries.
    const int entries = int(count - first < GROUP ? count - first : GROUP) * (N * N);
    out += first * (N * N);
    for (int i = threadIdx.x; i < entries; i += GROUP * TEAM) {
        const int back = N * N - 1 - i % (N * N);
        out[i] = tiles[i / (N * N) * TILE + back / N * ROW + back % N];
    }
}
