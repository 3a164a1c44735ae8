/* Trains and runs a stack of perceptrons in float32, one member at a time on each calling thread.
 * calls.py mirrors the structs Parameter, Network and Work. */

#include <math.h>
#include <stdlib.h>
#include <string.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#include "passes.h"
#include "shuffle.h"

#define IGNORED_LABEL -100

enum { OUTPUTS, LOSSES, GRADIENTS, TRAINING };

typedef struct {
    double step_size, correction, mean_rate, square_rate, epsilon, decay, shrink;
} Adam;

typedef struct {
    const float *x, *y, *counts;
    const int32_t *lists;
    const int64_t *list_of, *starts; /* batch b is entries starts[b] to starts[b + 1] of a list */
    const uint32_t *keys;
    const Adam *adam; /* by batch and group */
    float *results;   /* by member: each batch's loss, or each row's outputs */
    int8_t *finite;
    int64_t mode, table_rows, n_members, n_batches, list_length, key_length, n_groups;
    int64_t n_parts, next_task; /* a task is every n_parts-th batch of one member */
} Work;

static float row_count(const Scratch *s, const Work *work, int32_t row, const float *counts,
                       int64_t at) {
    const Network *net = s->net;
    if (net->n_class_targets && work->y[row * (s->n_targets + net->weighted)] == IGNORED_LABEL)
        return 0;
    return counts ? counts[at] : 1;
}

static double run_batch(Scratch *s, const Work *work, const int32_t *rows, const float *counts,
                        int64_t start, int64_t end) {
    const Network *net = s->net;
    int64_t n_out = net->widths[net->n_layers];
    int even = work->mode == OUTPUTS || !(counts || net->n_class_targets);
    double total = 0, loss = 0;
    while (counts && end > start && !counts[end - 1]) end--;
    if (even)
        total = end - start;
    else
        for (int64_t at = start; at < end; at++) total += row_count(s, work, rows[at], counts, at);
    if (!total) return NAN; /* as in torch, when every label is ignored */
    for (int64_t at = start; at < end; at += BLOCK) {
        s->n_rows = MIN(end - at, BLOCK), s->n = (s->n_rows + LANES - 1) / LANES;
        read_columns(s, s->x, work->x, work->table_rows, net->widths[0], rows + at);
        standardize(s->x, net->widths[0], net->fill, net->shift, net->scale, s);
        forward(s);
        if (work->mode == OUTPUTS) {
            const float *z = (float *)s->inputs[net->n_layers];
            float *outputs = work->results + (s->member * work->list_length + at) * n_out;
            EACH(o, n_out)
                EACH(r, s->n_rows) outputs[r * n_out + o] = z[o * s->n * LANES + r];
            continue;
        }
        read_columns(s, s->y, work->y, work->table_rows, s->n_targets + net->weighted, rows + at);
        standardize(s->y, s->n_targets, NULL, net->target_shift, net->target_scale, s);
        float *shares = (float *)s->shares, each = 1 / total;
        for (int r = 0; r < BLOCK; r++) shares[r] = r < (int)s->n_rows ? each : 0;
        if (!even)
            EACH(r, s->n_rows) shares[r] *= row_count(s, work, rows[at + r], counts, at + r);
        loss += block_loss(s);
        if (work->mode >= GRADIENTS) backward(s);
    }
    return loss;
}

static double add_penalty(const float *w, float *restrict g, int64_t size, float penalty) {
    Vec sums = {0};
    double sum = 0;
    EACH(i, size) g[i] += w[i] > 0 ? penalty : w[i] < 0 ? -penalty : 0;
    EACH(v, size / LANES) sums += (Vec)((Mask)((const Vec *)w)[v] & INT32_MAX);
    EACH(i, LANES) sum += sums[i] + (i < size % LANES ? fabsf(w[size - 1 - i]) : 0);
    return penalty * sum;
}

static void adam_step(float *restrict w, const float *restrict g, float *restrict mean,
                      float *restrict square, int64_t size, const Adam *adam) {
    float step_size = adam->step_size, correction = adam->correction, epsilon = adam->epsilon;
    float mean_rate = adam->mean_rate, square_rate = adam->square_rate;
    float decay = adam->decay, shrink = adam->shrink, square_kept = 1 - adam->square_rate;
    EACH(i, size) {
        float gradient = g[i] + decay * w[i];
        mean[i] += mean_rate * (gradient - mean[i]);
        square[i] = square_kept * square[i] + square_rate * gradient * gradient;
        w[i] = shrink * w[i] - step_size * mean[i] / (sqrtf(square[i]) * correction + epsilon);
    }
}

/* Applies or hands over the batch's gradients, and gives the penalty. */
static double finish_step(const Scratch *s, const Work *work, int64_t batch) {
    double penalty = 0;
    EACH(index, s->net->n_parameters) {
        const Parameter *p = s->net->parameters + index;
        int64_t own = s->member * p->size;
        float *g = s->gradients[index];
        if (p->penalty && p->size) penalty += add_penalty(p->values + own, g, p->size, p->penalty);
        if (p->values && work->mode == GRADIENTS)
            memcpy(p->gradients + own, g, p->size * sizeof *g);
        if (p->values && work->mode == TRAINING && p->group >= 0)
            adam_step(p->values + own, g, p->means + own, p->squares + own, p->size,
                      work->adam + batch * work->n_groups + p->group);
    }
    return penalty;
}

static void run_task(Scratch *s, const Work *work, int64_t task) {
    const Network *net = s->net;
    int64_t member = s->member = task / work->n_parts,
            list = work->list_of[member] * work->list_length;
    const int32_t *rows = work->lists + list;
    if (work->keys) {
        rows = memcpy(s->order, rows, work->list_length * sizeof *rows);
        shuffle(s->order, work->list_length, work->keys + member * work->key_length,
                work->key_length);
    }
    for (int64_t b = task % work->n_parts; b < work->n_batches; b += work->n_parts) {
        if (work->mode >= GRADIENTS)
            memset(s->gradients[0], 0,
                   (s->gradients[net->n_parameters] - s->gradients[0]) * sizeof(float));
        double loss = run_batch(s, work, rows, work->counts ? work->counts + list : NULL,
                                work->starts[b], work->starts[b + 1]);
        if (work->mode >= GRADIENTS) loss += finish_step(s, work, b);
        if (work->mode != OUTPUTS) work->results[member * work->n_batches + b] = loss;
    }
    if (work->mode != TRAINING) return;
    int finite = 1;
    EACH(index, net->n_parameters) {
        const float *w = values(s, index);
        if (w)
            EACH(i, net->parameters[index].size) finite &= fabsf(w[i]) < INFINITY;
    }
    work->finite[member] = finite;
}

/* Each buffer is an allocation of its own, so that the address sanitiser sees its bounds. */
typedef struct {
    void **taken;
    int64_t count, failed;
} Allocations;

static void *take(Allocations *all, int64_t count, int64_t item_size) {
    void *memory = NULL;
    all->failed |= posix_memalign(&memory, 64, MAX(count * item_size, 1));
    return all->taken[all->count++] = memory;
}

static int prepare(Scratch *s, Allocations *all, const Work *work) {
    const Network *net = s->net;
    const int64_t *widths = net->widths, last = net->n_layers, unit = BLOCK * sizeof(float);
    int64_t widest = 0, size = 0;
    s->n_targets = net->n_class_targets ? net->n_class_targets : widths[last];
    s->inputs = take(all, last + 1, sizeof(Vec *)),
    s->derivatives = take(all, last + 1, sizeof(Vec *));
    s->gradients = take(all, net->n_parameters + 1, sizeof(float *));
    if (all->failed) return 0;
    EACH(l, last + 1) {
        widest = MAX(widest, widths[l]);
        s->inputs[l] = take(all, widths[l] + 1, unit);
        s->derivatives[l] = take(all, l && net->activations[l - 1] > RELU ? widths[l] : 0, unit);
    }
    s->x = net->has_curves ? take(all, widths[0], unit) : s->inputs[0];
    s->shaped = take(all, net->has_curves * widths[0], unit);
    s->y = take(all, s->n_targets + 1, unit), s->by_output = take(all, widths[last], unit);
    EACH(i, 2) s->by_units[i] = take(all, widest, unit);
    s->panel = take(all, BLOCK * TILE, sizeof(Vec));
    s->parts = take(all, MAX(NARROW * (widest + 1), net->n_ramps) + LANES, sizeof(Vec));
    s->order = take(all, work->keys ? work->list_length : 0, sizeof(int32_t));
    EACH(i, net->n_parameters) size += net->parameters[i].size;
    s->gradients[0] = take(all, size + LANES, sizeof(float));
    if (all->failed) return 0;
    EACH(i, net->n_parameters) s->gradients[i + 1] = s->gradients[i] + net->parameters[i].size;
    memset(s->gradients[0] + size, 0, LANES * sizeof(float));
    return 1;
}

/* Runs at most `most` of the tasks that no other thread has taken. Returns 0 for lack of memory. */
int run(const Network *net, Work *work, int64_t most) {
    Scratch s = {.net = net};
    Allocations all = {.taken = malloc((2 * net->n_layers + 16) * sizeof(void *))};
    int ready = all.taken && prepare(&s, &all, work);
#ifdef __SSE__
    /* The moments of a dead unit decay into subnormal numbers, which are many times slower. */
    unsigned int flags = _mm_getcsr();
    _mm_setcsr(flags | 0x8040);
#endif
    while (ready && most--) {
        int64_t task = __atomic_fetch_add(&work->next_task, 1, __ATOMIC_RELAXED);
        if (task >= work->n_members * work->n_parts) break;
        run_task(&s, work, task);
    }
#ifdef __SSE__
    _mm_setcsr(flags);
#endif
    EACH(i, all.count) free(all.taken[i]);
    free(all.taken);
    return ready;
}
