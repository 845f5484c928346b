/* Normal numbers by the ziggurat method (Marsaglia and Tsang 2000) from Doty-Humphrey's SFC64. See ziggurat.py. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define LAYERS 256
#define WORDS 512 /* of 32 bits, drawn at once */

/* A word holds a layer in its low 8 bits, then a sign, then a place within the layer in 23 bits. */
typedef struct {
    float unit[LAYERS];      /* the layer's width over 2^23 */
    float density[LAYERS];   /* at its outer edge */
    uint32_t inside[LAYERS]; /* places below this lie under the density at any height */
    float edge;              /* where the tail begins */
} Ziggurat;

typedef struct {
    uint64_t a, b, c, counter;
    uint32_t words[WORDS];
    int used;
} Bits;

static void refill(Bits *bits) {
    uint64_t a = bits->a, b = bits->b, c = bits->c, counter = bits->counter;
    for (int i = 0; i < WORDS; i += 2) {
        uint64_t sum = a + b + counter++;
        a = b ^ b >> 11, b = 9 * c, c = (c << 24 | c >> 40) + sum;
        bits->words[i] = (uint32_t)sum, bits->words[i + 1] = sum >> 32;
    }
    bits->a = a, bits->b = b, bits->c = c, bits->counter = counter, bits->used = 0;
}

static uint32_t word(Bits *bits) {
    if (bits->used == WORDS) refill(bits);
    return bits->words[bits->used++];
}

static float uniform(Bits *bits) { return (word(bits) >> 8) * 0x1p-24f; }

/* The sign is set without a branch, which would be guessed wrongly half the time. */
static float candidate(const Ziggurat *z, uint32_t drawn) {
    float x = (int32_t)(drawn >> 9) * z->unit[drawn % LAYERS];
    uint32_t raw;
    memcpy(&raw, &x, sizeof x);
    raw |= drawn >> 8 << 31;
    memcpy(&x, &raw, sizeof x);
    return x;
}

static int is_inside(const Ziggurat *z, uint32_t drawn) { return drawn >> 9 < z->inside[drawn % LAYERS]; }

static float tail(const Ziggurat *z, Bits *bits) {
    float beyond, height, rate = 1.0f / z->edge;
    do {
        beyond = -rate * log1pf(-uniform(bits));
        height = -log1pf(-uniform(bits));
    } while (2 * height <= beyond * beyond);
    return z->edge + beyond;
}

static float normal(const Ziggurat *z, Bits *bits) {
    for (;;) {
        uint32_t drawn = word(bits), layer = drawn % LAYERS;
        float x = candidate(z, drawn);
        if (is_inside(z, drawn)) return x;
        if (layer == 0) return drawn >> 17 & 1 ? -tail(z, bits) : tail(z, bits);
        float height = z->density[layer] + uniform(bits) * (z->density[layer - 1] - z->density[layer]);
        if (height < exp(-0.5 * x * x)) return x;
    }
}

/* Fill `rows` runs of `length` numbers, which start `stride` apart, from the generator's four words of `state`. */
static void fill(const Ziggurat *z, const uint64_t *state, int64_t rows, int64_t length, int64_t stride, float *out) {
    Bits bits = {state[0], state[1], state[2], state[3], {0}, WORDS};
    for (int64_t row = 0; row < rows; row++) {
        float *next = out + row * stride, *end = next + length;
        while (next < end) {
            const uint32_t *words = bits.words + bits.used;
            int64_t most = end - next < WORDS - bits.used ? end - next : WORDS - bits.used, i = 0;
            for (; i < most && is_inside(z, words[i]); i++) next[i] = candidate(z, words[i]);
            bits.used += i, next += i;
            if (next < end) *next++ = normal(z, &bits);
        }
    }
}

/* Each generator has four words of `states`, and fills a block of `length` columns in out (rows, stride). */
typedef struct {
    const Ziggurat *ziggurat;
    const uint64_t *states;
    int64_t rows, length, stride;
    float *out;
} Blocks;

int fill_blocks(const Blocks *job, int64_t first, int64_t last) {
    for (int64_t block = first; block < last; block++)
        fill(job->ziggurat, job->states + 4 * block, job->rows, job->length, job->stride, job->out + block * job->length);
    return 1;
}
