/* The elimination tree, as tree.py describes it and native.py hands it over. */

typedef struct {
    int64_t first, pivots; /* It eliminates the places first, ..., first + pivots - 1. */
    int64_t rows, rim;     /* The size of its rim with the ground, and where its list begins. */
    int64_t links;         /* Where the links that it assembles end. */
    int64_t panel;         /* Where its part of the factor begins. */
    int64_t work, parent;  /* Where its matrix and its parent's are on the stack; -1 for none. */
    int64_t clear;         /* For a leaf, where the matrices that it opens begin; otherwise -1. */
} Front;

typedef struct {
    int64_t nodes, free, fronts, links, pinned_links, factor_size, stack_size;
    const Front *front;
    const int32_t *place_of, *rim_places, *rim_slots;
    const int32_t *link_number, *link_places, *link_nodes, *link_rows, *link_entries, *pinned_link;
} Tree;

/* A front's matrix holds the weights below the diagonal, row by row. The last row is the ground. */
UNROLLED int64_t below(int64_t row) { return row * (row - 1) / 2; }

/* A panel holds the pivots' triangle, with inverses on its diagonal, and then the rim's rows. */
UNROLLED int64_t panel_row(int64_t row, int64_t pivots) {
    return row < pivots ? below(row + 1) : below(pivots + 1) + (row - pivots) * pivots;
}
