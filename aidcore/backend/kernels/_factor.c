/* `Factor` in aidcore/backend/gram.py, for matrices so small that calls of LAPACK cost more than their work. */
#include "kernel.h"

typedef struct { Array matrix; double ridge, least_pivot, *out, *lengths, *lower; } Job;

/* Row by row: the Cholesky factor L of the scaled matrix, and L⁻¹, whose rows are the columns of `out`. */
INLINE void whiten(Job *job) {
    const Index m = job->matrix.rows, down = job->matrix.row_step, across = job->matrix.column_step;
    const double *given = job->matrix.data;
    double *lengths = job->lengths, *out = job->out, *inverse = lengths + m;
    memset(out, 0, m * m * sizeof *out);
    for (Index i = 0; i < m; i++) {
        const double square = given[i * (down + across)];
        double *row = job->lower + i * m;
        lengths[i] = square > 0 ? sqrt(square) : 1;
        for (Index j = 0; j <= i; j++) {
            const double *earlier = job->lower + j * m;
            double sum = 0;
#pragma omp simd reduction(+ : sum)
            for (Index k = 0; k < j; k++) sum += row[k] * earlier[k];
            sum = given[i * down + j * across] / lengths[i] / lengths[j] - sum;
            row[j] = j < i ? sum / earlier[j] : sqrt(sum + job->ridge);
        }
        if (!(row[i] > 0)) {
            job->least_pivot = 0;
            return;
        }
        job->least_pivot = fmin(job->least_pivot, row[i]);
        double *restrict own = inverse + i * m;
        own[i] = 1;
        for (Index j = 0; j < i; j++)
            for (Index k = 0; k <= j; k++) own[k] -= row[j] * inverse[j * m + k];
        for (Index k = 0; k <= i; k++) out[k * m + i] = (own[k] /= row[i]) / lengths[k];
    }
}
DISPATCH(whiten, Job)

static PyObject *py_whiten(PyObject *self, PyObject *args) {
    PyObject *matrix, *out;
    Job job = {.least_pivot = 1};
    if (!PyArg_ParseTuple(args, "OdO", &matrix, &job.ridge, &out)) return NULL;
    Loans loans = {0};
    Array result = borrow_matrix(&loans, out, "out", ANY, ANY, WRITE);
    const Index m = result.rows;
    if (!PyErr_Occurred() && result.columns != m) PyErr_SetString(PyExc_ValueError, "out has the wrong shape");
    job.matrix = borrow_matrix(&loans, matrix, "matrix", m, m, STRIDED);
    job.out = result.data;
    if (!PyErr_Occurred() && !(job.lower = PyMem_Calloc((2 * m + 1) * m + 1, sizeof(double)))) PyErr_NoMemory();
    if (!PyErr_Occurred()) job.lengths = job.lower + m * m, run_whiten(&job);
    PyMem_Free(job.lower);
    give_back(&loans);
    return PyErr_Occurred() ? NULL : PyFloat_FromDouble(job.least_pivot);
}

static PyMethodDef methods[] = {{"whiten", py_whiten, METH_VARARGS, NULL}, {NULL}};
MODULE(_factor, methods)
