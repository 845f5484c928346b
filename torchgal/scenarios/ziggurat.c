/* Normal numbers by the ziggurat method (Marsaglia and Tsang 2000) from Doty-Humphrey's SFC64. See ziggurat.py. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "../vectors.h"

#define LAYERS 256
#define WORDS 1024 /* of 32 bits, drawn at once */

/* A word holds a layer in its low 8 bits, then a sign, then a place within the layer in 23 bits. */
typedef struct {
    float unit[LAYERS];      /* the layer's width over 2^23 */
    float density[LAYERS];   /* at its outer edge */
    uint32_t inside[LAYERS]; /* places below this lie under the density at any height */
    float edge;              /* where the tail begins */
} Ziggurat;

/* A generator, and its next words. Each has a candidate, which stands unless it is `doubtful`, as one in seventy is. */
typedef struct {
    uint64_t a, b, c, counter;
    uint32_t words[WORDS];
    float candidates[WORDS];
    uint8_t doubtful[WORDS];
    int used;
} Bits;

static inline uint64_t next_bits(uint64_t *a, uint64_t *b, uint64_t *c, uint64_t *counter) {
    const uint64_t sum = *a + *b + (*counter)++;
    *a = *b ^ *b >> 11, *b = 9 * *c, *c = (*c << 24 | *c >> 40) + sum;
    return sum;
}

#if defined(__AVX512BW__) && defined(__AVX512VL__)
#include <immintrin.h>

/* Reads a table of 256 words at 16 layers. Permutations and blends do that several times as fast as loads. */
static inline __attribute__((always_inline)) __m512i look_up(const void *table, __m512i layers) {
    __m512i found[LAYERS / 32];
    for (int k = 0; k < LAYERS / 32; k++) {
        const uint32_t *part = (const uint32_t *)table + 32 * k;
        found[k] = _mm512_permutex2var_epi32(_mm512_loadu_si512(part), layers, _mm512_loadu_si512(part + 16));
    }
#pragma GCC unroll 3
    for (int bit = 32; bit < LAYERS; bit *= 2) {
        const __mmask16 upper = _mm512_test_epi32_mask(layers, _mm512_set1_epi32(bit));
        for (int k = 0; k < LAYERS / bit / 2; k++) found[k] = _mm512_mask_blend_epi32(upper, found[2 * k], found[2 * k + 1]);
    }
    return found[0];
}

static void propose(const Ziggurat *restrict z, Bits *restrict bits) {
    for (int i = 0; i < WORDS; i += 16) {
        const __m512i words = _mm512_loadu_si512(bits->words + i), place = _mm512_srli_epi32(words, 9);
        const __m512 x = _mm512_cvtepi32_ps(place) * (__m512)look_up(z->unit, words);
        _mm512_storeu_si512(bits->candidates + i, (__m512i)x | _mm512_slli_epi32(_mm512_srli_epi32(words, 8), 31));
        const __mmask16 doubtful = _mm512_cmpge_epi32_mask(place, look_up(z->inside, words));
        _mm_storeu_si128((__m128i *)(bits->doubtful + i), _mm_maskz_set1_epi8(doubtful, 1));
    }
}
#else
static void propose(const Ziggurat *restrict z, Bits *restrict bits) {
    for (int i = 0; i < WORDS; i++) {
        const int32_t place = bits->words[i] >> 9, layer = bits->words[i] % LAYERS;
        const float x = place * z->unit[layer];
        bits->candidates[i] = bits->words[i] & LAYERS ? -x : x;
        bits->doubtful[i] = place >= (int32_t)z->inside[layer];
    }
}
#endif

static void refill(const Ziggurat *restrict z, Bits *restrict bits) {
    uint64_t a = bits->a, b = bits->b, c = bits->c, counter = bits->counter;
#pragma GCC unroll 4
    for (int i = 0; i < WORDS; i += 2) {
        const uint64_t sum = next_bits(&a, &b, &c, &counter);
        memcpy(bits->words + i, &sum, sizeof sum);
    }
    bits->a = a, bits->b = b, bits->c = c, bits->counter = counter, bits->used = 0;
    propose(z, bits);
}

/* Returns the place of the next word. */
static int advance(const Ziggurat *z, Bits *bits) {
    if (bits->used == WORDS) refill(z, bits);
    return bits->used++;
}

static float uniform(const Ziggurat *z, Bits *bits) {
    const int at = advance(z, bits);
    return (bits->words[at] >> 8) * 0x1p-24f;
}

static float tail(const Ziggurat *z, Bits *bits) {
    float beyond, height, rate = 1.0f / z->edge;
    do {
        beyond = -rate * log1pf(-uniform(z, bits));
        height = -log1pf(-uniform(z, bits));
    } while (2 * height <= beyond * beyond);
    return z->edge + beyond;
}

/* Writes the next word's number, and returns whether it stands. That is a toss-up for a doubtful one, so it is no branch. */
static int attempt(const Ziggurat *z, Bits *bits, float *out) {
    const int at = advance(z, bits);
    const uint32_t drawn = bits->words[at], layer = drawn % LAYERS;
    const float x = *out = bits->candidates[at];
    if (!bits->doubtful[at]) return 1;
    if (layer == 0) {
        *out = drawn >> 17 & 1 ? -tail(z, bits) : tail(z, bits);
        return 1;
    }
    const float height = z->density[layer] + uniform(z, bits) * (z->density[layer - 1] - z->density[layer]);
    return height < exp(-0.5 * x * x);
}

/* O'Neill's hash of seeds, which NumPy's SeedSequence uses. Its multiplier moves on with each word. */
static uint32_t hashed(uint32_t word, uint32_t *multiplier, uint32_t step) {
    word ^= *multiplier;
    word *= *multiplier *= step;
    return word ^ word >> 16;
}

/* Starts the generator that NumPy makes of the list [seed, block]. */
static void start(Bits *bits, uint64_t seed, uint32_t block) {
    enum { POOL = 4, WARM_UP = 12 };
    uint32_t pool[POOL] = {(uint32_t)seed, seed >> 32}, taking = 0x43b0d7e5, giving = 0x8b51f9dd;
    pool[seed >> 32 ? 2 : 1] = block;
    for (int i = 0; i < POOL; i++) pool[i] = hashed(pool[i], &taking, 0x931e8875);
    for (int from = 0; from < POOL; from++)
        for (int to = 0; to < POOL; to++) {
            if (to == from) continue;
            const uint32_t mixed = 0xca01f9dd * pool[to] - 0x4973f715 * hashed(pool[from], &taking, 0x931e8875);
            pool[to] = mixed ^ mixed >> 16;
        }
    uint64_t state[3] = {0};
    for (int i = 0; i < 6; i++) state[i / 2] |= (uint64_t)hashed(pool[i % POOL], &giving, 0x58f38ded) << i % 2 * 32;
    bits->a = state[0], bits->b = state[1], bits->c = state[2], bits->counter = 1, bits->used = WORDS;
    for (int i = 0; i < WARM_UP; i++) next_bits(&bits->a, &bits->b, &bits->c, &bits->counter);
}

/* Fills one row. Any next one lies `stride` further on. */
static void fill(const Ziggurat *z, Bits *bits, float *next, const float *end, int64_t stride) {
    while (next < end) {
        const int64_t most = end - next < WORDS - bits->used ? end - next : WORDS - bits->used;
        const uint8_t *first = bits->doubtful + bits->used, *doubt = memchr(first, 1, most);
        const int64_t sure = doubt ? doubt - first : most;
        foresee(next + stride, stride ? sure * sizeof *next : 0);
        memcpy(next, bits->candidates + bits->used, sure * sizeof *next);
        bits->used += sure, next += sure;
        if (next < end) next += attempt(z, bits, next);
    }
}

/* The blocks are numbered from `first_block` on, and each fills its part of out (rows, blocks, length) row by row. */
typedef struct {
    const Ziggurat *ziggurat;
    int64_t seed, first_block, rows, blocks, length;
    float *out;
} Blocks;

int fill_blocks(const Blocks *job, int64_t first, int64_t last) {
    Bits bits;
    for (int64_t block = first; block < last; block++) {
        start(&bits, job->seed, job->first_block + block);
        for (int64_t row = 0; row < job->rows; row++) {
            float *out = job->out + (row * job->blocks + block) * job->length;
            fill(job->ziggurat, &bits, out, out + job->length, row + 1 < job->rows ? job->blocks * job->length : 0);
        }
    }
    return 1;
}
