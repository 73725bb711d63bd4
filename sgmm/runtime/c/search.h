/* Viterbi beam search of one utterance, in memory of a fixed size. */
#ifndef SGMM_SEARCH_H
#define SGMM_SEARCH_H

#include "graph.h"
#include "scorer.h"

/* A word on a path. Frames count from the utterance's first. */
typedef struct {
    uint32_t before; /* the place in the trail of the word before it, or 0 */
    uint32_t word; /* 0 until the path has reached the word's leaf */
    uint16_t start, end; /* The end follows the last frame that was not silence. */
    int16_t evidence, misfit; /* in COST_UNIT, where commands are listened for */
} Step;

#define COST_UNIT (1.0f / 128)

typedef struct {
    float cost;
    uint32_t node, history;
    int32_t state; /* below 0 at a junction */
    uint32_t age; /* the frames for which it has been in that state */
    Step step;
} Token;

/* Of a fixed size, with one token for each node and history. */
typedef struct {
    Token *tokens;
    uint32_t count, capacity;
    uint32_t *slots, mask; /* a hash table of each token's place plus one */
} TokenSet;

typedef struct {
    float beam;
    uint32_t least, most; /* tokens to keep, whatever the beam */
} Pruning;

typedef struct {
    float scale, penalty; /* of acoustic and transition costs, and for each word */
    Pruning pruning;
    uint32_t most_tokens, most_junctions, memo_size;
    uint32_t silence_states; /* They are the first. */
    Background background;
    float deficit_scale; /* from scores to deficits */
    float credit, allowed; /* deficits at which a frame gives no evidence, and no misfit */
    float most_deficit;
    const float *stay_costs, *enter_costs; /* of each state */
} SearchSettings;

typedef struct {
    const Graph *graph;
    const SearchSettings *settings;
    Scorer *scorer;
    Memo memo;
    Token *active; /* after the last frame */
    uint32_t active_count, frames;
    TokenSet next, junctions;
    Step *trail; /* the words that paths have finished, from place 1 */
    uint32_t trail_count, trail_capacity, *new_places;
    bool was_crowded; /* A path within the beam has been dropped for lack of room. */

    /* Of the frame in hand. Costs are kept small by taking off the last frame's lowest. */
    uint32_t lane;
    float lowest, cutoff, next_cutoff, margin;
} Search;

void sgmm_read_search(Reader *reader, SearchSettings *settings, uint32_t states);
void sgmm_place_search(Search *search, const Graph *graph, const SearchSettings *settings,
                       Scorer *scorer, uint32_t most_words, Arena *arena);
void sgmm_begin_search(Search *search);
/* Takes one frame of the scorer's block. */
void sgmm_advance(Search *search, uint32_t lane);
/* The last word of the best path up to now. */
Step sgmm_best_so_far(const Search *search);
/* The same for a whole sentence, if any path can end one. The search must then begin again. */
Step sgmm_end_search(Search *search, bool *is_complete);

#endif
