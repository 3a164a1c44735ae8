/* One member's forward pass, loss and backward pass, on a block of at most BLOCK rows.
 *
 * Rows lie along a vector's lanes, so a layer of any width fills them, and weights are read where
 * torch keeps them, as (members, in, out). */

#include <math.h>
#include <stddef.h>

#include "vectors.h"

#define BLOCK 64
#define NARROW 4 /* up to this many outputs, dot products beat a transposed gradient */

enum { NONE, RELU, TANH, SIGMOID, SILU, GELU };

typedef struct {
    float *values, *gradients, *means, *squares; /* no values for an absent bias */
    int64_t size, group;                         /* group -1 is not trained */
    double penalty;
} Parameter;

typedef struct {
    /* Each layer's weight and bias. With curves: those of the linear term, the gates, the heights.
     */
    const Parameter *parameters;
    const int64_t *widths, *activations, *class_counts;
    const float *fill, *shift, *scale, *target_shift, *target_scale, *centres, *slopes;
    int64_t n_parameters, n_layers, has_curves, n_curves, n_ramps, n_class_targets, weighted;
} Network;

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
    EACH(v, s->n)
        for (int64_t first = 0; first < width; first += LANES) {
            Vec square[LANES];
            ALL(i, LANES) {
                int64_t at = rows[MIN(v * LANES + i, s->n_rows - 1)] * width + first;
                int64_t left = table_rows * width - at;
                if (left >= LANES)
                    square[i] = *(const Vec *)(table + at);
                else
                    square[i] = load_part(table + at, left);
            }
            transpose(square);
            ALL(j, LANES)
                if (first + j < width) into[(first + j) * s->n + v] = square[j];
        }
}

static void standardize(Vec *x, int64_t width, const float *fill, const float *shift,
                        const float *scale, const Scratch *s) {
    for (int64_t j = s->member * width; shift && j < (s->member + 1) * width; j++, x += s->n)
        EACH(v, s->n)
            x[v] =
                ((fill ? choose(x[v] != x[v], splat(fill[j]), x[v]) : x[v]) - shift[j]) / scale[j];
}

INLINE Vec ramp(const Scratch *s, Vec x, int64_t input, int64_t k) {
    int64_t at = (s->member * s->net->n_curves + input) * s->net->n_ramps + k;
    return clamp((x - s->net->centres[at]) * s->net->slopes[at], -0.5f, 0.5f);
}

static void apply_curves(const Scratch *s) {
    const Network *net = s->net;
    const float *gates = values(s, net->n_parameters - 2),
                *heights = values(s, net->n_parameters - 1);
    EACH(j, net->widths[0])
        for (int64_t at = j * s->n; at < (j + 1) * s->n; at++) {
            Vec x = s->x[at], sum = x;
            if (j < net->n_curves)
                EACH(k, net->n_ramps) sum += heights[j * net->n_ramps + k] * ramp(s, x, j, k);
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
    if (kind == TANH)
        EACH(i, n) {
            Vec scale, rest = exp_parts(2 * z[i], &scale), grown = scale * rest + (scale - 1);
            Vec h = grown / (grown + 2);
            z[i] = h, derivative[i] = 1 - h * h;
        }
    if (kind == SIGMOID || kind == SILU)
        EACH(i, n) {
            Vec x = z[i], p = 1 / (1 + exponential(-x));
            if (kind == SILU)
                z[i] = x * p, derivative[i] = p * (1 + x * (1 - p));
            else
                z[i] = p, derivative[i] = p * (1 - p);
        }
    if (kind == GELU)
        EACH(i, n) {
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
            (float *)s->inputs[to],
            values(s, 2 * l),
            s->inputs[from],
            .height = net->widths[to],
            .depth = net->widths[from],
            .width = s->n,
            .c_step = s->n * LANES,
            .a_row_step = 1,
            .a_column_step = net->widths[to],
            .add = linear,
            .start = values(s, 2 * l + 1),
            .relu = !linear && net->activations[l] == RELU,
        });
        if (!linear)
            activate(net->activations[l], s->inputs[to], s->derivatives[to],
                     net->widths[to] * s->n);
    }
}

/* The bias's gradient follows the weight's, as that of one more input which is always 1. */
static void add_gradients(const Scratch *s, float *sums, Vec *x, int64_t n_in, const Vec *g,
                          int64_t n_out) {
    int64_t n = s->n;
    EACH(v, n) x[n_in * n + v] = splat(1);
    if (n_out <= NARROW) {
        EACH(i, n_in + 1)
            EACH(o, n_out) {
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
        EACH(w, width)
            EACH(v, n) {
                Vec square[LANES];
                int64_t unit = first + w * LANES;
                ALL(i, LANES) square[i] = unit + i < n_out ? g[(unit + i) * n + v] : splat(0);
                transpose(square);
                ALL(i, LANES) s->panel[(v * LANES + i) * width + w] = square[i];
            }
        multiply((Product){
            sums + first,
            (float *)x,
            s->panel,
            .height = n_in + 1,
            .depth = s->n_rows,
            .width = width,
            .c_step = n_out,
            .a_row_step = n * LANES,
            .a_column_step = 1,
            .add = 1,
        });
    }
}

/* Adds the layer's gradients. If `below` is given, the gradient by its inputs goes there. */
static void backward_layer(const Scratch *s, int64_t l, const Vec *g, Vec *below) {
    const Network *net = s->net;
    int64_t linear = l == net->n_layers, from = linear ? 0 : l, n_in = net->widths[from];
    int64_t n_out = net->widths[linear ? l : l + 1],
            kind = from ? net->activations[from - 1] : NONE;
    add_gradients(s, s->gradients[2 * l], s->inputs[from], n_in, g, n_out);
    if (!below) return;
    multiply((Product){
        (float *)below,
        values(s, 2 * l),
        g,
        .height = n_in,
        .depth = n_out,
        .width = s->n,
        .c_step = s->n * LANES,
        .a_row_step = n_out,
        .a_column_step = 1,
        .add = linear,
        .active = kind == RELU ? s->inputs[from] : NULL,
    });
    const Vec *derivative = s->derivatives[from];
    if (kind > RELU)
        for (int64_t i = 0, n = n_in * s->n; i < n; i++) below[i] *= derivative[i];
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
        if (!net->n_class_targets)
            EACH(o, s->n_targets) {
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
