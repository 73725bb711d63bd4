/* What the search walks: a tree of the pronunciations' starts, in tied states, with unigram costs.
 *
 * Labels mark its branches and leaves. With m(h, b) the probability after history h of all the
 * words beyond branch b, a path that has reached b has paid -log m(h, b). Crossing a label adds
 * what that differs by from the graph's own cost. */
#ifndef SGMM_GRAPH_H
#define SGMM_GRAPH_H

#include "reader.h"

enum { EMPTY_HISTORY, CODES = 256 };
enum { START_WORD, END_WORD }; /* of a sentence */
#define LEAST_PROBABILITY 1e-300

/* The packed n-grams, sorted by order, history and word. One that is continued, or has a back-off
 * weight, is a history too, and counting the marks before it gives its number as one. */
typedef struct {
    uint32_t histories;
    Column codes, words; /* of each n-gram */
    Column backoff_codes, first_ngrams; /* of each history */
    Column shorter; /* each history's longest ending that is a history too */
    const uint32_t *marks, *ranks; /* a bit for each n-gram, and the bits set before each 32 */
    double probabilities[CODES], backoffs[CODES];
} Ngrams;

typedef struct {
    uint32_t history; /* after the word */
    double probability; /* the greatest among all orders, as in a static graph */
    bool is_listed; /* by the history itself */
} Sequel;

typedef struct {
    /* A node goes by the number of its first arc: 0 is the start, and `arcs` the final node. */
    uint32_t arcs;
    Column targets, labels, cost_bits, is_last; /* of each arc */
    /* The state that an arc's target emits, plus `levels`. Below that it is a junction, which emits
     * nothing, and leads only to junctions that are lower still. */
    Column states;
    uint32_t levels;
    /* Label 0 is none, or the root. Then come the leaves, the sentence's end, and the branches. */
    uint32_t end_label;
    Column parents, words, first_runs, stop_runs; /* of each label */
    const float *masses; /* the unigram probability beyond each label */
    Column run_starts, run_stops; /* the words beyond a branch, as sorted ranges */
    uint32_t word_count;
    Column spellings; /* where each word's text starts. A tag's is empty. */
    const char *text;
    bool is_closed; /* a list of phrases, as version 1 has them */
    Ngrams ngrams;
} Graph;

typedef struct {
    uint32_t history, label, next_history;
    float cost;
} Crossing;

/* Recent crossings. It starts as zeros, and its size is a power of two. */
typedef struct {
    Crossing *rows;
    uint32_t size;
} Memo;

void sgmm_read_graph(Reader *reader, Graph *graph, uint32_t states);
Sequel sgmm_follow(const Ngrams *ngrams, uint32_t history, uint32_t word);
Crossing sgmm_work_out_crossing(const Graph *graph, Memo *memo, uint32_t history, uint32_t label);

/* Sibling labels are neighbours, and are asked for together. */
static inline Crossing *memo_row(Memo *memo, uint32_t history, uint32_t label) {
    return &memo->rows[((history * 0x9E3779B1 >> 9) + label) & (memo->size - 1)];
}

static inline Crossing cross(const Graph *graph, Memo *memo, uint32_t history, uint32_t label) {
    Crossing *row = memo_row(memo, history, label);
    if (row->history != history || row->label != label)
        *row = sgmm_work_out_crossing(graph, memo, history, label);
    return *row;
}

#endif
