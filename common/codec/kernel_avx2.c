/* The GFNI kernel on 32-byte vectors. */
#include "common/codec/kernel.h"

#ifdef __x86_64__
#include <immintrin.h>
#include <string.h>

#define TARGET __attribute__((target("avx2,gfni")))

typedef __m256i vector;

enum {
    PASS_ROWS = 4,
    SUM_REGISTERS = 8
};

TARGET static inline vector vector_multiply(vector value, uint64_t bit_matrix)
{
    return _mm256_gf2p8affine_epi64_epi8(value, _mm256_set1_epi64x((long long)bit_matrix), 0);
}

TARGET static inline vector vector_load_part(const uint8_t *source, size_t bytes)
{
    vector value = {0};
    memcpy(&value, source, bytes);
    return value;
}

TARGET static inline void vector_store_part(uint8_t *target, vector value, size_t bytes)
{
    memcpy(target, &value, bytes);
}

#include "common/codec/kernel_gfni.h"

static bool supported(void)
{
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("gfni");
}

const struct kernel kernel_avx2_gfni = {"avx2-gfni", sizeof(uint64_t), supported, prepare,
                                        multiply};
#endif
