/* Trains and runs a stack of perceptrons in float32, one member at a time on each calling thread.
 *
 * A batch goes through in blocks of at most BLOCK rows. Rows lie along a vector's lanes, so a layer
 * of any width fills them, and weights are read where torch keeps them, as (members, in, out).
 * calls.py mirrors the structs. */

#include <math.h>
#include <stdlib.h>
#include <string.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#include "shuffle.h"
#include "vectors.h"

#define BLOCK 64
#define NARROW 4 /* up to this many outputs, dot products beat a transposed gradient */
#define IGNORED_LABEL -100

enum { NONE, RELU, TANH, SIGMOID, SILU, GELU };
enum { OUTPUTS, LOSSES, GRADIENTS, TRAINING };

typedef struct {
    float *values, *gradients, *means, *squares; /* no values for an absent bias */
    int64_t size, group;                         /* group -1 is not trained */
    double penalty;
} Parameter;

typedef struct {
    double step_size, correction, mean_rate, square_rate, epsilon, decay, shrink;
} Adam;

typedef struct {
    /* Each layer's weight and bias. With curves: those of the linear term, the gates, the heights. */
    const Parameter *parameters;
    const int64_t *widths, *activations, *class_counts;
    const float *fill, *shift, *scale, *target_shift, *target_scale, *centres, *slopes;
    int64_t n_parameters, n_layers, has_curves, n_curves, n_ramps, n_class_targets, weighted;
} Network;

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

/* One thread's memory. Each matrix has a row of `n` vectors for each unit. */
typedef struct {
    const Network *net;
    int64_t member, n_rows, n, n_targets;
    Vec **inputs, **derivatives; /* by layer; the last inputs are the outputs */
    Vec *x, *shaped, *y, *by_output, *by_units[2], *panel, *parts, shares[BLOCK / LANES];
    float **gradients;
    int32_t *order;
} Scratch;

static const float *values(const Scratch *s, int64_t index) {
    const Parameter *p = s->net->parameters + index;
    return p->values ? p->values + s->member * p->size : NULL;
}

/* Spare lanes repeat a row, and have no share in the loss. */
static void read_columns(const Scratch *s, Vec *into, const float *table, int64_t table_rows,
                         int64_t width, const int32_t *rows) {
    EACH(r, s->n_rows) __builtin_prefetch(table + rows[r] * width);
    EACH(v, s->n) for (int64_t first = 0; first < width; first += LANES) {
        Vec square[LANES];
        UNROLLED EACH(i, LANES) {
            int64_t at = rows[MIN(v * LANES + i, s->n_rows - 1)] * width + first;
            int64_t left = table_rows * width - at;
            if (left >= LANES) square[i] = *(const Vec *)(table + at);
            else square[i] = load_part(table + at, left);
        }
        transpose(square);
        UNROLLED EACH(j, LANES) if (first + j < width) into[(first + j) * s->n + v] = square[j];
    }
}

static void standardize(Vec *x, int64_t width, const float *fill, const float *shift,
                        const float *scale, const Scratch *s) {
    for (int64_t j = s->member * width; shift && j < (s->member + 1) * width; j++, x += s->n)
        EACH(v, s->n) x[v] = ((fill ? choose(x[v] != x[v], splat(fill[j]), x[v]) : x[v]) - shift[j]) / scale[j];
}

INLINE Vec ramp(const Scratch *s, Vec x, int64_t input, int64_t k) {
    int64_t at = (s->member * s->net->n_curves + input) * s->net->n_ramps + k;
    return clamp((x - s->net->centres[at]) * s->net->slopes[at], -0.5f, 0.5f);
}

static void apply_curves(const Scratch *s) {
    const Network *net = s->net;
    const float *gates = values(s, net->n_parameters - 2), *heights = values(s, net->n_parameters - 1);
    EACH(j, net->widths[0]) for (int64_t at = j * s->n; at < (j + 1) * s->n; at++) {
        Vec x = s->x[at], sum = x;
        if (j < net->n_curves) EACH(k, net->n_ramps) sum += heights[j * net->n_ramps + k] * ramp(s, x, j, k);
        s->inputs[0][at] = gates[j] * (s->shaped[at] = sum);
    }
}

static void differentiate_curves(const Scratch *s, const Vec *g) {
    const Network *net = s->net;
    const float *gates = values(s, net->n_parameters - 2);
    EACH(j, net->widths[0]) {
        Vec sum = {0};
        EACH(v, s->n) sum += g[j * s->n + v] * s->shaped[j * s->n + v];
        s->parts[j] = sum;
    }
    add_sums(s->gradients[net->n_parameters - 2], s->parts, net->widths[0]);
    EACH(j, net->n_curves) {
        EACH(k, net->n_ramps) {
            Vec sum = {0};
            EACH(v, s->n) sum += g[j * s->n + v] * ramp(s, s->x[j * s->n + v], j, k);
            s->parts[k] = gates[j] * sum;
        }
        add_sums(s->gradients[net->n_parameters - 1] + j * net->n_ramps, s->parts, net->n_ramps);
    }
}

/* ReLU is applied inside the product. */
static void activate(int64_t kind, Vec *z, Vec *derivative, int64_t n) {
    if (kind == TANH) EACH(i, n) {
        Vec scale, rest = exp_parts(2 * z[i], &scale), grown = scale * rest + (scale - 1);
        Vec h = grown / (grown + 2);
        z[i] = h, derivative[i] = 1 - h * h;
    }
    if (kind == SIGMOID || kind == SILU) EACH(i, n) {
        Vec x = z[i], p = 1 / (1 + exponential(-x));
        if (kind == SILU) z[i] = x * p, derivative[i] = p * (1 + x * (1 - p));
        else z[i] = p, derivative[i] = p * (1 - p);
    }
    if (kind == GELU) EACH(i, n) {
        Vec x = z[i], density, p = normal_cdf(x, &density);
        z[i] = x * p, derivative[i] = p + x * density;
    }
}

/* Layer n_layers is the linear term, from the first layer's inputs to the last one's outputs. */
static void forward(const Scratch *s) {
    const Network *net = s->net;
    if (net->has_curves) apply_curves(s);
    EACH(l, net->n_layers + net->has_curves) {
        int64_t linear = l == net->n_layers, from = linear ? 0 : l, to = linear ? l : l + 1;
        multiply((Product){
            (float *)s->inputs[to], values(s, 2 * l), s->inputs[from],
            .height = net->widths[to], .depth = net->widths[from], .width = s->n,
            .c_step = s->n * LANES, .a_row_step = 1, .a_column_step = net->widths[to],
            .add = linear, .start = values(s, 2 * l + 1), .relu = !linear && net->activations[l] == RELU,
        });
        if (!linear) activate(net->activations[l], s->inputs[to], s->derivatives[to], net->widths[to] * s->n);
    }
}

/* The bias's gradient follows the weight's, as that of one more input which is always 1. */
static void add_gradients(const Scratch *s, float *sums, Vec *x, int64_t n_in, const Vec *g, int64_t n_out) {
    int64_t n = s->n;
    EACH(v, n) x[n_in * n + v] = splat(1);
    if (n_out <= NARROW) {
        EACH(i, n_in + 1) EACH(o, n_out) {
            Vec sum = {0};
            EACH(v, n) sum += x[i * n + v] * g[o * n + v];
            s->parts[i * n_out + o] = sum;
        }
        add_sums(sums, s->parts, (n_in + 1) * n_out);
        return;
    }
    /* Lanes past the last output add zeros to what follows in `sums`. */
    for (int64_t first = 0; first < n_out; first += TILE * LANES) {
        int64_t width = MIN(TILE, (n_out - first + LANES - 1) / LANES);
        EACH(w, width) EACH(v, n) {
            Vec square[LANES];
            int64_t unit = first + w * LANES;
            UNROLLED EACH(i, LANES) square[i] = unit + i < n_out ? g[(unit + i) * n + v] : splat(0);
            transpose(square);
            UNROLLED EACH(i, LANES) s->panel[(v * LANES + i) * width + w] = square[i];
        }
        multiply((Product){
            sums + first, (float *)x, s->panel, .height = n_in + 1, .depth = s->n_rows, .width = width,
            .c_step = n_out, .a_row_step = n * LANES, .a_column_step = 1, .add = 1,
        });
    }
}

/* Adds the layer's gradients. If `below` is given, the gradient by its inputs goes there. */
static void backward_layer(const Scratch *s, int64_t l, const Vec *g, Vec *below) {
    const Network *net = s->net;
    int64_t linear = l == net->n_layers, from = linear ? 0 : l, n_in = net->widths[from];
    int64_t n_out = net->widths[linear ? l : l + 1], kind = from ? net->activations[from - 1] : NONE;
    add_gradients(s, s->gradients[2 * l], s->inputs[from], n_in, g, n_out);
    if (!below) return;
    multiply((Product){
        (float *)below, values(s, 2 * l), g, .height = n_in, .depth = n_out, .width = s->n,
        .c_step = s->n * LANES, .a_row_step = n_out, .a_column_step = 1,
        .add = linear, .active = kind == RELU ? s->inputs[from] : NULL,
    });
    const Vec *derivative = s->derivatives[from];
    if (kind > RELU) for (int64_t i = 0, n = n_in * s->n; i < n; i++) below[i] *= derivative[i];
}

static void backward(const Scratch *s) {
    const Network *net = s->net;
    for (int64_t l = net->n_layers - 1; l >= 0; l--) {
        const Vec *g = l == net->n_layers - 1 ? s->by_output : s->by_units[(l + 1) % 2];
        backward_layer(s, l, g, l || net->has_curves ? s->by_units[l % 2] : NULL);
    }
    if (!net->has_curves) return;
    backward_layer(s, net->n_layers, s->by_output, s->by_units[0]);
    differentiate_curves(s, s->by_units[0]);
}

/* The block's part of the batch's loss. Sets its gradient by the outputs. */
static double block_loss(const Scratch *s) {
    const Network *net = s->net;
    int64_t n = s->n;
    Vec loss = {0};
    EACH(v, n) {
        const Vec *z = s->inputs[net->n_layers] + v, *y = s->y + v;
        Vec *g = s->by_output + v, share = s->shares[v] / (float)s->n_targets;
        if (net->weighted) share *= y[s->n_targets * n];
        if (!net->n_class_targets) EACH(o, s->n_targets) {
            Vec residual = z[o * n] - y[o * n];
            g[o * n] = 2 * share * residual;
            loss += share * residual * residual;
        }
        EACH(t, net->n_class_targets) {
            int64_t classes = net->class_counts[t];
            Vec top = z[0], total = {0}, own = {0};
            EACH(c, classes) top = choose(z[c * n] > top, z[c * n], top);
            EACH(c, classes) total += g[c * n] = exponential(z[c * n] - top);
            EACH(c, classes) {
                Mask is_label = y[t * n] == (float)c;
                own = choose(is_label, z[c * n] - top, own);
                g[c * n] = share * (g[c * n] / total - choose(is_label, splat(1), splat(0)));
            }
            EACH(lane, LANES) total[lane] = logf(total[lane]);
            loss += share * (total - own);
            z += classes * n, g += classes * n;
        }
    }
    double sum = 0;
    EACH(lane, LANES) sum += loss[lane];
    return sum;
}

static float row_count(const Scratch *s, const Work *work, int32_t row, const float *counts, int64_t at) {
    const Network *net = s->net;
    if (net->n_class_targets && work->y[row * (s->n_targets + net->weighted)] == IGNORED_LABEL) return 0;
    return counts ? counts[at] : 1;
}

static double run_batch(Scratch *s, const Work *work, const int32_t *rows, const float *counts,
                        int64_t start, int64_t end) {
    const Network *net = s->net;
    int64_t n_out = net->widths[net->n_layers];
    int even = work->mode == OUTPUTS || !(counts || net->n_class_targets);
    double total = 0, loss = 0;
    while (counts && end > start && !counts[end - 1]) end--;
    if (even) total = end - start;
    else for (int64_t at = start; at < end; at++) total += row_count(s, work, rows[at], counts, at);
    if (!total) return NAN; /* as in torch, when every label is ignored */
    for (int64_t at = start; at < end; at += BLOCK) {
        s->n_rows = MIN(end - at, BLOCK), s->n = (s->n_rows + LANES - 1) / LANES;
        read_columns(s, s->x, work->x, work->table_rows, net->widths[0], rows + at);
        standardize(s->x, net->widths[0], net->fill, net->shift, net->scale, s);
        forward(s);
        if (work->mode == OUTPUTS) {
            const float *z = (float *)s->inputs[net->n_layers];
            float *outputs = work->results + (s->member * work->list_length + at) * n_out;
            EACH(o, n_out) EACH(r, s->n_rows) outputs[r * n_out + o] = z[o * s->n * LANES + r];
            continue;
        }
        read_columns(s, s->y, work->y, work->table_rows, s->n_targets + net->weighted, rows + at);
        standardize(s->y, s->n_targets, NULL, net->target_shift, net->target_scale, s);
        float *shares = (float *)s->shares, each = 1 / total;
        for (int r = 0; r < BLOCK; r++) shares[r] = r < (int)s->n_rows ? each : 0;
        if (!even) EACH(r, s->n_rows) shares[r] *= row_count(s, work, rows[at + r], counts, at + r);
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
        if (p->values && work->mode == GRADIENTS) memcpy(p->gradients + own, g, p->size * sizeof *g);
        if (p->values && work->mode == TRAINING && p->group >= 0)
            adam_step(p->values + own, g, p->means + own, p->squares + own, p->size, work->adam + batch * work->n_groups + p->group);
    }
    return penalty;
}

static void run_task(Scratch *s, const Work *work, int64_t task) {
    const Network *net = s->net;
    int64_t member = s->member = task / work->n_parts, list = work->list_of[member] * work->list_length;
    const int32_t *rows = work->lists + list;
    if (work->keys) {
        rows = memcpy(s->order, rows, work->list_length * sizeof *rows);
        shuffle(s->order, work->list_length, work->keys + member * work->key_length, work->key_length);
    }
    for (int64_t b = task % work->n_parts; b < work->n_batches; b += work->n_parts) {
        if (work->mode >= GRADIENTS)
            memset(s->gradients[0], 0, (s->gradients[net->n_parameters] - s->gradients[0]) * sizeof(float));
        double loss = run_batch(s, work, rows, work->counts ? work->counts + list : NULL, work->starts[b], work->starts[b + 1]);
        if (work->mode >= GRADIENTS) loss += finish_step(s, work, b);
        if (work->mode != OUTPUTS) work->results[member * work->n_batches + b] = loss;
    }
    if (work->mode != TRAINING) return;
    int finite = 1;
    EACH(index, net->n_parameters) {
        const float *w = values(s, index);
        if (w) EACH(i, net->parameters[index].size) finite &= fabsf(w[i]) < INFINITY;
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
    s->inputs = take(all, last + 1, sizeof(Vec *)), s->derivatives = take(all, last + 1, sizeof(Vec *));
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
