/* V <- (V - QC) inv(R), then G = P^H W, in one pass; and X <- XP in place.
 *
 * A thread block takes tiles of `height` rows into shared memory, with all the columns involved.
 * Columns are counted from the first of those. */
#include "common.cuh"

enum { DEEP = 4, WIDE = 2 }; /* the entries of G that a thread sums in registers */

/* m holds C above R, row-major, with the reciprocals of R's pivots in their place. */
__device__ inline void update(scalar *tile, int height, int q0, int k, int v0, int u, int solve,
                              const scalar *m) {
    const int stride = height + 1;
    SHARE (e, k ? height * u : 0) {
        const int row = e % height, b = e / height;
        scalar v = tile[(v0 + b) * stride + row];
        for (int j = 0; j < k; j++)
            v = v - tile[(q0 + j) * stride + row] * m[j * u + b];
        tile[(v0 + b) * stride + row] = v;
    }
    __syncthreads();
    SHARE (row, solve ? height : 0)
        for (int b = 0; b < u; b++) {
            scalar v = tile[(v0 + b) * stride + row];
            for (int j = 0; j < b; j++)
                v = v - tile[(v0 + j) * stride + row] * m[(k + j) * u + b];
            tile[(v0 + b) * stride + row] = v * m[(k + b) * u + b];
        }
    __syncthreads();
}

/* Adds a tile's share to `splits` copies of G. Each copy takes every splits-th row, so that a small
 * G still occupies all threads. */
__device__ inline void multiply(const scalar *tile, int height, int p0, int l, int w0, int w,
                                int splits, scalar *sums) {
    const int stride = height + 1, down = (l + DEEP - 1) / DEEP, across = (w + WIDE - 1) / WIDE;
    SHARE (e, splits * down * across) {
        const int split = e % splits, a0 = e / splits % down, b0 = e / splits / down;
        scalar acc[DEEP][WIDE] = {};
        for (int row = split; row < height; row += splits) {
            scalar right[WIDE];
            for (int b = 0; b < WIDE; b++)
                right[b] = tile[(w0 + min(b0 + b * across, w - 1)) * stride + row];
            for (int a = 0; a < DEEP; a++) {
                const scalar left =
                    conjugate(tile[(p0 + min(a0 + a * down, l - 1)) * stride + row]);
                for (int b = 0; b < WIDE; b++)
                    acc[a][b] = acc[a][b] + left * right[b];
            }
        }
        for (int a = 0; a < DEEP; a++)
            for (int b = 0; b < WIDE; b++)
                if (a0 + a * down < l && b0 + b * across < w) {
                    scalar *sum = sums + (split * w + b0 + b * across) * l + a0 + a * down;
                    *sum = *sum + acc[a][b];
                }
    }
}

/* Q has k columns from q0, V has u from v0, P has l from p0, and W has w that end with V's. Each
 * thread block writes its part of G, column-major, to `partials`. */
extern "C" __global__ void sweep(scalar *X, idx ld, int height, int columns, int q0, int k, int v0,
                                 int u, int solve, int p0, int l, int w, int splits,
                                 const scalar *m, scalar *partials) {
    SHARED_MEMORY(tile);
    scalar *sums = tile + (height + 1) * columns;
    SHARE (e, splits * l * w)
        sums[e] = scalar{};
    for (idx row = (idx)blockIdx.x * height; row < ld; row += (idx)gridDim.x * height) {
        const int rows = (int)min((idx)height, ld - row);
        load_tile(tile, X + row, ld, rows, columns);
        __syncthreads();
        if (k || solve) {
            update(tile, rows, q0, k, v0, u, solve, m);
            SHARE (e, rows * u)
                X[(v0 + e / rows) * ld + row + e % rows] =
                    tile[(v0 + e / rows) * (rows + 1) + e % rows];
        }
        multiply(tile, rows, p0, l, v0 + u - w, w, splits, sums);
        __syncthreads();
    }
    SHARE (e, l * w) {
        scalar sum = sums[e];
        for (int split = 1; split < splits; split++)
            sum = sum + sums[split * l * w + e];
        partials[(idx)blockIdx.x * l * w + e] = sum;
    }
}

/* X[:, :w] <- X[:, :k] P, for a row-major P. */
extern "C" __global__ void transform(scalar *X, idx ld, int height, int k, int w, const scalar *P) {
    SHARED_MEMORY(tile);
    for (idx row = (idx)blockIdx.x * height; row < ld; row += (idx)gridDim.x * height) {
        const int rows = (int)min((idx)height, ld - row);
        load_tile(tile, X + row, ld, rows, k);
        __syncthreads();
        SHARE (e, rows * w) {
            scalar sum = {};
            for (int j = 0; j < k; j++)
                sum = sum + tile[j * (rows + 1) + e % rows] * P[j * w + e / rows];
            X[e / rows * ld + row + e % rows] = sum;
        }
        __syncthreads();
    }
}
