/* result = the sum of `count` arrays of `size` scalars, in their order. A thread takes an entry. */
#include "common.cuh"

extern "C" __global__ void sum(const scalar *partials, int count, int size, scalar *result) {
    for (int e = blockIdx.x * blockDim.x + threadIdx.x; e < size; e += gridDim.x * blockDim.x) {
        scalar total = {};
        for (int part = 0; part < count; part++)
            total = total + partials[(idx)part * size + e];
        result[e] = total;
    }
}
