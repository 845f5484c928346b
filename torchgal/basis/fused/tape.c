/* Runs a tape of elementwise operations on a few scenarios at a time, so that its temporaries never leave the cache. */

#include <float.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "../../vectors.h"

typedef int64_t count;

/* In the order of `Operation` in tape.py. */
enum { LOAD, DECIDE, COPY, ABS, SQRT, EXP, LOG, ERF, ADD, SUBTRACT, MULTIPLY, DIVIDE, LEAST, MOST, BELOW, AT_MOST, EQUAL, WHERE };
enum { CONSTANT = -1, OPERANDS = 3, CACHE_LINE = 64 };

/* An operand is CONSTANT, or the number of an earlier step until `assign` puts that step's register in its place. LOAD has
 * for operands an address, and its strides by strategy and by scenario. DECIDE has a date for its target. */
typedef struct {
    count operation, is_double, target, operands[OPERANDS];
    double constants[OPERANDS];
} Step;

/* Decisions go to `out`, by these strides. With `weights`, their weighted sum is added to it in double precision. */
typedef struct {
    const Step *steps;
    count length, registers, strategies;
    const double *weights;
    void *out;
    count out_is_double, date_stride, strategy_stride;
    int64_t *not_finite;
} Tape;

/* A register has a row for each strategy, or one that they share. */
typedef struct {
    void *numbers;
    count rows, is_double;
} Register;

#define EACH _Pragma("GCC unroll 4") for (count i = 0; i < width; i++)

/* The quick exponential and logarithm hold in the usual range. The library's stand in outside it. */
#define WITH_FALLBACK(whole, quick, usual, exact) \
    whole unusual = 0;                            \
    EACH {                                        \
        out[i] = quick(a[i]);                     \
        unusual += (usual) ? 0 : 1;               \
    }                                             \
    if (unusual) EACH if (!(usual)) out[i] = exact(a[i]);

#define DEFINE_STEPS(real, whole, other, suffix, LIMIT, EXP_RANGE)                                                                     \
    static inline void row_in_##real(count operation, count width, real *restrict out, const real *restrict a,                         \
                                     const real *restrict b, const real *restrict c) {                                                 \
        switch (operation) {                                                                                                           \
        case COPY: memcpy(out, a, width * sizeof(real)); break;                                                                        \
        case ABS: EACH out[i] = fabs##suffix(a[i]); break;                                                                             \
        case SQRT: EACH out[i] = sqrt##suffix(a[i]); break;                                                                            \
        case EXP: { WITH_FALLBACK(whole, exp_of_##real, fabs##suffix(a[i]) < EXP_RANGE, exp##suffix) } break;                          \
        case LOG: { WITH_FALLBACK(whole, log_of_##real, (a[i] >= LIMIT##_MIN) & (a[i] <= LIMIT##_MAX), log##suffix) } break;           \
        case ERF: EACH out[i] = erf_of_##real(a[i]); break;                                                                            \
        case ADD: EACH out[i] = a[i] + b[i]; break;                                                                                    \
        case SUBTRACT: EACH out[i] = a[i] - b[i]; break;                                                                               \
        case MULTIPLY: EACH out[i] = a[i] * b[i]; break;                                                                               \
        case DIVIDE: EACH out[i] = a[i] / b[i]; break;                                                                                 \
        case LEAST: EACH out[i] = (a[i] < b[i]) | (a[i] != a[i]) ? a[i] : b[i]; break; /* NaN wins, as in torch */                     \
        case MOST: EACH out[i] = (a[i] > b[i]) | (a[i] != a[i]) ? a[i] : b[i]; break;                                                  \
        case BELOW: EACH out[i] = a[i] < b[i] ? 1 : 0; break;                                                                          \
        case AT_MOST: EACH out[i] = a[i] <= b[i] ? 1 : 0; break;                                                                       \
        case EQUAL: EACH out[i] = a[i] == b[i] ? 1 : 0; break;                                                                         \
        case WHERE: EACH { const real yes = b[i], no = c[i]; out[i] = a[i] != 0 ? yes : no; } break;                                   \
        }                                                                                                                              \
    }                                                                                                                                  \
                                                                                                                                       \
    /* Arithmetic with a constant, which needs no register. */                                                                         \
    static inline void by_constant_in_##real(count operation, count width, real *restrict out, const real *restrict a, real b) {       \
        int exponent;                                                                                                                  \
        if (operation == DIVIDE && frexp(b, &exponent) == 0.5 && isnormal(1 / b)) operation = MULTIPLY, b = 1 / b; /* exact */         \
        if (operation == ADD) EACH out[i] = a[i] + b;                                                                                  \
        else if (operation == SUBTRACT) EACH out[i] = a[i] - b;                                                                        \
        else if (operation == MULTIPLY) EACH out[i] = a[i] * b;                                                                        \
        else EACH out[i] = a[i] / b;                                                                                                   \
    }                                                                                                                                  \
                                                                                                                                       \
    /* Returns an operand in this precision. A constant, or a register in the other, is written to `spare`. */                         \
    static inline Register operand_in_##real(const Step *step, int which, const Register *registers, real *restrict spare,             \
                                             count width) {                                                                            \
        if (step->operands[which] == CONSTANT) {                                                                                       \
            const real constant = step->constants[which];                                                                              \
            EACH spare[i] = constant;                                                                                                  \
            return (Register){spare, 1, step->is_double};                                                                              \
        }                                                                                                                              \
        const Register given = registers[step->operands[which]];                                                                       \
        if (given.is_double == step->is_double) return given;                                                                          \
        for (count i = 0; i < given.rows * width; i++) spare[i] = ((const other *)given.numbers)[i];                                   \
        return (Register){spare, given.rows, step->is_double};                                                                         \
    }                                                                                                                                  \
                                                                                                                                       \
    static inline const real *row_of_##real(Register held, count row, count width) {                                                   \
        return (const real *)held.numbers + (held.rows > 1 ? row * width : 0);                                                         \
    }                                                                                                                                  \
                                                                                                                                       \
    static void load_in_##real(const Tape *tape, const Step *step, Register *target, count first, count width) {                       \
        const count by_strategy = step->operands[1], by_scenario = step->operands[2];                                                  \
        target->rows = by_strategy ? tape->strategies : 1;                                                                             \
        for (count row = 0; row < target->rows; row++) {                                                                               \
            const real *restrict from = (const real *)step->operands[0] + row * by_strategy + first * by_scenario;                     \
            real *restrict out = (real *)target->numbers + row * width;                                                                \
            if (by_scenario == 1) memcpy(out, from, width * sizeof(real));                                                             \
            else if (by_scenario == 0) EACH out[i] = *from;                                                                            \
            else EACH out[i] = from[i * by_scenario];                                                                                  \
        }                                                                                                                              \
    }                                                                                                                                  \
                                                                                                                                       \
    static void decide_in_##real(const Tape *tape, count date, Register decision, count first, count width) {                          \
        whole not_finite = 0;                                                                                                          \
        for (count row = 0; row < tape->strategies; row++) {                                                                           \
            const real *restrict from = row_of_##real(decision, row, width);                                                           \
            const count at = date * tape->date_stride + row * tape->strategy_stride + first;                                           \
            EACH not_finite += fabs##suffix(from[i]) <= LIMIT##_MAX ? 0 : 1;                                                           \
            if (tape->weights) {                                                                                                       \
                const double weight = tape->weights[row];                                                                              \
                EACH((double *)tape->out)[at + i] += weight * from[i];                                                                 \
            } else if (tape->out_is_double) EACH((double *)tape->out)[at + i] = from[i];                                               \
            else EACH((float *)tape->out)[at + i] = from[i];                                                                           \
        }                                                                                                                              \
        if (not_finite) __atomic_store_n(tape->not_finite, 1, __ATOMIC_RELAXED);                                                       \
    }                                                                                                                                  \
                                                                                                                                       \
    static void step_in_##real(const Tape *tape, const Step *step, Register *registers, count first, count width) {                    \
        const count operation = step->operation;                                                                                       \
        const int by_constant = ADD <= operation && operation <= DIVIDE && step->operands[1] == CONSTANT;                              \
        const int used = operation == LOAD ? 0 : operation < ADD || by_constant ? 1 : operation < WHERE ? 2 : 3;                       \
        Register given[OPERANDS] = {0};                                                                                                \
        count rows = 1;                                                                                                                \
        for (int which = 0; which < used; which++) {                                                                                   \
            given[which] = operand_in_##real(step, which, registers, registers[tape->registers + which].numbers, width);               \
            if (given[which].rows > rows) rows = given[which].rows;                                                                    \
        }                                                                                                                              \
        if (operation == DECIDE) return decide_in_##real(tape, step->target, given[0], first, width);                                  \
        Register *target = registers + step->target;                                                                                   \
        target->rows = rows, target->is_double = step->is_double;                                                                      \
        if (operation == LOAD) return load_in_##real(tape, step, target, first, width);                                                \
        if (by_constant) return by_constant_in_##real(operation, rows * width, target->numbers, given[0].numbers, step->constants[1]); \
        for (count row = 0; row < rows; row++)                                                                                         \
            row_in_##real(operation, width, (real *)target->numbers + row * width, row_of_##real(given[0], row, width),                \
                          row_of_##real(given[1], row, width), row_of_##real(given[2], row, width));                                   \
    }

DEFINE_STEPS(float, uint32_t, double, f, FLT, 87)
DEFINE_STEPS(double, uint64_t, float, , DBL, 708)

/* Gives each result a register, from the last step backward, and returns how many that takes. `room` has two numbers for
 * each step. */
int assign(Step *steps, count length, count *room) {
    enum { UNREAD = -1 };
    count *held = room, *vacant = room + length, vacancies = 0, registers = 0;
    for (count at = 0; at < length; at++) held[at] = UNREAD;
    for (count at = length - 1; at >= 0; at--) {
        Step *step = steps + at;
        const int has_result = step->operation != DECIDE;
        if (has_result) step->target = held[at] != UNREAD ? held[at] : vacancies ? vacant[--vacancies] : registers++;
        for (count *operand = step->operands; step->operation != LOAD && operand < step->operands + OPERANDS; operand++) {
            if (*operand == CONSTANT) continue;
            if (held[*operand] == UNREAD) held[*operand] = vacancies ? vacant[--vacancies] : registers++;
            *operand = held[*operand];
        }
        if (has_result) vacant[vacancies++] = step->target;
    }
    return registers;
}

int run(const Tape *tape, count first, count last) {
    const count width = last - first, all = tape->registers + OPERANDS;
    const size_t size = (tape->strategies * width * sizeof(double) / CACHE_LINE + 1) * CACHE_LINE;
    Register *registers = malloc(all * sizeof(Register));
    char *room = aligned_alloc(CACHE_LINE, all * size);
    const int fits = registers && room;
    for (count at = 0; fits && at < all; at++) registers[at].numbers = room + at * size;
    for (const Step *step = tape->steps; fits && step < tape->steps + tape->length; step++)
        (step->is_double ? step_in_double : step_in_float)(tape, step, registers, first, width);
    free(registers), free(room);
    return fits;
}
