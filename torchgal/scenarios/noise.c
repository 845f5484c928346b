/* Scrambled Sobol points. `_scrambled` in noise.py is their definition, down to the bits of torch's generator. */

#include <stdint.h>

typedef int64_t count;

#define BITS 30
#define WORDS 624
#define LAG 397

/* The Mersenne Twister (Matsumoto and Nishimura 1998), of whose outputs only the lowest bit is used. */
typedef struct {
    uint32_t words[WORDS], bits[WORDS];
    int next;
} Twister;

static void seed_twister(Twister *twister, uint32_t seed) {
    uint32_t *words = twister->words;
    words[0] = seed;
    for (int i = 1; i < WORDS; i++) words[i] = 1812433253u * (words[i - 1] ^ words[i - 1] >> 30) + i;
    twister->next = WORDS;
}

static inline uint32_t twisted(uint32_t own, uint32_t next, uint32_t far) {
    return far ^ ((own & 0x80000000u) | (next & 0x7fffffffu)) >> 1 ^ (-(next & 1) & 0x9908b0dfu);
}

static void refill(Twister *twister) {
    uint32_t *words = twister->words;
    for (int i = 0; i < WORDS - LAG; i++) words[i] = twisted(words[i], words[i + 1], words[i + LAG]);
    for (int i = WORDS - LAG; i < WORDS - 1; i++) words[i] = twisted(words[i], words[i + 1], words[i + LAG - WORDS]);
    words[WORDS - 1] = twisted(words[WORDS - 1], words[0], words[LAG - 1]);
    for (int i = 0; i < WORDS; i++) {
        uint32_t y = words[i] ^ words[i] >> 11;
        y ^= y << 7 & 0x9d2c5680u;
        y ^= y << 15 & 0xefc60000u;
        twister->bits[i] = (y ^ y >> 18) & 1;
    }
    twister->next = 0;
}

static void draw_bits(Twister *twister, uint32_t *restrict out, int wanted) {
    while (wanted) {
        if (twister->next == WORDS) refill(twister);
        const int some = wanted < WORDS - twister->next ? wanted : WORDS - twister->next;
        for (int i = 0; i < some; i++) out[i] = twister->bits[twister->next + i];
        twister->next += some, out += some, wanted -= some;
    }
}

/* Scrambles the first `used` of one dimension's direction numbers by a random triangular matrix modulo two. */
static void scramble(Twister *twister, const int64_t *numbers, int used, uint32_t *directions) {
    uint32_t matrix[BITS * BITS], columns[BITS] = {0};
    draw_bits(twister, matrix, BITS * BITS);
    for (int row = 0; row < BITS; row++)
        for (int column = 0; column < BITS; column++) columns[column] |= matrix[row * BITS + column] << (BITS - 1 - row);
    for (int column = 0; column < BITS; column++) {
        const uint32_t diagonal = 1u << (BITS - 1 - column);
        columns[column] = (columns[column] & (diagonal - 1)) | diagonal;
    }
    for (int k = 0; k < used; k++) {
        directions[k] = 0;
        for (int column = 0; column <= k; column++) /* the lower bits of the k-th number are zero */
            directions[k] ^= columns[column] & -(uint32_t)(numbers[k] >> (BITS - 1 - column) & 1);
    }
}

/* Writes points `start` to `stop`, below 2^used, as whole numbers (dimension, stop − start), given the direction
 * `numbers` (dimension, BITS). */
void scrambled(count seed, const int64_t *numbers, count dimension, count used, count start, count stop, double *out) {
    const count n = stop - start;
    uint32_t bits[BITS], directions[BITS];
    Twister twister;
    seed_twister(&twister, (uint32_t)seed);
    for (count d = 0; d < dimension; d++) { /* all the shifts are drawn first, and wait in the first column */
        uint32_t shift = 0;
        draw_bits(&twister, bits, BITS);
        for (int k = 0; k < BITS; k++) shift |= bits[k] << k;
        out[d * n] = shift;
    }
    for (count d = 0; d < dimension; d++, out += n) {
        uint32_t point = (uint32_t)out[0];
        scramble(&twister, numbers + d * BITS, used, directions);
        for (int k = 0; k < used; k++) point ^= (start ^ start >> 1) >> k & 1 ? directions[k] : 0;
        out[0] = point;
        for (count i = 1; i < n; i++) out[i] = (int32_t)(point ^= directions[__builtin_ctzll(start + i)]);
    }
}
