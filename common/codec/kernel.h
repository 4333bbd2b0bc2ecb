/* Kernels: each multiplies fragments by a small matrix, in the way that suits one kind of CPU. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* outputs[row] = the sum over all columns of matrix[row][column] * inputs[column] */
struct product {
    unsigned rows;
    unsigned columns;
    unsigned plain_rows; /* so many at the start are all ones: an XOR, or a copy */
    void *tables;        /* the matrix as the kernel's prepare() left it */
};

struct kernel {
    const char *name;
    size_t table_bytes; /* for each coefficient */
    bool (*supported)(void);

    /* `matrix` is row after row. */
    void (*prepare)(const struct product *product, const uint8_t *matrix);

    /* No output overlaps another, or an input. */
    void (*multiply)(const struct product *product, uint8_t *const inputs[],
                     uint8_t *const outputs[], size_t length);
};

extern const struct kernel kernel_isal;
#ifdef __x86_64__
extern const struct kernel kernel_avx2_gfni;
extern const struct kernel kernel_avx512_gfni;
#endif
