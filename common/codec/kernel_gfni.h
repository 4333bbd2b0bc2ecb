/* The body of both GFNI kernels. Multiplying by a constant is linear over the bits of a byte, so
 * one affine instruction does it for a whole vector, in any field of 256 elements.
 *
 * The file that includes this defines TARGET, `vector`, PASS_ROWS and SUM_REGISTERS (as many as its
 * registers allow), vector_multiply(), vector_load_part() and vector_store_part(). */
#pragma once

#include <string.h>

#include "common/base/util.h"
#include "common/codec/kernel.h"
#include "common/codec/matrix.h"

#define UNROLLED _Pragma("GCC unroll 8")
#define SPECIALISED TARGET static inline __attribute__((always_inline))

enum {
    /* Fragments often lie a multiple of 4 KiB apart, and so compete for the same few cache lines.
     * Taking several vectors from one before turning to the next keeps them out of each other's
     * way. */
    MAX_STEP_VECTORS = 4,

    /* So few rows wait for the cache and not for the multiplier. They run fastest on two inputs at
     * a time, and more rows on one input that is fetched ahead. */
    LIGHT_ROWS = 2,
    PREFETCH_BYTES = 256,
    CACHE_LINE_BYTES = 64,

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

/* Constant in each copy of the inner loops, which lets the compiler keep the sums in registers. */
struct tile {
    unsigned rows;
    bool first_is_plain; /* the first row needs no multiplication */
    unsigned vectors;
    size_t vector_bytes; /* less than a vector only at the very end */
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

/* Adds `count` columns, 1 or 2. */
SPECIALISED void add_columns(vector sums[PASS_ROWS][MAX_STEP_VECTORS], struct pass pass,
                             struct tile tile, size_t offset, unsigned first, unsigned count)
{
    UNROLLED
    for (unsigned i = 0; i < tile.vectors; i++) {
        vector inputs[2];
        UNROLLED
        for (unsigned n = 0; n < count; n++) {
            const uint8_t *source = pass.inputs[first + n] + offset + i * sizeof(vector);
            if (tile.rows > LIGHT_ROWS && i * sizeof(vector) % CACHE_LINE_BYTES == 0)
                __builtin_prefetch(source + PREFETCH_BYTES);
            inputs[n] = load(source, tile.vector_bytes);
        }
        UNROLLED
        for (unsigned row = 0; row < tile.rows; row++) {
            UNROLLED
            for (unsigned n = 0; n < count; n++) {
                uint64_t factor = pass.tables[(first + n) * pass.table_stride + row];
                bool plain = row == 0 && tile.first_is_plain;
                sums[row][i] ^= plain ? inputs[n] : vector_multiply(inputs[n], factor);
            }
        }
    }
}

SPECIALISED void step(struct pass pass, struct tile tile, size_t offset)
{
    vector sums[PASS_ROWS][MAX_STEP_VECTORS] = {0};

    unsigned column = 0;
    for (; tile.rows <= LIGHT_ROWS && column + 2 <= pass.columns; column += 2)
        add_columns(sums, pass, tile, offset, column, 2);
    for (; column < pass.columns; column++)
        add_columns(sums, pass, tile, offset, column, 1);

    UNROLLED
    for (unsigned row = 0; row < tile.rows; row++) {
        uint8_t *output = pass.outputs[row] + offset;
        UNROLLED
        for (unsigned i = 0; i < tile.vectors; i++)
            store(output + i * sizeof(vector), sums[row][i], tile.vector_bytes);
    }
}

SPECIALISED void run_pass(struct pass pass, unsigned rows, bool first_is_plain, size_t offset,
                          size_t end)
{
    unsigned vectors = rows * MAX_STEP_VECTORS <= SUM_REGISTERS ? MAX_STEP_VECTORS : 2;

    for (; end - offset >= vectors * sizeof(vector); offset += vectors * sizeof(vector))
        step(pass, (struct tile){rows, first_is_plain, vectors, sizeof(vector)}, offset);
    for (; offset < end; offset += sizeof(vector))
        step(pass, (struct tile){rows, first_is_plain, 1, MIN(end - offset, sizeof(vector))},
             offset);
}

/* Unrolling makes a copy of the inner loops for each number of rows. */
TARGET static void multiply_rows(const struct product *product, unsigned first,
                                 uint8_t *const inputs[], uint8_t *const outputs[], size_t offset,
                                 size_t end)
{
    struct pass pass = {(const uint64_t *)product->tables + first, product->rows, product->columns,
                        inputs, outputs + first};
    UNROLLED
    for (unsigned rows = 1; rows <= PASS_ROWS; rows++) {
        if (rows != MIN(product->rows - first, PASS_ROWS))
            continue;
        if (first < product->plain_rows)
            run_pass(pass, rows, true, offset, end);
        else
            run_pass(pass, rows, false, offset, end);
    }
}

static void multiply(const struct product *product, uint8_t *const inputs[],
                     uint8_t *const outputs[], size_t length)
{
    if (product->rows <= PASS_ROWS) {
        multiply_rows(product, 0, inputs, outputs, 0, length);
        return;
    }
    for (size_t offset = 0; offset < length; offset += SLICE_BYTES) {
        for (unsigned first = 0; first < product->rows; first += PASS_ROWS)
            multiply_rows(product, first, inputs, outputs, offset,
                          MIN(offset + SLICE_BYTES, length));
    }
}
