// Runs the CUDA source on the host, with one thread for each thread of a block.
// Usage: program BLOCKS THREADS OUTPUT_BYTES, with the kernel's arguments end to end on stdin. The output
// array goes to stdout. With no options it writes a byte for the width of each argument.
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <tuple>

struct Index { unsigned x; };
static thread_local Index threadIdx;
static Index blockIdx;
static pthread_barrier_t barrier;

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static
static void __syncthreads() { pthread_barrier_wait(&barrier); }
static void sincospi(double x, double* s, double* c) { *s = sin(M_PI * x), *c = cos(M_PI * x); }
static void sincospif(float x, float* s, float* c) { *s = sin(M_PI * x), *c = cos(M_PI * x); }

#include "source.cu"

template <class... Types> std::tuple<Types...> parameters(void (*)(Types...));
static decltype(parameters(KERNEL)) arguments;

template <class Type> void read_argument(Type& value) {
    if (fread(&value, sizeof value, 1, stdin) != 1) {
        fputs("an argument is missing", stderr);
        exit(1);
    }
}

static void* run(void* index) {
    threadIdx.x = (size_t)index;
    std::apply(KERNEL, arguments);
    return nullptr;
}

int main(int argc, char** argv) {
    if (argc == 1) return std::apply([](auto&... values) { (putchar(sizeof values), ...); }, arguments), 0;
    const size_t blocks = atol(argv[1]), threads = atol(argv[2]), bytes = atol(argv[3]);
    std::apply([](auto&... values) { (read_argument(values), ...); }, arguments);
    if (getchar() != EOF || threads > 1024) return 1;
    // Exactly as large as the array, so that AddressSanitizer sees any overrun; all NaN at first.
    void* out = memset(malloc(bytes), 0xFF, bytes);
    std::get<0>(arguments) = (real*)out;
    pthread_barrier_init(&barrier, nullptr, threads);
    pthread_t team[1024];
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
        for (size_t i = 0; i < threads; ++i) pthread_create(team + i, nullptr, run, (void*)i);
        for (size_t i = 0; i < threads; ++i) pthread_join(team[i], nullptr);
    }
    fwrite(out, 1, bytes, stdout);
    free(out);
}
