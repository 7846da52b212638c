/* The scalar type of the device kernels: REAL, or with -DCOMPLEX a pair of them.
 *
 * The block X is column-major with leading dimension `ld`, a multiple of 32, and zeros below its
 * last row. So a warp's loads are aligned, and a tile of a multiple of 32 rows needs no remainder
 * loop. No kernel uses atomics: partial sums are added in a fixed order, by `sum` in sum.cu. */
#ifndef COMMON_CUH
#define COMMON_CUH

#ifndef REAL
#define REAL double
#endif

typedef long long idx;

#ifdef COMPLEX
struct alignas(2 * sizeof(REAL)) scalar {
    REAL re, im;
};
__device__ inline scalar operator+(scalar a, scalar b) {
    return {a.re + b.re, a.im + b.im};
}
__device__ inline scalar operator-(scalar a, scalar b) {
    return {a.re - b.re, a.im - b.im};
}
__device__ inline scalar operator*(scalar a, scalar b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
__device__ inline scalar operator*(REAL a, scalar b) {
    return {a * b.re, a * b.im};
}
__device__ inline scalar conjugate(scalar a) {
    return {a.re, -a.im};
}
#else
typedef REAL scalar;
__device__ inline scalar conjugate(scalar a) {
    return a;
}
#endif

#ifndef SHARED_MEMORY
#define SHARED_MEMORY(name) extern __shared__ scalar name[]
#endif

/* The threads of a block share the numbers 0 to count - 1. */
#define SHARE(e, count) for (int e = threadIdx.x; e < (count); e += blockDim.x)

/* Copies `height` rows of `columns` columns to a tile whose columns are height + 1 apart, which
 * puts a row in different banks. Neighbouring threads read neighbouring rows. */
__device__ inline void load_tile(scalar *tile, const scalar *X, idx ld, int height, int columns) {
    SHARE (e, height * columns)
        tile[e / height * (height + 1) + e % height] = X[e / height * ld + e % height];
}

#endif
