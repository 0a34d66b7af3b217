/* target = left · right, for any strides. Compiled once for each type T.

   A library call costs more than a small product does, and is slow on narrow ones such as logits.
   Here a panel of `right` is copied to a padded buffer, and tiles of the result stay in registers. */

#if defined(__AVX512F__)
#define BYTES 64
#define WIDE 4
#elif defined(__AVX__)
#define BYTES 32
#define WIDE 2
#else
#define BYTES 16
#define WIDE 2
#endif
#define LANES (BYTES / (long)sizeof(T))
#define DEPTH 128
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

typedef T Vector __attribute__((vector_size(BYTES), aligned(sizeof(T)), may_alias));
typedef struct { T *at; long down, across; } Matrix;

INLINE long least(long a, long b) { return a < b ? a : b; }

INLINE Matrix from(Matrix m, long row, long column) {
    return (Matrix){m.at + row * m.down + column * m.across, m.down, m.across};
}

INLINE Matrix transposed(Matrix m) { return (Matrix){m.at, m.across, m.down}; }

#if !defined(__clang__)
#define TURNS_SQUARES 1
typedef __typeof__((Vector){0} < (Vector){0}) Lanes;

/* Transposes LANES vectors: each round interleaves the first half of them with the second. */
INLINE void turn(T *restrict to, long to_step, const T *at, long step, long count) {
    Vector lines[LANES], mixed[LANES];
    Lanes low;
    UNROLLED for (int i = 0; i < LANES; i++) {
        low[i] = i / 2 + i % 2 * LANES;
        lines[i] = *(const Vector *)(at + least(i, count - 1) * step);
    }
    UNROLLED for (int round = 1; round < LANES; round *= 2) {
        UNROLLED for (int i = 0; i < LANES; i++)
            mixed[i] = __builtin_shuffle(lines[i / 2], lines[(i + LANES) / 2],
                                         low + (int)(i % 2 * LANES / 2));
        UNROLLED for (int i = 0; i < LANES; i++) lines[i] = mixed[i];
    }
    UNROLLED for (int i = 0; i < LANES; i++) *(Vector *)(to + i * to_step) = lines[i];
}
#endif

INLINE void pack(T *restrict panel, Matrix right, long depth, long columns, const int vectors) {
    const long width = vectors * LANES;
    if (right.across == 1 && columns == width) {
        for (long k = 0; k < depth; k++)
            UNROLLED for (int v = 0; v < vectors; v++)
                ((Vector *)panel)[k * vectors + v] = ((Vector *)(right.at + k * right.down))[v];
        return;
    }
    if (columns < width)
        for (long v = 0; v < depth * vectors; v++) ((Vector *)panel)[v] = (Vector){0};
    if (right.across == 1)
        for (long k = 0; k < depth; k++)
            __builtin_memcpy(panel + k * width, right.at + k * right.down, columns * sizeof(T));
    else {
        long turned = 0;
#ifdef TURNS_SQUARES
        if (right.down == 1) turned = depth - depth % LANES;
        for (long j = 0; j < columns; j += LANES)
            for (long k = 0; k < turned; k += LANES)
                turn(panel + k * width + j, width, from(right, k, j).at, right.across, columns - j);
#endif
        for (long j = 0; j < columns; j++)
            _Pragma("GCC unroll 4") for (long k = turned; k < depth; k++)
                panel[k * width + j] = right.at[k * right.down + j * right.across];
    }
}

INLINE void tile(Matrix target, Matrix left, const T *panel, long step, long rows, long depth,
                 long columns, int adds, const int height, const int vectors) {
    Vector sums[8][WIDE];
    const T *lines[8];
    UNROLLED for (int i = 0; i < height; i++) {
        lines[i] = left.at + least(i, rows - 1) * left.down;
        UNROLLED for (int v = 0; v < vectors; v++) sums[i][v] = (Vector){0};
    }
    for (long k = 0; k < depth; k++)
        UNROLLED for (int i = 0; i < height; i++)
            UNROLLED for (int v = 0; v < vectors; v++)
                sums[i][v] += lines[i][k * left.across] * ((const Vector *)(panel + k * step))[v];

    if (target.across == 1 && columns == vectors * LANES) {
        UNROLLED for (int i = 0; i < height; i++)
            if (i < rows)
                UNROLLED for (int v = 0; v < vectors; v++) {
                    Vector *place = (Vector *)(target.at + i * target.down) + v;
                    if (adds) *place += sums[i][v];
                    else *place = sums[i][v];
                }
        return;
    }
    T spilled[8][WIDE * LANES] __attribute__((aligned(BYTES)));
    UNROLLED for (int i = 0; i < height; i++)
        UNROLLED for (int v = 0; v < vectors; v++) ((Vector *)spilled[i])[v] = sums[i][v];
    for (long j = 0; j < columns; j++)
        UNROLLED for (int i = 0; i < height; i++)
            if (i < rows) {
                T *place = from(target, i, j).at;
                *place = adds ? *place + spilled[i][j] : spilled[i][j];
            }
}

INLINE void strip(Matrix target, Matrix left, Matrix right, long rows, long depth, long columns,
                  const int height, const int vectors) {
    T panel[4 * DEPTH * LANES] __attribute__((aligned(BYTES)));
    const long most = 4 * DEPTH / vectors;
    int in_place = right.across == 1 && columns == vectors * LANES && rows <= 3 * height;
    for (long k = 0; k < depth; k += most) {
        long part = least(most, depth - k), step = in_place ? right.down : vectors * LANES;
        if (!in_place) pack(panel, from(right, k, 0), part, columns, vectors);
        for (long i = 0; i < rows; i += height)
            tile(from(target, i, 0), from(left, i, k), in_place ? from(right, k, 0).at : panel,
                 step, rows - i, part, columns, k > 0, height, vectors);
    }
}

static void block(Matrix target, Matrix left, Matrix right, long rows, long depth, long columns) {
    for (long j = 0; j < columns;) {
        Matrix own = from(target, 0, j), part = from(right, 0, j);
        long rest = columns - j, width = rest > WIDE / 2 * LANES ? WIDE * LANES : LANES;
        if (width > LANES) strip(own, left, part, rows, depth, least(rest, width), 5, WIDE);
        else strip(own, left, part, rows, depth, least(rest, width), 8, 1);
        j += width;
    }
}

/* In cycles, roughly: the multiplications, and the entries that are moved one at a time. */
static long cost(Matrix target, Matrix right, long rows, long depth, long columns) {
    long vectors = (columns + LANES - 1) / LANES;
    long packing = right.across == 1 ? vectors : 2 * columns;
#ifdef TURNS_SQUARES
    if (right.across != 1 && right.down == 1 && depth >= LANES) packing = 5 * vectors;
#endif
    return rows * depth * vectors + depth * packing +
           (target.across == 1 ? 0 : 2 * rows * columns * (1 + depth / DEPTH));
}

void product(Matrix target, Matrix left, Matrix right, long rows, long depth, long columns,
             int threads) {
    if (cost(transposed(target), transposed(left), columns, depth, rows) <
        cost(target, right, rows, depth, columns)) {
        product(transposed(target), transposed(right), transposed(left), columns, depth, rows,
                threads);
        return;
    }
    if (threads == 1 || rows * depth * columns < 500000) {
        block(target, left, right, rows, depth, columns);
        return;
    }
    long panels = (columns + WIDE * LANES - 1) / (WIDE * LANES);
    int by_columns = panels % threads == 0 || panels > 4 * threads;
    long share = by_columns ? (panels + threads - 1) / threads * WIDE * LANES
                            : (rows + threads - 1) / threads;
#pragma omp parallel for num_threads(threads)
    for (long first = 0; first < (by_columns ? columns : rows); first += share)
        if (by_columns)
            block(from(target, 0, first), left, from(right, 0, first), rows, depth,
                  least(share, columns - first));
        else
            block(from(target, first, 0), from(left, first, 0), right, least(share, rows - first),
                  depth, columns);
}
