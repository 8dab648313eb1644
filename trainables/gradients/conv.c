/* Each row's weight gradient of a convolution, with its squared norm, read straight from the image.
 *
 * Torch would first copy out every patch, which costs as much as the product itself. Here a patch is only
 * an offset, and the norm is taken while the gradient is still in registers.
 */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#include <immintrin.h>
enum { LANES = 16, WIDE = 2 };
#elif defined(__AVX__)
enum { LANES = 8, WIDE = 1 }; /* Sixteen registers hold only one column of accumulators. */
#elif defined(__aarch64__)
enum { LANES = 4, WIDE = 2 };
#else
enum { LANES = 4, WIDE = 1 };
#endif
enum { TALLEST = 9 };

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int64_t i64;

/* One row's problem. conv_rows in compiled.py passes these fields, in order. */
typedef struct {
    i64 height, width, channels, pad_h, pad_w; /* the image, channels last, and its border of zeros */
    i64 places, taps, filters;                 /* output pixels, numbers in a patch, output channels */
} geometry;

static inline void store(float *to, vec value)
{
#if defined(__AVX512F__)
    /* A whole cache line that is not read until the microbatch ends: write it without fetching it first. */
    if ((uintptr_t)to % 64 == 0) {
        _mm512_stream_ps(to, value);
        return;
    }
#endif
    *(vec *)to = value;
}

/* out[k][c] = sum over t of image[place[t] + tap[k]] * g[t][c], for `tall` taps and `wide` vectors of c.
 * It is inlined with constant sizes, so that the accumulators are registers. Returns the sum of squares. */
static inline __attribute__((always_inline)) double
tile(const int tall, const int wide, const geometry *s, const float *image, const i64 *place, const i64 *tap,
     const float *g, i64 pitch, float *out, i64 columns)
{
    vec sum[TALLEST][WIDE], squares = {0};
    const float *from[TALLEST];
#pragma GCC unroll 9
    for (int k = 0; k < tall; k++) {
        from[k] = image + tap[k];
        for (int v = 0; v < wide; v++)
            sum[k][v] = (vec){0};
    }
    for (const i64 *t = place, *end = place + s->places; t < end; t++, g += pitch) {
#pragma GCC unroll 9
        for (int k = 0; k < tall; k++)
            for (int v = 0; v < wide; v++)
                sum[k][v] += from[k][*t] * ((const vec *)g)[v];
    }
#pragma GCC unroll 9
    for (int k = 0; k < tall; k++) {
        for (int v = 0; v < wide; v++) {
            const vec value = sum[k][v];
            float *to = out + k * s->filters + v * LANES;
            squares += value * value;
            if (columns >= wide * LANES)
                store(to, value);
            else
                memcpy(to, &value, columns * sizeof(float));
        }
    }
    float total = 0;
    for (int lane = 0; lane < LANES; lane++)
        total += squares[lane];
    return total;
}

static inline __attribute__((always_inline)) double
strip(const int wide, const geometry *s, const float *image, const i64 *place, const i64 *tap, const float *g,
      i64 pitch, float *out, i64 columns)
{
    double squares = 0;
    i64 k = 0;
#define TILES(tall)                                                                                      \
    for (; k + (tall) <= s->taps; k += (tall))                                                           \
    squares += tile(tall, wide, s, image, place, tap + k, g, pitch, out + k * s->filters, columns)
    if (s->taps % 9 == 0)
        TILES(9);
    TILES(8);
    TILES(4);
    TILES(1);
    return squares;
}

static double one_row(const geometry *s, const float *image, const i64 *place, const i64 *tap, const float *g,
                      i64 pitch, float *weight, float *bias)
{
    double squares = 0;
    i64 c = 0;
    for (; c + WIDE * LANES <= s->filters; c += WIDE * LANES)
        squares += strip(WIDE, s, image, place, tap, g + c, pitch, weight + c, WIDE * LANES);
    for (; c < s->filters; c += LANES)
        squares += strip(1, s, image, place, tap, g + c, pitch, weight + c, s->filters - c);
    for (c = 0; bias && c < s->filters; c += LANES) {
        vec sum = {0};
        for (i64 t = 0; t < s->places; t++)
            sum += *(const vec *)(g + t * pitch + c);
        memcpy(bias + c, &sum, (s->filters - c < LANES ? s->filters - c : LANES) * sizeof(float));
    }
    return squares;
}

/* images [rows][height][width][channels] and grads [rows][places][filters] give weights [rows][taps][filters],
 * squares [rows] and, unless null, biases [rows][filters]. Returns nonzero if memory ran out. */
int conv_rows(const geometry *s, i64 rows, int threads, const i64 *place, const i64 *tap, const float *images,
              const float *grads, float *weights, float *biases, float *squares)
{
    const i64 line = s->width * s->channels, framed_line = line + 2 * s->pad_w * s->channels;
    const i64 pitch = (s->filters + LANES - 1) / LANES * LANES;
    int failed = 0;
#pragma omp parallel num_threads(threads) reduction(| : failed)
    {
        float *framed = calloc((s->height + 2 * s->pad_h) * framed_line, sizeof(float));
        float *widened = calloc(pitch == s->filters ? 1 : s->places * pitch, sizeof(float));
        failed = !framed || !widened;
#pragma omp for schedule(static)
        for (i64 row = 0; row < rows; row++) {
            if (failed)
                continue;
            const float *g = grads + row * s->places * s->filters;
            for (i64 y = 0; y < s->height; y++)
                memcpy(framed + (y + s->pad_h) * framed_line + s->pad_w * s->channels,
                       images + (row * s->height + y) * line, line * sizeof(float));
            /* Whole vectors are read, so a ragged end would otherwise reach into the next row. */
            if (pitch != s->filters) {
                for (i64 t = 0; t < s->places; t++)
                    memcpy(widened + t * pitch, g + t * s->filters, s->filters * sizeof(float));
                g = widened;
            }
            squares[row] = one_row(s, framed, place, tap, g, pitch, weights + row * s->taps * s->filters,
                                   biases ? biases + row * s->filters : NULL);
        }
        __sync_synchronize(); /* Streamed stores are not ordered with later ones. */
        free(framed);
        free(widened);
    }
    return failed;
}
