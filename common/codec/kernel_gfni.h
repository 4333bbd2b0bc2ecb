/* The body of both GFNI kernels. Multiplying by a constant is linear over the bits of a byte, so
 * one affine instruction does it for a whole vector, in any field of 256 elements.
 *
 * The file that includes this defines TARGET, `vector`, PASS_ROWS (as many as its registers hold),
 * vector_multiply(), vector_load_part() and vector_store_part(). */
#pragma once

#include <string.h>

#include "common/base/util.h"
#include "common/codec/kernel.h"
#include "common/codec/matrix.h"

#define UNROLLED _Pragma("GCC unroll 8")
#define SPECIALISED TARGET static inline __attribute__((always_inline))

enum {
    STEP_VECTORS = 2,

    /* With more rows than one pass takes, the later passes find a slice of the inputs in cache. */
    SLICE_BYTES = 8192
};

/* Byte 7 - i of the result has the input bits that add up to bit i of the product. */
static uint64_t bit_matrix(uint8_t coefficient)
{
    uint64_t bits = 0;
    for (unsigned input = 0; input < FIELD_BITS; input++) {
        uint64_t image = field_multiply(coefficient, 1U << input);
        for (unsigned output = 0; output < FIELD_BITS; output++)
            bits |= (image >> output & 1) << (8 * (7 - output) + input);
    }
    return bits;
}

/* The tables go column after column, in the order that a pass reads them. */
static void prepare(const struct product *product, const uint8_t *matrix)
{
    uint64_t *tables = product->tables;
    for (unsigned column = 0; column < product->columns; column++) {
        for (unsigned row = 0; row < product->rows; row++)
            *tables++ = bit_matrix(matrix[row * product->columns + column]);
    }
}

/* Up to PASS_ROWS rows of a product. */
struct pass {
    const uint64_t *tables;
    size_t table_stride;
    unsigned columns;
    uint8_t *const *inputs;
    uint8_t *const *outputs;
};

SPECIALISED vector load(const uint8_t *source, size_t bytes)
{
    vector value;
    if (bytes < sizeof value)
        return vector_load_part(source, bytes);
    memcpy(&value, source, sizeof value);
    return value;
}

SPECIALISED void store(uint8_t *target, vector value, size_t bytes)
{
    if (bytes < sizeof value)
        vector_store_part(target, value, bytes);
    else
        memcpy(target, &value, sizeof value);
}

/* Does `count` vectors of `bytes` each. With `rows` and `count` constant, the sums are registers.
 */
SPECIALISED void step(struct pass pass, unsigned rows, size_t offset, unsigned count, size_t bytes)
{
    vector sums[PASS_ROWS][STEP_VECTORS] = {0};

    for (unsigned column = 0; column < pass.columns; column++, pass.tables += pass.table_stride) {
        UNROLLED
        for (unsigned i = 0; i < count; i++) {
            vector input = load(pass.inputs[column] + offset + i * bytes, bytes);
            UNROLLED
            for (unsigned row = 0; row < rows; row++)
                sums[row][i] ^= vector_multiply(input, pass.tables[row]);
        }
    }
    UNROLLED
    for (unsigned row = 0; row < rows; row++) {
        uint8_t *output = pass.outputs[row] + offset;
        UNROLLED
        for (unsigned i = 0; i < count; i++)
            store(output + i * bytes, sums[row][i], bytes);
    }
}

SPECIALISED void run_rows(struct pass pass, unsigned rows, size_t offset, size_t end)
{
    for (; end - offset >= STEP_VECTORS * sizeof(vector); offset += STEP_VECTORS * sizeof(vector))
        step(pass, rows, offset, STEP_VECTORS, sizeof(vector));
    for (; offset < end; offset += sizeof(vector))
        step(pass, rows, offset, 1, MIN(end - offset, sizeof(vector)));
}

TARGET static void multiply(const struct product *product, uint8_t *const inputs[],
                            uint8_t *const outputs[], size_t length)
{
    size_t slice_bytes = product->rows > PASS_ROWS ? SLICE_BYTES : length;

    for (size_t offset = 0; offset < length; offset += slice_bytes) {
        size_t end = MIN(offset + slice_bytes, length);
        for (unsigned first = 0; first < product->rows; first += PASS_ROWS) {
            struct pass pass = {(const uint64_t *)product->tables + first, product->rows,
                                product->columns, inputs, outputs + first};
            unsigned left = product->rows - first;

            /* Unrolling makes a copy of the inner loops for each number of rows. */
            UNROLLED
            for (unsigned rows = 1; rows <= PASS_ROWS; rows++) {
                if (rows == MIN(left, PASS_ROWS))
                    run_rows(pass, rows, offset, end);
            }
        }
    }
}
