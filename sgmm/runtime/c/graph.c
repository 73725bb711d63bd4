#include "graph.h"

enum { MOST_COST = 710 }; /* the logarithm of the largest double */
enum { FEW_NGRAMS = 8 }; /* are quicker to add up again than to remember */

static void read_ngrams(Reader *reader, Ngrams *ngrams) {
    uint32_t count = sgmm_read_count(reader);
    ngrams->histories = sgmm_read_count(reader);
    Table table = sgmm_read_table(reader, count);
    ngrams->codes = sgmm_read_column(reader, &table, CODES);
    ngrams->words = sgmm_read_column(reader, &table, NO_LIMIT); /* They are only compared. */
    table = sgmm_read_table(reader, ngrams->histories + 1);
    ngrams->backoff_codes = sgmm_read_column(reader, &table, CODES);
    ngrams->first_ngrams = sgmm_read_column(reader, &table, count + 1);
    ngrams->shorter = sgmm_read_column(reader, &table, NO_LIMIT);
    for (uint32_t history = 1; history < ngrams->histories && !reader->is_damaged; history++)
        sgmm_require(reader, cell(&ngrams->shorter, history) < history); /* so backing off ends */
    ngrams->marks = sgmm_read_bytes(reader, (count + 31) / 32 * sizeof(uint32_t));
    ngrams->ranks = sgmm_read_bytes(reader, (count + 31) / 32 * sizeof(uint32_t));
    const void *probabilities = sgmm_read_bytes(reader, sizeof ngrams->probabilities);
    const void *backoffs = sgmm_read_bytes(reader, sizeof ngrams->backoffs);
    if (reader->is_damaged) return;
    /* Copied, because the file is not aligned for doubles. */
    memcpy(ngrams->probabilities, probabilities, sizeof ngrams->probabilities);
    memcpy(ngrams->backoffs, backoffs, sizeof ngrams->backoffs);
}

/* The first n-gram in [first, stop) whose word is at least `word`, or `stop`. */
static uint32_t first_from(const Ngrams *ngrams, uint32_t first, uint32_t stop, uint32_t word) {
    while (first < stop) {
        uint32_t middle = (first + stop) / 2;
        if (cell(&ngrams->words, middle) < word)
            first = middle + 1;
        else
            stop = middle;
    }
    return first;
}

static uint32_t count_bits(uint32_t bits) {
    bits -= bits >> 1 & 0x55555555;
    bits = (bits & 0x33333333) + (bits >> 2 & 0x33333333);
    return ((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101 >> 24;
}

/* EMPTY_HISTORY if the n-gram is not one. */
static uint32_t as_history(const Ngrams *ngrams, uint32_t ngram) {
    uint32_t up_to_it = ngrams->marks[ngram / 32] << (31 - ngram % 32);
    uint32_t history = ngrams->ranks[ngram / 32] + count_bits(up_to_it);
    return up_to_it >> 31 && history < ngrams->histories ? history : EMPTY_HISTORY;
}

Sequel sgmm_follow(const Ngrams *ngrams, uint32_t history, uint32_t word) {
    Sequel sequel = {EMPTY_HISTORY, LEAST_PROBABILITY, false};
    double weight = 1;
    for (uint32_t tail = history;; tail = cell(&ngrams->shorter, tail)) {
        uint32_t first = cell(&ngrams->first_ngrams, tail);
        uint32_t stop = cell(&ngrams->first_ngrams, tail + 1);
        uint32_t ngram = tail ? first_from(ngrams, first, stop, word) : word;
        if (ngram < stop && cell(&ngrams->words, ngram) == word) {
            double probability = weight * ngrams->probabilities[cell(&ngrams->codes, ngram)];
            if (probability > sequel.probability) sequel.probability = probability;
            if (!sequel.history) sequel.history = as_history(ngrams, ngram);
            sequel.is_listed |= tail == history;
        }
        if (tail == EMPTY_HISTORY) return sequel;
        weight *= ngrams->backoffs[cell(&ngrams->backoff_codes, tail)];
    }
}

void sgmm_read_graph(Reader *reader, Graph *graph, uint32_t states) {
    graph->arcs = sgmm_read_count(reader);
    uint32_t labels = sgmm_read_count(reader), runs = sgmm_read_count(reader);
    uint32_t words = sgmm_read_count(reader), letters = sgmm_read_count(reader);
    graph->word_count = words;
    graph->levels = sgmm_read_number(reader, 1, UINT8_MAX);
    graph->end_label = sgmm_read_number(reader, 1, labels - 1);
    graph->is_closed = sgmm_read_flag(reader);

    Table table = sgmm_read_table(reader, graph->arcs);
    graph->targets = sgmm_read_column(reader, &table, NO_LIMIT);
    graph->is_last = sgmm_read_column(reader, &table, NO_LIMIT);
    graph->labels = sgmm_read_column(reader, &table, labels);
    graph->cost_bits = sgmm_read_column(reader, &table, NO_LIMIT);
    graph->states = sgmm_read_column(reader, &table, states + graph->levels);

    table = sgmm_read_table(reader, labels);
    graph->parents = sgmm_read_column(reader, &table, labels);
    graph->words = sgmm_read_column(reader, &table, words);
    graph->first_runs = sgmm_read_column(reader, &table, NO_LIMIT);
    graph->stop_runs = sgmm_read_column(reader, &table, runs + 1);
    graph->masses = sgmm_read_floats(reader, labels);
    table = sgmm_read_table(reader, runs);
    graph->run_starts = sgmm_read_column(reader, &table, NO_LIMIT);
    graph->run_stops = sgmm_read_column(reader, &table, NO_LIMIT);

    table = sgmm_read_table(reader, words);
    graph->spellings = sgmm_read_column(reader, &table, letters);
    graph->text = sgmm_read_bytes(reader, letters);
    sgmm_require(reader, graph->text && !graph->text[letters - 1]);
    read_ngrams(reader, &graph->ngrams);
}

/* The probability of a history's own n-grams beyond a branch. */
static float own_mass(const Graph *graph, Memo *memo, uint32_t history, uint32_t branch) {
    const Ngrams *ngrams = &graph->ngrams;
    uint32_t ngram = cell(&ngrams->first_ngrams, history);
    uint32_t stop = cell(&ngrams->first_ngrams, history + 1);
    bool is_long = stop - ngram > FEW_NGRAMS;
    Crossing *row = memo_row(memo, ~history, branch); /* under a key that is no history */
    if (is_long && row->history == ~history && row->label == branch) return row->cost;
    uint32_t run = cell(&graph->first_runs, branch), stop_run = cell(&graph->stop_runs, branch);
    double total = 0;
    while (ngram < stop && run < stop_run) {
        uint32_t word = cell(&ngrams->words, ngram), run_start = cell(&graph->run_starts, run);
        if (word >= cell(&graph->run_stops, run)) {
            run++;
        } else if (word < run_start) {
            ngram = first_from(ngrams, ngram + 1, stop, run_start);
        } else { /* Above zero even as a float, because zero means that the history backs off. */
            double probability = ngrams->probabilities[cell(&ngrams->codes, ngram++)];
            total += GREATER(probability, 1e-37);
        }
    }
    if (is_long) *row = (Crossing){~history, branch, EMPTY_HISTORY, (float)total};
    return (float)total;
}

/* m(h, b) over the unigram model's. `kept` is the history that matters beyond the branch. */
static double gain(const Graph *graph, Memo *memo, uint32_t history, uint32_t branch,
                   uint32_t *kept) {
    double total = 0, weight = 1;
    for (*kept = EMPTY_HISTORY; history; history = cell(&graph->ngrams.shorter, history)) {
        double mass = own_mass(graph, memo, history, branch);
        if (mass > 0 && !*kept) *kept = history;
        total += weight * mass;
        weight *= graph->ngrams.backoffs[cell(&graph->ngrams.backoff_codes, history)];
    }
    total = total / graph->masses[branch] + weight;
    return GREATER(total, LEAST_PROBABILITY);
}

/* The logarithm of a ratio that may be beyond a float's range. */
static float cost_of(double ratio) {
    float cost = 0;
    for (; ratio > 0x1p64 && cost < MOST_COST; ratio *= 0x1p-64) cost += 64 * (float)LOG_TWO;
    for (; ratio < 0x1p-64 && cost > -MOST_COST; ratio *= 0x1p64) cost -= 64 * (float)LOG_TWO;
    return cost + logarithm((float)ratio);
}

Crossing sgmm_work_out_crossing(const Graph *graph, Memo *memo, uint32_t history, uint32_t label) {
    uint32_t parent = cell(&graph->parents, label), next_history;
    double paid = parent ? gain(graph, memo, history, parent, &next_history) : 1, due;
    if (label <= graph->end_label) {
        Sequel sequel = sgmm_follow(&graph->ngrams, history, cell(&graph->words, label));
        next_history = label == graph->end_label ? EMPTY_HISTORY : sequel.history;
        due = sequel.probability / graph->masses[label];
    } else {
        due = gain(graph, memo, history, label, &next_history);
    }
    return (Crossing){history, label, next_history, cost_of(paid / due)};
}
