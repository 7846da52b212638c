// Runs a CUDA kernel on the host: a thread for each CUDA thread, and real barriers.
// Thread blocks run one after another. Their shared memory has its exact size, and starts as NaNs.
#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <cstring>
#include <pthread.h>
#include <thread>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define SHARED_MEMORY(name) scalar *name = (scalar *)shared_memory
#define UNTRACED __attribute__((no_sanitize("kernel-address")))

using std::min;
struct Index {
    unsigned x;
};
static thread_local Index threadIdx, blockIdx;
static Index blockDim, gridDim;
static void *shared_memory;
static pthread_barrier_t barrier;

static void __syncthreads() {
    pthread_barrier_wait(&barrier);
}

// With -fsanitize=kernel-address the compiler calls these for every load and store, which counts
// the bytes that a kernel moves in the arrays that are watched.
static const char *const *watched;
static int watched_count;
static thread_local long moved;

#ifdef TRACED
UNTRACED static inline void note(const char *address, long size) {
    for (int i = 0; i < watched_count; i++)
        if (watched[2 * i] <= address && address < watched[2 * i + 1]) {
            moved += size;
            return;
        }
}
#define HOOKS(name, parameters, size)                                  \
    extern "C" UNTRACED void __asan_load##name##_noabort parameters {  \
        note(address, size);                                           \
    }                                                                  \
    extern "C" UNTRACED void __asan_store##name##_noabort parameters { \
        note(address, size);                                           \
    }
HOOKS(1, (const char *address), 1)
HOOKS(2, (const char *address), 2)
HOOKS(4, (const char *address), 4)
HOOKS(8, (const char *address), 8)
HOOKS(16, (const char *address), 16)
HOOKS(N, (const char *address, long size), size)
extern "C" void __asan_handle_no_return() {
}
#endif

struct Launch {
    int blocks, threads, shared_bytes, count;
    void **arguments;
    const int *sizes;
    const char *const *watched;
    int watched_count;
};

// Returns the bytes moved, or -1 if the arguments do not have the sizes of the parameters.
template <class... Parameters, size_t... I>
long run(void (*kernel)(Parameters...), const Launch &launch, std::index_sequence<I...>) {
    if (launch.count != sizeof...(I) || ((launch.sizes[I] != sizeof(Parameters)) || ...))
        return -1;
    blockDim.x = launch.threads;
    gridDim.x = launch.blocks;
    watched = launch.watched;
    watched_count = launch.watched_count;
    shared_memory = malloc(launch.shared_bytes + !launch.shared_bytes);
    pthread_barrier_init(&barrier, nullptr, launch.threads);
    std::atomic<long> total{0};
    std::vector<std::thread> threads;
    for (int t = 0; t < launch.threads; t++)
        threads.emplace_back([&, t] {
            threadIdx.x = t;
            for (blockIdx.x = 0; blockIdx.x < gridDim.x; blockIdx.x++) {
                if (t == 0)
                    memset(shared_memory, 0xff, launch.shared_bytes);
                __syncthreads();
                kernel(*(Parameters *)launch.arguments[I]...);
                __syncthreads();
            }
            total += moved;
        });
    for (auto &thread : threads)
        thread.join();
    pthread_barrier_destroy(&barrier);
    free(shared_memory);
    watched_count = 0;
    return total;
}

template <class... Parameters> long run(void (*kernel)(Parameters...), const Launch &launch) {
    return run(kernel, launch, std::index_sequence_for<Parameters...>{});
}
