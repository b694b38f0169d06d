/* A block of rows, read a tile at a time.
 *
 * A pass takes a tile's products with some coefficients, does its own work on those few numbers, and adds
 * the tile's rows to some sums. The tile stays in the cache between those stages, and the next one is
 * fetched meanwhile, so that the whole pass costs one read. Every row meets the same arithmetic, wherever
 * it lies, and sums are taken in one fixed order.
 *
 * Coefficients and sums are held by *slot*: first the stored numbers, padded to whole vectors, then the
 * intercept, then every level of every factor. */
#ifndef AID_TILES_H
#define AID_TILES_H

#include "kernel.h"

#define TILE 256 /* the most rows in a tile */
#define LINE 64  /* bytes in a line of the cache */
/* Numbers in a tile: by rows half of a first-level cache, and by columns a quarter of a second-level one,
 * because a column is read quickly only in long runs. */
#define BY_ROWS 2048
#define BY_COLUMNS 16384

typedef double Four __attribute__((vector_size(32), aligned(8)));
#define FOUR(at) (*(Four *)(at))
#define SPACED(at, step) ((step) == 1 ? FOUR(at) : (Four){(at)[0], (at)[step], (at)[2 * (step)], (at)[3 * (step)]})
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define MOST(a, b) ((a) > (b) ? (a) : (b))

/* Each gives b if a is not a number. */
INLINE double least(double a, double b) { return LEAST(a, b); }
INLINE double most(double a, double b) { return MOST(a, b); }

typedef struct {
    Loans loans;
    void *scratch; /* a chain of allocations */
    Array numbers, *codes;
    Index count, width, factors, slots;
    Index ones;    /* the intercept's slot, which follows those of the numbers */
    Index *firsts; /* each factor's first slot, and then `slots` */
    Index *places; /* each slot's column in the design, or −1 */
    int by_rows;   /* whether a row's numbers are adjacent, and enough to fill a vector */
    int adjacent;  /* whether the numbers are adjacent both as stored and in the design */
    int bad_index; /* set by a code, a label or a position that is out of range */
    Index tile, begin, size;
    Index *levels; /* factors × TILE: the slot of each of the tile's codes */
    uintptr_t ahead;
    Index lines; /* to fetch from `ahead` for every four rows of a stage */
} Rows;

/* Zeroed memory that starts a line of the cache, and lasts until `finish`. */
static void *scratch(Rows *rows, Index count, size_t size) {
    if (PyErr_Occurred()) return NULL;
    void **link = count < PY_SSIZE_T_MAX / 1024 ? PyMem_Calloc(1, count * size + LINE) : NULL;
    if (!link) return PyErr_NoMemory();
    *link = rows->scratch;
    rows->scratch = link;
    return (char *)link + LINE - (uintptr_t)link % LINE;
}

/* Gives everything back. False if there is an exception to raise. */
static int finish(Rows *rows) {
    for (void **link; (link = rows->scratch); PyMem_Free(link)) rows->scratch = *link;
    give_back(&rows->loans);
    if (rows->bad_index) PyErr_SetString(PyExc_IndexError, "a code, a label or a position is out of range");
    return !PyErr_Occurred();
}

/* The stored column in a slot. The last vector overlaps the one before, rather than pass the row's end. */
INLINE Index column_of(const Rows *rows, Index slot) {
    return rows->by_rows && slot >= rows->ones - 4 ? slot - (rows->ones - rows->numbers.columns) : slot;
}

static void place_slots(Rows *rows, PyObject *order_object, int intercept) {
    Index columns = rows->numbers.columns, stored = columns + rows->slots - rows->ones - 1 - rows->factors;
    Array order = borrow_vector(&rows->loans, order_object, "order", INT64, stored, STRIDED | OR_NONE);
    Index *places = rows->places = scratch(rows, rows->slots, sizeof(Index)), next = 0;
    rows->width = intercept + stored;
    for (Index slot = 0, factor = 0; places && slot < rows->slots; slot++) {
        int is_reference = factor < rows->factors && slot == rows->firsts[factor];
        factor += is_reference;
        places[slot] = slot == rows->ones && intercept ? 0 : -1;
        if (slot == rows->ones || is_reference || (slot < rows->ones && column_of(rows, slot) < next)) continue;
        int64_t place = order.data ? ((int64_t *)order.data)[next * order.row_step] : next;
        if (place < 0 || place >= stored) PyErr_SetString(PyExc_IndexError, "order is out of range");
        else places[slot] = intercept + place;
        next++;
    }
    rows->adjacent = columns > 0 && rows->numbers.column_step == 1 && !PyErr_Occurred();
    for (Index s = 0; rows->adjacent && s < rows->ones; s++) rows->adjacent = places[s] < 0 || places[s] == places[0] + column_of(rows, s);
}

/* `design` is (numbers, codes, levels, order, intercept). A pass goes over each tile `stages` times. */
static void borrow_design(Rows *rows, PyObject *design, int stages) {
    PyObject *numbers, *codes, *levels, *order;
    int intercept;
    if (!PyArg_ParseTuple(design, "OO!O!Op", &numbers, &PyTuple_Type, &codes, &PyTuple_Type, &levels, &order, &intercept))
        return;
    Array a = rows->numbers = borrow_matrix(&rows->loans, numbers, "numbers", ANY, ANY, STRIDED);
    rows->count = a.rows;
    rows->by_rows = a.column_step == 1 && a.columns >= 4;
    rows->ones = rows->by_rows ? (a.columns + 3) / 4 * 4 : a.columns;
    rows->tile = LEAST(TILE, MOST(16, (rows->by_rows ? BY_ROWS : BY_COLUMNS) / MOST(a.columns, 1) / 16 * 16));
    if (rows->by_rows && a.row_step > 0 && a.row_step <= 2 * a.columns)
        rows->lines = (4 * a.row_step * (Index)sizeof(double) - 1) / (LINE * stages) + 1;

    rows->factors = PyTuple_Size(codes);
    rows->codes = scratch(rows, rows->factors, sizeof(Array));
    rows->firsts = scratch(rows, rows->factors + 1, sizeof(Index));
    rows->levels = scratch(rows, rows->factors * TILE, sizeof(Index));
    rows->slots = rows->ones + 1;
    for (Index f = 0; f < rows->factors && !PyErr_Occurred(); f++) {
        PyObject *given = PyTuple_GetItem(levels, f);
        Index count = given ? PyNumber_AsSsize_t(given, PyExc_OverflowError) : 1;
        if ((count < 1 || count > INT32_MAX) && !PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, "levels is out of range");
        rows->codes[f] = borrow_vector(&rows->loans, PyTuple_GetItem(codes, f), "codes", INTEGER, a.rows, STRIDED);
        rows->firsts[f] = rows->slots;
        rows->firsts[f + 1] = rows->slots += PyErr_Occurred() ? 1 : count;
    }
    place_slots(rows, order, intercept);
}

/* Vectors with an entry for each column of the design, as vectors with one for each slot. */
static double *to_slots(Rows *rows, Array vectors, Index count, Index vector_step, Index entry_step) {
    double *slots = scratch(rows, count * rows->slots, sizeof(double)), *given = vectors.data;
    for (Index k = 0; slots && k < count; k++)
        for (Index s = 0; s < rows->slots; s++)
            if (rows->places[s] >= 0) slots[k * rows->slots + s] = given[k * vector_step + rows->places[s] * entry_step];
    return slots;
}

INLINE void from_slots(const Rows *rows, const double *slots, double *columns) {
    for (Index s = 0; s < rows->slots; s++)
        if (rows->places[s] >= 0) columns[rows->places[s]] = slots[s];
}

INLINE int64_t integer_at(const Array *array, Index row) {
    const Index at = row * array->row_step;
    if (array->entry_size == 8) return ((int64_t *)array->data)[at];
    if (array->entry_size == 4) return ((int32_t *)array->data)[at];
    return array->entry_size == 2 ? ((int16_t *)array->data)[at] : ((int8_t *)array->data)[at];
}

/* Moves on to the next tile. False after the last. */
INLINE int next_tile(Rows *rows) {
    const Index begin = rows->begin += rows->size, size = rows->size = LEAST(rows->tile, rows->count - begin);
    rows->ahead = (uintptr_t)rows->numbers.data + (begin + size) * rows->numbers.row_step * sizeof(double);
    for (Index f = 0; f < rows->factors; f++) {
        const Array codes = rows->codes[f];
        Index first = rows->firsts[f], count = rows->firsts[f + 1] - first, bad = 0, *restrict slots = rows->levels + f * TILE;
        for (Index i = 0; i < size; i++) {
            int64_t code = integer_at(&codes, begin + i);
            bad |= code < 0 || code >= count;
            slots[i] = code < 0 || code >= count ? first : first + code;
        }
        rows->bad_index |= bad;
    }
    return size > 0;
}

/* The tile's entries of a vector, or of a matrix's first column. None gives `absent`. */
INLINE void load(const Rows *rows, Array array, double absent, double *restrict out) {
    const double *given = array.data;
    if (!given) for (Index i = 0; i < rows->size; i++) out[i] = absent;
    else if (array.row_step == 1) memcpy(out, given + rows->begin, rows->size * sizeof *out);
    else for (Index i = 0; i < rows->size; i++) out[i] = given[(rows->begin + i) * array.row_step];
}

/* Row i of the tile, or its last row if it has no more. */
INLINE const double *row_at(const Rows *rows, Index i) {
    return (double *)rows->numbers.data + (rows->begin + LEAST(i, rows->size - 1)) * rows->numbers.row_step;
}

INLINE void fetch_ahead(Rows *rows) {
    for (Index k = 0; k < rows->lines; k++) __builtin_prefetch((void *)(rows->ahead + k * LINE));
    rows->ahead += rows->lines * LINE;
}

INLINE void multiply_by_rows(Rows *rows, const double *restrict x, double *restrict out) {
    const Index size = rows->size, ones = rows->ones, last = rows->numbers.columns - 4;
    for (Index i = 0; i < size; i += 4) {
        const double *a = row_at(rows, i), *b = row_at(rows, i + 1), *c = row_at(rows, i + 2), *d = row_at(rows, i + 3);
        fetch_ahead(rows);
        Four y = FOUR(x + ones - 4);
        Four p = FOUR(a + last) * y, q = FOUR(b + last) * y, r = FOUR(c + last) * y, s = FOUR(d + last) * y;
        for (Index j = 0; j < ones - 4; j += 4) {
            y = FOUR(x + j);
            p += FOUR(a + j) * y, q += FOUR(b + j) * y, r += FOUR(c + j) * y, s += FOUR(d + j) * y;
        }
        p = (Four){p[0], q[0], p[2], q[2]} + (Four){p[1], q[1], p[3], q[3]};
        r = (Four){r[0], s[0], r[2], s[2]} + (Four){r[1], s[1], r[3], s[3]};
        FOUR(out + i) = (Four){p[0], p[1], r[0], r[1]} + (Four){p[2], p[3], r[2], r[3]} + x[ones];
    }
}

/* Four columns at a time, so that memory serves four streams at once. `step` is from row to row. */
INLINE void multiply_by_columns(Rows *rows, const Index step, const double *restrict x, double *restrict out) {
    const Index size = rows->size, ones = rows->ones, apart = rows->numbers.column_step;
    const double *a = row_at(rows, 0);
    for (Index i = 0; i < size; i++) out[i] = x[ones];
    Index j = 0;
    for (; step == 1 && j + 4 <= ones; j += 4, a += 4 * apart)
        for (Index i = 0; i < size; i++)
            out[i] += (a[i] * x[j] + a[i + apart] * x[j + 1]) + (a[i + 2 * apart] * x[j + 2] + a[i + 3 * apart] * x[j + 3]);
    for (; j < ones; j++, a += apart)
        for (Index i = 0; i < size; i++) out[i] += a[i * step] * x[j];
}

/* out = tile @ x, for x by slot. `out` has room for TILE numbers. */
INLINE void multiply(Rows *rows, const double *restrict x, double *restrict out) {
    if (rows->by_rows) multiply_by_rows(rows, x, out);
    else if (rows->numbers.row_step == 1) multiply_by_columns(rows, 1, x, out);
    else multiply_by_columns(rows, rows->numbers.row_step, x, out);
    for (Index f = 0; f < rows->factors; f++)
        for (Index i = 0; i < rows->size; i++) out[i] += x[rows->levels[f * TILE + i]];
}

/* Σ weights[i] · values[i · step]. Four sums run side by side, so that none waits for the last addition. */
INLINE double dot(const double *weights, const double *values, Index step, Index size) {
    Four sums[4] = {{0}};
    Index i = 0;
    for (; i + 16 <= size; i += 16)
        for (int k = 0; k < 4; k++) sums[k] += FOUR(weights + i + 4 * k) * SPACED(values + (i + 4 * k) * step, step);
    Four four = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    double sum = (four[0] + four[1]) + (four[2] + four[3]);
    for (; i < size; i++) sum += weights[i] * values[i * step];
    return sum;
}

INLINE double total(const double *values, Index size) {
    static const double one = 1;
    return dot(values, &one, 0, size);
}

/* sums[k] += weights[k] @ tile by slot, for each of `count` vectors of weights. */
INLINE void accumulate(Rows *rows, const int count, double weights[][TILE], double *restrict sums) {
    const Index size = rows->size, ones = rows->ones, slots = rows->slots, step = rows->numbers.row_step;
    if (rows->by_rows) {
        const Index last = rows->numbers.columns - 4;
        for (int k = 0; k < count; k++)
            for (Index i = size; i % 4; i++) weights[k][i] = 0;
        for (Index i = 0; i < size; i += 4) {
            const double *a = row_at(rows, i), *b = row_at(rows, i + 1), *c = row_at(rows, i + 2), *d = row_at(rows, i + 3);
            fetch_ahead(rows);
            for (Index slot = 0; slot < ones; slot += 4) {
                Index j = LEAST(slot, last);
                Four p = FOUR(a + j), q = FOUR(b + j), r = FOUR(c + j), s = FOUR(d + j);
                for (int k = 0; k < count; k++)
                    FOUR(sums + k * slots + slot) += weights[k][i] * p + weights[k][i + 1] * q + weights[k][i + 2] * r + weights[k][i + 3] * s;
            }
        }
    }
    for (int k = 0; k < count; k++, sums += slots) {
        for (Index j = 0; !rows->by_rows && j < ones; j++) {
            const double *column = row_at(rows, 0) + j * rows->numbers.column_step;
            sums[j] += step == 1 ? dot(weights[k], column, 1, size) : dot(weights[k], column, step, size);
        }
        sums[ones] += total(weights[k], size);
        for (Index i = 0; rows->factors && i < size; i++)
            for (Index f = 0; f < rows->factors; f++) sums[rows->levels[f * TILE + i]] += weights[k][i];
    }
}

/* sums += weight · row i of the tile, by the design's columns. */
INLINE void add_row(const Rows *rows, Index i, double weight, double *restrict sums) {
    const Index columns = rows->numbers.columns, step = rows->numbers.column_step, *places = rows->places;
    const double *restrict row = row_at(rows, i);
    if (rows->adjacent) for (Index j = 0; j < columns; j++) sums[places[0] + j] += weight * row[j];
    else for (Index s = 0; s < rows->ones; s++) if (places[s] >= 0) sums[places[s]] += weight * row[column_of(rows, s) * step];
    if (places[rows->ones] >= 0) sums[0] += weight;
    for (Index f = 0; f < rows->factors; f++) {
        Index place = places[rows->levels[f * TILE + i]];
        if (place >= 0) sums[place] += weight;
    }
}

/* ---- A band, as in aidcore/data/band.py ---- */

typedef struct {
    Array targets, weights;
    double *point, *projections, floor, reach, heavy, light;
    Index count; /* of projections */
} Band;

/* A tile's rows as a band sees them. */
typedef struct {
    double targets[TILE], weights[TILE], residuals[TILE], leverages[TILE];
} Seen;

/* `given` is (design, targets, weights, point, projections, floor, reach, heavy, light). */
static void borrow_band(Rows *rows, Band *band, PyObject *given, int stages) {
    PyObject *design, *targets, *weights, *point, *projections;
    if (!PyArg_ParseTuple(given, "O!OOOOdddd", &PyTuple_Type, &design, &targets, &weights, &point, &projections,
                          &band->floor, &band->reach, &band->heavy, &band->light))
        return;
    borrow_design(rows, design, 1);
    band->targets = borrow_matrix(&rows->loans, targets, "targets", rows->count, 1, STRIDED);
    band->weights = borrow_vector(&rows->loans, weights, "weights", FLOAT64, rows->count, STRIDED | OR_NONE);
    Array x = borrow_vector(&rows->loans, point, "point", FLOAT64, rows->width, STRIDED);
    Array p = borrow_matrix(&rows->loans, projections, "projections", ANY, rows->width, STRIDED | OR_NONE);
    band->point = to_slots(rows, x, 1, 0, x.row_step);
    band->projections = to_slots(rows, p, band->count = p.rows, p.row_step, p.column_step);
    rows->lines = (rows->lines + stages + band->count - 1) / (stages + band->count); /* each projection is a stage */
}

INLINE void see(Rows *rows, const Band *band, Seen *restrict seen) {
    double products[TILE];
    load(rows, band->targets, 0, seen->targets);
    load(rows, band->weights, 1, seen->weights);
    multiply(rows, band->point, products);
    for (Index i = 0; i < rows->size; i++) seen->residuals[i] = seen->targets[i] - products[i], seen->leverages[i] = band->floor;
    for (Index k = 0; k < band->count; k++) {
        multiply(rows, band->projections + k * rows->slots, products);
        for (Index i = 0; i < rows->size; i++) seen->leverages[i] += products[i] * products[i];
    }
}

#endif
