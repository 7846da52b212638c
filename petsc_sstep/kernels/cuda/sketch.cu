/* Theta^T V for a sketch of signs, in one coalesced pass over V.
 *
 * Theta is never stored: a row's entries are hashed from the state and the row's global number,
 * exactly as in signs.py. A thread block takes tiles of `height` rows into shared memory. One
 * thread then owns one column of V and one band of Theta's columns, and adds the rows in their
 * order, so no two threads meet and the result is the same in every run. The idea of a CountSketch
 * that reads whole rows is from Higgins, Boman and Yamazaki, arXiv 2508.14209. */
#include "common.cuh"

typedef unsigned long long word;

__device__ inline word split_mix(word state, word number) {
    word bits = state + number * 0x9E3779B97F4A7C15ULL;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9ULL;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBULL;
    return bits ^ bits >> 31;
}

/* 2j stands for + in column j, and 2j + 1 for -. Without bands, there is one among all d columns.
 */
__device__ inline int code_of(word bits, int band, int bands, int d) {
    if (!bands)
        return (int)(bits % (word)(2 * d));
    const idx low = 2 * ((idx)band * d / bands), high = 2 * ((idx)(band + 1) * d / bands);
    return (int)(low +
                 (idx)((bits >> 16 * band & 0xFFFF) * (word)min(high - low, (idx)65536) >> 16));
}

/* Each thread block writes its part, d x w and row-major, to `partials`. It sums in shared memory
 * if `in_shared`, and otherwise right there. */
extern "C" __global__ void sketch(const scalar *V, idx ld, int height, int w, word first,
                                  word state, int bands, int d, REAL magnitude, int in_shared,
                                  scalar *partials) {
    SHARED_MEMORY(tile);
    const int entries = bands ? bands : 1;
    scalar *own = partials + (idx)blockIdx.x * d * w;
    scalar *buckets = in_shared ? tile + (height + 1) * w : own;
    int *codes = (int *)(tile + (height + 1) * w + (in_shared ? d * w : 0));
    SHARE (e, d * w)
        buckets[e] = scalar{};
    for (idx row = (idx)blockIdx.x * height; row < ld; row += (idx)gridDim.x * height) {
        const int rows = (int)min((idx)height, ld - row);
        load_tile(tile, V + row, ld, rows, w);
        SHARE (e, rows * entries)
            codes[e] = code_of(split_mix(state, first + row + e / entries), e % entries, bands, d);
        __syncthreads();
        SHARE (e, entries * w) {
            const int band = e / w, column = e % w;
            for (int i = 0; i < rows; i++) {
                const int code = codes[i * entries + band];
                const scalar v = tile[column * (rows + 1) + i];
                scalar *bucket = buckets + (code >> 1) * w + column;
                *bucket = code & 1 ? *bucket - v : *bucket + v;
            }
        }
        __syncthreads();
    }
    SHARE (e, d * w)
        own[e] = magnitude * buckets[e];
}
