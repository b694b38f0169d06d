/* The passes behind `Design`, `Block`, `Band` and the engine, whose array-API code says what each computes.
 * The stub beside this file gives the arguments. */
#include "tiles.h"

/* ---- multiply ---- */

typedef struct { Rows rows; double *x, *out; } Product;

INLINE void product(Product *job) {
    Rows *rows = &job->rows;
    double products[TILE];
    while (next_tile(rows)) {
        multiply(rows, job->x, products);
        memcpy(job->out + rows->begin, products, rows->size * sizeof(double));
    }
}
DISPATCH(product, Product)

static PyObject *py_multiply(PyObject *self, PyObject *args) {
    PyObject *design, *coefficients, *out;
    if (!PyArg_ParseTuple(args, "O!OO", &PyTuple_Type, &design, &coefficients, &out)) return NULL;
    Product job = {0};
    Rows *rows = &job.rows;
    borrow_design(rows, design, 1);
    Array x = borrow_vector(&rows->loans, coefficients, "coefficients", FLOAT64, rows->width, STRIDED);
    job.x = to_slots(rows, x, 1, 0, x.row_step);
    job.out = borrow_vector(&rows->loans, out, "out", FLOAT64, rows->count, WRITE).data;
    if (!PyErr_Occurred()) run_product(&job);
    return finish(rows) ? Py_NewRef(Py_None) : NULL;
}

/* ---- weighted_sum ---- */

typedef struct { Rows rows; Array weights; double *sums, *out; } WeightedSum;

INLINE void weighted_sum(WeightedSum *job) {
    Rows *rows = &job->rows;
    double weights[1][TILE];
    while (next_tile(rows)) {
        load(rows, job->weights, 1, weights[0]);
        accumulate(rows, 1, weights, job->sums);
    }
    from_slots(rows, job->sums, job->out);
}
DISPATCH(weighted_sum, WeightedSum)

static PyObject *py_weighted_sum(PyObject *self, PyObject *args) {
    PyObject *design, *weights, *out;
    if (!PyArg_ParseTuple(args, "O!OO", &PyTuple_Type, &design, &weights, &out)) return NULL;
    WeightedSum job = {0};
    Rows *rows = &job.rows;
    borrow_design(rows, design, 1);
    job.weights = borrow_vector(&rows->loans, weights, "weights", FLOAT64, rows->count, STRIDED);
    job.out = borrow_vector(&rows->loans, out, "out", FLOAT64, rows->width, WRITE).data;
    job.sums = scratch(rows, rows->slots, sizeof(double));
    if (!PyErr_Occurred()) run_weighted_sum(&job);
    return finish(rows) ? Py_NewRef(Py_None) : NULL;
}

/* ---- scatter: out[label] += weight · row. With no labels, each row has its own. ---- */

typedef struct { Rows rows; Array labels, weights, out; } Scatter;

INLINE void scatter(Scatter *job) {
    Rows *rows = &job->rows;
    double weights[TILE];
    while (next_tile(rows)) {
        load(rows, job->weights, 1, weights);
        for (Index i = 0; i < rows->size; i++) {
            if (i % 4 == 0) fetch_ahead(rows);
            int64_t label = job->labels.data ? integer_at(&job->labels, rows->begin + i) : rows->begin + i;
            rows->bad_index |= label < -1 || label >= job->out.rows;
            if (label >= 0 && label < job->out.rows) add_row(rows, i, weights[i], (double *)job->out.data + label * job->out.columns);
        }
    }
}
DISPATCH(scatter, Scatter)

static PyObject *py_scatter(PyObject *self, PyObject *args) {
    PyObject *design, *labels, *weights, *out;
    if (!PyArg_ParseTuple(args, "O!OOO", &PyTuple_Type, &design, &labels, &weights, &out)) return NULL;
    Scatter job = {0};
    Rows *rows = &job.rows;
    borrow_design(rows, design, 1);
    job.labels = borrow_vector(&rows->loans, labels, "labels", INTEGER, rows->count, STRIDED | OR_NONE);
    job.weights = borrow_vector(&rows->loans, weights, "weights", FLOAT64, rows->count, STRIDED | OR_NONE);
    job.out = borrow_matrix(&rows->loans, out, "out", ANY, rows->width, WRITE);
    if (!PyErr_Occurred()) run_scatter(&job);
    return finish(rows) ? Py_NewRef(Py_None) : NULL;
}

/* ---- take: scattered rows miss the cache, so each is fetched well before it is copied ---- */

#define AHEAD 16 /* rows: about as many misses as a core can have under way */

typedef struct { Rows rows; Array from, positions; double *out; } Take;

INLINE void take(Take *job) {
    const Array from = job->from;
    const int64_t *positions = job->positions.data;
    const Index count = job->positions.rows, skip = from.column_step == 1 ? LINE / sizeof(double) : 1;
    for (Index i = 0; i < count; i++) {
        const int64_t position = positions[i] < 0 ? positions[i] + from.rows : positions[i]; /* as in NumPy */
        if (position < 0 || position >= from.rows) {
            job->rows.bad_index = 1;
            return;
        }
        uintptr_t later = (uintptr_t)from.data + (uintptr_t)positions[LEAST(i + AHEAD, count - 1)] * from.row_step * sizeof(double);
        for (Index j = 0; j < LEAST(from.columns + skip - 1, AHEAD * skip); j += skip)
            __builtin_prefetch((void *)(later + j * from.column_step * sizeof(double)));
        const double *row = (double *)from.data + position * from.row_step;
        double *out = job->out + i * from.columns;
        if (from.column_step == 1) memcpy(out, row, from.columns * sizeof(double));
        else for (Index j = 0; j < from.columns; j++) out[j] = row[j * from.column_step];
    }
}
DISPATCH(take, Take)

static PyObject *py_take(PyObject *self, PyObject *args) {
    PyObject *numbers, *positions, *out;
    if (!PyArg_ParseTuple(args, "OOO", &numbers, &positions, &out)) return NULL;
    Take job = {0};
    Loans *loans = &job.rows.loans;
    job.from = borrow_matrix(loans, numbers, "numbers", ANY, ANY, STRIDED);
    job.positions = borrow_vector(loans, positions, "positions", INT64, ANY, READ);
    job.out = borrow_matrix(loans, out, "out", job.positions.rows, job.from.columns, WRITE).data;
    if (!PyErr_Occurred()) run_take(&job);
    return finish(&job.rows) ? Py_NewRef(Py_None) : NULL;
}

/* ---- split ---- */

typedef struct { Rows rows; Band band; int32_t *labels; int64_t *positions; double *sums, *out; Index inside; } Split;

INLINE void split(Split *job) {
    Rows *rows = &job->rows;
    const Band band = job->band;
    Seen seen;
    double sides[2][TILE], sizes[2] = {0}, targets[2] = {0};
    Index inside = 0;
    while (next_tile(rows)) {
        const Index size = rows->size, begin = rows->begin;
        int32_t *restrict labels = job->labels + begin, above = 0;
        see(rows, &band, &seen);
        for (Index i = 0; i < size; i++) {
            double residual = seen.residuals[i], weight = seen.weights[i], influence = weight * seen.leverages[i];
            int near = ((fabs(residual) <= band.reach * seen.leverages[i]) & (influence >= band.light)) | (influence > band.heavy);
            double outside = near ? 0 : weight, label = near ? -1.0 : residual > 0 ? 1.0 : 0.0;
            sides[0][i] = residual > 0 ? 0 : outside;
            sides[1][i] = residual > 0 ? outside : 0;
            labels[i] = (int32_t)label;
        }
        for (Index i = 0; i < size; i++) job->positions[inside] = begin + i, inside += labels[i] < 0, above += labels[i] > 0;
        accumulate(rows, 2, sides, job->sums);
        sizes[1] += above;
        for (int side = 0; side < 2; side++) targets[side] += dot(sides[side], seen.targets, 1, size);
    }
    sizes[0] = rows->count - inside - sizes[1];
    job->inside = inside;
    for (int side = 0; side < 2; side++) {
        double *sums = job->sums + side * rows->slots, *out = job->out + side * (3 + rows->width);
        out[0] = sizes[side], out[1] = sums[rows->ones], out[2] = targets[side];
        from_slots(rows, sums, out + 3);
    }
}
DISPATCH(split, Split)

static PyObject *py_split(PyObject *self, PyObject *args) {
    PyObject *band, *labels, *positions, *out;
    if (!PyArg_ParseTuple(args, "O!OOO", &PyTuple_Type, &band, &labels, &positions, &out)) return NULL;
    Split job = {0};
    Rows *rows = &job.rows;
    borrow_band(rows, &job.band, band, 2);
    job.labels = borrow_vector(&rows->loans, labels, "labels", INT32, rows->count, WRITE).data;
    job.positions = borrow_vector(&rows->loans, positions, "positions", INT64, rows->count, WRITE).data;
    job.out = borrow_matrix(&rows->loans, out, "sums", 2, 3 + rows->width, WRITE).data;
    job.sums = scratch(rows, 2 * rows->slots, sizeof(double));
    if (!PyErr_Occurred()) run_split(&job);
    return finish(rows) ? PyLong_FromSsize_t(job.inside) : NULL;
}

/* ---- smooth, as in aidcore/engine/band/smoothing.py ---- */

typedef struct {
    double kink, lean, widest, last_window, damping, gain, thinning, rarity, mean_weight;
    Index next, stride; /* the rows whose scores are sampled */
} Smoothing;

typedef struct {
    Rows rows; Band band; Smoothing by;
    double *last_point, *sums, *gradients, *curvatures, *sizes, *hessian;
    double *four, *upper; /* chosen rows, written out, and the sum of their squares; each row is `padded` long */
    Index padded;
    int64_t *positions;
    Index chosen, inside, sampled;
} Smooth;

/* Adds the squares of the four rows to the upper triangle, and clears them. */
INLINE void add_squares(Smooth *job) {
    const Index padded = job->padded, width = job->rows.width;
    double *a = job->four, *b = a + padded, *c = b + padded, *d = c + padded, *restrict upper = job->upper;
    for (Index i = 0; i < width; i++, upper += padded) {
        const double p = a[i], q = b[i], r = c[i], s = d[i];
        for (Index j = i / 4 * 4; j < padded; j += 4)
            FOUR(upper + j) += (p * FOUR(a + j) + q * FOUR(b + j)) + (r * FOUR(c + j) + s * FOUR(d + j));
    }
    memset(a, 0, 4 * padded * sizeof *a);
}

INLINE void smooth(Smooth *job) {
    Rows *rows = &job->rows;
    const Band band = job->band;
    Smoothing by = job->by;
    const double widest = MOST(by.widest, band.reach), last_widest = MOST(by.widest, by.last_window);
    const double per_weight = 1 / by.mean_weight, per_curvature = band.reach / by.kink / by.thinning;
    Seen seen;
    double parts[2][TILE], before[TILE], curvatures[TILE], chances[TILE], counted[TILE], running = 0.5;
    Index tick = 0, chosen = 0;
    while (next_tile(rows)) {
        const Index size = rows->size, begin = rows->begin;
        see(rows, &band, &seen);
        multiply(rows, job->last_point, before);
        for (Index i = 0; i < size; i++) {
            double residual = seen.residuals[i], last = seen.targets[i] - before[i];
            double weight = seen.weights[i], leverage = seen.leverages[i], influence = weight * leverage;
            double window = least(band.reach * leverage, widest), span = most(fabs(residual), window);
            double last_span = most(fabs(last), least(by.last_window * leverage, last_widest));
            double per_span = 1 / span, sign = residual * per_span, slope = by.lean + by.kink * sign;
            double inside = fabs(residual) < window ? 1 : 0, matters = influence >= band.light ? 1 : 0;
            double excess = most(influence - 2 * by.mean_weight, 0);
            double damped = least(by.damping + by.gain * excess, 1) * fabs(slope);
            double outside = least(most(by.kink * fabs(sign - last / last_span), damped), 2 * fabs(slope));
            double curvature = (fabs(residual) < window ? by.kink : outside) * per_span;
            parts[0][i] = -weight * slope;
            parts[1][i] = -weight * (by.kink * sign) * inside;
            curvatures[i] = weight * curvature;
            double chance = curvature * leverage * most(weight * per_weight, 1) * per_curvature;
            chances[i] = most(least(most(chance, by.rarity * influence), 1), 0) * matters;
            counted[i] = inside * matters;
        }
        accumulate(rows, 2, parts, job->sums);
        job->inside += (Index)total(counted, size);
        Index count = 0, picks[TILE];
        for (Index i = 0; i < size; i++) {
            Index now = (Index)(running += chances[i]);
            picks[count] = i, count += now > tick, tick = now;
        }
        for (Index k = 0; k < count; k++, chosen++) {
            job->positions[chosen] = begin + picks[k];
            job->curvatures[chosen] = curvatures[picks[k]] / chances[picks[k]];
            if (!job->hessian) continue;
            add_row(rows, picks[k], sqrt(job->curvatures[chosen]), job->four + chosen % 4 * job->padded);
            if (chosen % 4 == 3) add_squares(job);
        }
        for (; by.next < begin + size; by.next += by.stride) {
            Index i = by.next - begin;
            if (seen.weights[i] * seen.leverages[i] >= band.light) job->sizes[job->sampled++] = fabs(seen.residuals[i]) / seen.leverages[i];
        }
    }
    job->chosen = chosen;
    if (job->hessian) add_squares(job);
    for (Index i = 0; job->hessian && i < rows->width; i++)
        for (Index j = 0; j < rows->width; j++) job->hessian[i * rows->width + j] = job->upper[LEAST(i, j) * job->padded + MOST(i, j)];
    for (int k = 0; k < 2; k++) from_slots(rows, job->sums + k * rows->slots, job->gradients + k * rows->width);
}
DISPATCH(smooth, Smooth)

static PyObject *py_smooth(PyObject *self, PyObject *args) {
    PyObject *band, *last_point, *gradients, *positions, *curvatures, *sizes, *hessian;
    Smooth job = {0};
    Smoothing *by = &job.by;
    if (!PyArg_ParseTuple(args, "O!O(dddddddddnn)OOOOO", &PyTuple_Type, &band, &last_point, &by->kink, &by->lean,
                          &by->widest, &by->last_window, &by->damping, &by->gain, &by->thinning, &by->rarity,
                          &by->mean_weight, &by->next, &by->stride, &gradients, &positions, &curvatures, &sizes, &hessian))
        return NULL;
    if (by->next < 0 || by->stride < 1 || by->stride > INT32_MAX) return PyErr_Format(PyExc_ValueError, "stride is out of range");
    Rows *rows = &job.rows;
    borrow_band(rows, &job.band, band, 3);
    Array last = borrow_vector(&rows->loans, last_point, "last_point", FLOAT64, rows->width, STRIDED);
    job.last_point = to_slots(rows, last, 1, 0, last.row_step);
    job.gradients = borrow_matrix(&rows->loans, gradients, "gradients", 2, rows->width, WRITE).data;
    job.positions = borrow_vector(&rows->loans, positions, "positions", INT64, rows->count, WRITE).data;
    job.curvatures = borrow_vector(&rows->loans, curvatures, "curvatures", FLOAT64, rows->count, WRITE).data;
    job.sizes = borrow_vector(&rows->loans, sizes, "sizes", FLOAT64, rows->count / by->stride + 1, WRITE).data;
    job.hessian = borrow_matrix(&rows->loans, hessian, "hessian", rows->width, rows->width, WRITE | OR_NONE).data;
    job.padded = (rows->width + 3) / 4 * 4;
    if (job.hessian && (job.four = scratch(rows, (4 + rows->width) * job.padded, sizeof(double)))) job.upper = job.four + 4 * job.padded;
    job.sums = scratch(rows, 2 * rows->slots, sizeof(double));
    if (!PyErr_Occurred()) run_smooth(&job);
    return finish(rows) ? Py_BuildValue("nnn", job.chosen, job.inside, job.sampled) : NULL;
}

/* ---- measure, as in aidcore/engine/measure.py ---- */

typedef struct {
    Rows rows;
    Array targets, weights, signs;
    double above, below, far, tied, terms, *x, *predictions, sums[3];
    double *padded; /* the signs, after a 0 for the rows that are alone */
    const int32_t *labels;
    int64_t *positions;
    Index suspects;
} Measure;

INLINE void measure(Measure *job) {
    Rows *rows = &job->rows;
    const double above = job->above, below = job->below, far = job->far, tied = job->tied, terms = job->terms;
    const double *signs = job->padded;
    const uint32_t clusters = (uint32_t)job->signs.rows;
    double targets[TILE], weights[TILE], predictions[TILE], sides[TILE], flags[TILE], parts[3][TILE];
    Index suspects = 0;
    while (next_tile(rows)) {
        const Index size = rows->size, begin = rows->begin;
        const int32_t *labels = job->labels + begin;
        load(rows, job->targets, 0, targets);
        load(rows, job->weights, 1, weights);
        multiply(rows, job->x, predictions);
        uint32_t largest = 0; /* as unsigned, a label below −1 is huge */
        for (Index i = 0; i < size; i++) largest = MOST(largest, (uint32_t)labels[i] + 1);
        if ((rows->bad_index |= largest > clusters)) break;
        for (Index i = 0; i < size; i++) sides[i] = signs[labels[i] + 1];
        for (Index i = 0; i < size; i++) {
            double target = targets[i], prediction = predictions[i], residual = target - prediction;
            double slope = residual > 0 ? above : -below, slack = fabs(residual) - tied * (fabs(prediction) + terms);
            int beyond = (fabs(target) > far) & (2 * fabs(prediction) < fabs(target));
            parts[0][i] = slope * (beyond ? -prediction : residual);
            parts[1][i] = fabs(parts[0][i]);
            parts[2][i] = fabs(prediction);
            flags[i] = (beyond | (sides[i] * residual < 0) ? 1 : 0) + (slack <= 0 ? tied * fabs(sides[i]) : 0);
        }
        for (int k = 0; k < 3; k++) job->sums[k] += dot(weights, parts[k], 1, size);
        const int flagged = total(flags, size) > 0;
        for (Index i = 0; flagged && i < size; i++)
            job->positions[suspects] = begin + i, job->predictions[suspects] = predictions[i], suspects += flags[i] > 0;
    }
    job->suspects = suspects;
}
DISPATCH(measure, Measure)

static PyObject *py_measure(PyObject *self, PyObject *args) {
    PyObject *design, *targets, *weights, *labels, *signs, *coefficients, *positions, *predictions;
    Measure job = {0};
    if (!PyArg_ParseTuple(args, "O!OOOOO(ddddd)OO", &PyTuple_Type, &design, &targets, &weights, &labels, &signs,
                          &coefficients, &job.above, &job.below, &job.far, &job.tied, &job.terms, &positions,
                          &predictions))
        return NULL;
    Rows *rows = &job.rows;
    borrow_design(rows, design, 1);
    job.targets = borrow_matrix(&rows->loans, targets, "targets", rows->count, 1, STRIDED | OR_NONE);
    job.weights = borrow_vector(&rows->loans, weights, "weights", FLOAT64, rows->count, STRIDED | OR_NONE);
    job.labels = borrow_vector(&rows->loans, labels, "labels", INT32, rows->count, READ).data;
    job.signs = borrow_matrix(&rows->loans, signs, "signs", ANY, 1, READ);
    if ((job.padded = scratch(rows, job.signs.rows + 1, sizeof(double)))) memcpy(job.padded + 1, job.signs.data, job.signs.rows * sizeof(double));
    Array x = borrow_matrix(&rows->loans, coefficients, "coefficients", rows->width, 1, STRIDED);
    job.x = to_slots(rows, x, 1, 0, x.row_step);
    job.positions = borrow_vector(&rows->loans, positions, "positions", INT64, rows->count, WRITE).data;
    job.predictions = borrow_matrix(&rows->loans, predictions, "predictions", rows->count, 1, WRITE).data;
    if (!PyErr_Occurred()) run_measure(&job);
    return finish(rows) ? Py_BuildValue("dddn", job.sums[0], job.sums[1], job.sums[2], job.suspects) : NULL;
}

static PyMethodDef methods[] = {
    {"multiply", py_multiply, METH_VARARGS, NULL},
    {"weighted_sum", py_weighted_sum, METH_VARARGS, NULL},
    {"scatter", py_scatter, METH_VARARGS, NULL},
    {"take", py_take, METH_VARARGS, NULL},
    {"split", py_split, METH_VARARGS, NULL},
    {"smooth", py_smooth, METH_VARARGS, NULL},
    {"measure", py_measure, METH_VARARGS, NULL},
    {NULL},
};

MODULE(_passes, methods)
