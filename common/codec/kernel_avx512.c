/* The GFNI kernel on 64-byte vectors. */
#include "common/codec/kernel.h"

#ifdef __x86_64__
#include <immintrin.h>

#define TARGET __attribute__((target("avx512f,avx512bw,gfni")))

typedef __m512i vector;

enum {
    PASS_ROWS = 8,
    SUM_REGISTERS = 16
};

TARGET static inline vector vector_multiply(vector value, uint64_t bit_matrix)
{
    return _mm512_gf2p8affine_epi64_epi8(value, _mm512_set1_epi64((long long)bit_matrix), 0);
}

TARGET static inline vector vector_load_part(const uint8_t *source, size_t bytes)
{
    return _mm512_maskz_loadu_epi8(((uint64_t)1 << bytes) - 1, source);
}

TARGET static inline void vector_store_part(uint8_t *target, vector value, size_t bytes)
{
    _mm512_mask_storeu_epi8(target, ((uint64_t)1 << bytes) - 1, value);
}

#include "common/codec/kernel_gfni.h"

static bool supported(void)
{
    return __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("gfni");
}

const struct kernel kernel_avx512_gfni = {"avx512-gfni", sizeof(uint64_t), supported, prepare,
                                          multiply};
#endif
