/* Compiles the kernels, for doubles, once for each instruction set. Included by module.c.
 *
 * The block is column-major and starts on a 64-byte boundary. Its leading dimension is a multiple
 * of 24, with zeros below the last row. So there are no remainder loops, and `rows` is also the
 * leading dimension.
 *
 * The file includes itself once per instruction set, with a different vector length.
 */
#ifndef ISA
#include <Python.h>
#include <float.h>

#define PASTE(a, b) a##_##b
#define EXPAND(a, b) PASTE(a, b)
#define NAME(f) EXPAND(f, ISA)
#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline)) /* keeps the caller's variables out of registers */
#define FOR(i, n) UNROLL for (int i = 0; i < (n); i++)
/* Moves a pointer on, unseen: the compiler would work out every address at once, and spill them. */
#define STEP(pointer, n) __asm__("" : "=r"(pointer) : "0"(pointer + n))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define CEIL(a, b) (((a) + (b) - 1) / (b))
#if defined(__clang__)
#define UNROLL _Pragma("clang loop unroll(full)")
#define SHUFFLE(a, b, order) __builtin_shufflevector(a, b, order)
#else
#define UNROLL _Pragma("GCC unroll 8")
#define SHUFFLE(a, b, order) __builtin_shuffle(a, b, (NAME(lanes)){order})
#endif

/* Calls CALL(c) with the compile-time constant c == n, so that the accumulators are registers. */
#define CASE(c, most, CALL) case c: if (c <= most) CALL((c <= most ? c : 1)); break;
#define WITH_CONSTANT(n, most, CALL) switch (n) { \
    CASE(1, most, CALL) CASE(2, most, CALL) CASE(3, most, CALL) CASE(4, most, CALL) \
    CASE(5, most, CALL) CASE(6, most, CALL) CASE(7, most, CALL) CASE(8, most, CALL) }

typedef Py_ssize_t idx;

/* A view of a NumPy array, with strides in doubles. None is empty, and a vector is a column. */
typedef struct {
    double *at;
    idx rows, columns, down, across;
} Matrix;
#define AT(A, i, j) (A).at[(i) * (A).down + (j) * (A).across]

enum { STRIP = 24, LINE = 8, ABREAST = 4, TILE_DOUBLES = 16000, MAX_TILE = 12 * STRIP };

/* The size of the next of the fewest equal groups, of at most `most`, that cover `left`. */
INLINE idx group(idx left, idx most) { return CEIL(left, CEIL(left, most)); }

static void *zeros(size_t bytes) {
    void *memory;
    return posix_memalign(&memory, 64, bytes + 64) ? NULL : memset(memory, 0, bytes);
}

/* LANES doubles to a vector; 3 x WIDE accumulators in the update, DEEP x DOTS in inner products;
 * four shuffles of two vectors, each a single instruction. */
#define ISA portable
#define TARGET
#define LANES 2
#define WIDE 4
#define DEEP 4
#define DOTS 3
#define EVEN 0, 2
#define ODD 1, 3
#define EVEN_PAIRS 0, 1
#define ODD_PAIRS 2, 3
#include "kernels.c"

#if defined(__x86_64__)
#define ISA avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define WIDE 4
#define DEEP 4
#define DOTS 3
#define EVEN 0, 4, 2, 6
#define ODD 1, 5, 3, 7
#define EVEN_PAIRS 0, 1, 4, 5
#define ODD_PAIRS 2, 3, 6, 7
#include "kernels.c"

#define ISA avx512
#define TARGET __attribute__((target("avx512f,avx2,fma")))
#define LANES 8
#define WIDE 8
#define DEEP 5
#define DOTS 5
#define EVEN 0, 8, 2, 10, 4, 12, 6, 14
#define ODD 1, 9, 3, 11, 5, 13, 7, 15
#define EVEN_PAIRS 0, 1, 4, 5, 8, 9, 12, 13
#define ODD_PAIRS 2, 3, 6, 7, 10, 11, 14, 15
#include "kernels.c"
#endif

#else
#define vec NAME(vec)
typedef double vec __attribute__((vector_size(8 * LANES), may_alias));
typedef int64_t NAME(lanes) __attribute__((vector_size(8 * LANES)));

#include "sweep.c"
#include "sketch.c"
#include "householder.c"

#undef vec
#undef ISA
#undef TARGET
#undef LANES
#undef WIDE
#undef DEEP
#undef DOTS
#undef EVEN
#undef ODD
#undef EVEN_PAIRS
#undef ODD_PAIRS
#endif
