/* The twin of `banded_codes` in signs.py. */
#include "calls.h"

static uint64_t split_mix(uint64_t state, uint64_t number) {
    uint64_t bits = state + number * 0x9E3779B97F4A7C15;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB;
    return bits ^ bits >> 31;
}

INLINE void draw(const int BYTES, void *codes, idx rows, idx bands, uint64_t first, uint64_t state,
                 idx size) {
    uint64_t low[4], span[4];
    for (int b = 0; b < 4; b++) {
        low[b] = 2 * (b * size / bands);
        span[b] = MIN(2 * ((b + 1) * size / bands) - low[b], 1 << 16);
    }
    for (idx i = 0; i < rows; i++) {
        const uint64_t bits = split_mix(state, first + i);
        for (int b = 0; b < 4 && b < bands; b++) {
            const uint64_t code = low[b] + ((uint16_t)(bits >> 16 * b) * span[b] >> 16);
            if (BYTES == 2)
                ((uint16_t *)codes)[i * bands + b] = (uint16_t)code;
            else
                ((uint64_t *)codes)[i * bands + b] = code;
        }
    }
}

FUNCTION(banded_codes) {
    PyObject *array;
    Py_buffer codes;
    unsigned long long first, state;
    idx size;
    PARSE("OKKn", &array, &first, &state, &size);
    if (PyObject_GetBuffer(array, &codes, PyBUF_CONTIG))
        return NULL;
    const idx bands = codes.ndim == 2 ? codes.shape[1] : 0, rows = bands ? codes.shape[0] : 0;
    const idx bytes = codes.itemsize;
    void *at = codes.buf;
    PyBuffer_Release(&codes);
    REQUIRE(bands >= 1 && bands <= 4 && (bytes == 2 || bytes == 8));
    if (bytes == 2)
        draw(2, at, rows, bands, first, state, size);
    else
        draw(8, at, rows, bands, first, state, size);
    Py_RETURN_NONE;
}
