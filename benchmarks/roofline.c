/* The two limits of this machine's roofline. Compiled with -march=native for roofline.py. */
#include <stddef.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double vec __attribute__((vector_size(8 * LANES)));

/* Reads n doubles as eight streams, which draws more bandwidth than one. */
double stream(const double *x, ptrdiff_t n) {
    const vec *v = (const vec *)x;
    const ptrdiff_t part = n / LANES / 8;
    vec sum[8] = {0};
    for (ptrdiff_t i = 0; i < part; i++)
        for (int s = 0; s < 8; s++) sum[s] += v[s * part + i];
    for (int s = 1; s < 8; s++) sum[0] += sum[s];
    return sum[0][0];
}

/* Runs twelve independent chains of multiply-adds in registers; returns the flop count. */
double multiply_add(ptrdiff_t repeats, double a, double *sink) {
    vec x[12];
    for (int s = 0; s < 12; s++) x[s] = (vec){0} + a * s;
    for (ptrdiff_t i = 0; i < repeats; i++)
        for (int s = 0; s < 12; s++) x[s] = x[s] * a + a;
    for (int s = 0; s < 12; s++)
        for (int lane = 0; lane < LANES; lane++) *sink += x[s][lane];
    return 2.0 * 12 * LANES * repeats;
}
