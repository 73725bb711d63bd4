/* Comparisons are written so that a cost which is not a number loses. */
#include "search.h"

#include <math.h>

enum { MOST_TOKENS = 1 << 22 };
#define BEAM_SLACK 0.5f /* The next frame's best is not known until all its tokens are made. */

enum { BINS = 512, BEAMS = 4 }; /* The costs' histogram has so many bins, over so many beams. */

/* The slot that has this token, or else the empty one for it. */
static inline uint32_t *slot_for(const TokenSet *set, uint32_t node, uint32_t history) {
    for (uint32_t place = (node + history * 40503) * 0x9E3779B1 >> 7;; place++) {
        uint32_t *slot = &set->slots[place & set->mask];
        if (!*slot) return slot;
        const Token *token = &set->tokens[*slot - 1];
        if (token->node == node && token->history == history) return slot;
    }
}

static void place_tokens(TokenSet *set, uint32_t capacity, Arena *arena) {
    uint32_t slots = 1;
    while (slots < 2 * capacity) slots *= 2;
    *set = (TokenSet){.capacity = capacity, .mask = slots - 1};
    set->tokens = take(arena, capacity, sizeof(Token));
    set->slots = take(arena, slots, sizeof(uint32_t));
}

static void clear_tokens(TokenSet *set) {
    set->count = 0;
    memset(set->slots, 0, (set->mask + 1) * sizeof(uint32_t));
}

/* NULL if there are none. */
static const Token *best_token(const Token *tokens, uint32_t count) {
    const Token *best = count ? tokens : NULL;
    for (uint32_t place = 1; place < count; place++)
        if (tokens[place].cost < best->cost) best = &tokens[place];
    return best;
}

/* The beam above the `lowest` cost that keeps as many tokens as the pruning allows. */
static float beam_for(const Token *tokens, uint32_t count, float lowest, const Pruning *pruning) {
    if (count <= pruning->least) return BEAMS * pruning->beam;
    uint32_t histogram[BINS + 1] = {0}, kept = 0, bins = 0;
    float width = BEAMS * pruning->beam / BINS, bins_a_unit = 1 / width;
    for (uint32_t place = 0; place < count; place++) {
        float bin = (tokens[place].cost - lowest) * bins_a_unit;
        histogram[bin < BINS ? (int)bin : BINS]++;
    }
    while (bins < BINS && kept < pruning->most && (kept < pruning->least || bins < BINS / BEAMS))
        kept += histogram[bins++];
    return (float)bins * width;
}

/* Drops the tokens that cost more. */
static void shed_tokens(TokenSet *set, float cutoff) {
    uint32_t count = set->count;
    clear_tokens(set);
    for (uint32_t place = 0; place < count; place++) {
        Token token = set->tokens[place];
        if (token.cost > cutoff) continue;
        set->tokens[set->count++] = token;
        *slot_for(set, token.node, token.history) = set->count;
    }
}

void sgmm_read_search(Reader *reader, SearchSettings *settings, uint32_t states) {
    settings->scale = sgmm_read_float(reader);
    settings->penalty = sgmm_read_float(reader);
    settings->pruning.beam = sgmm_read_float(reader);
    settings->pruning.least = sgmm_read_number(reader, 0, MOST_TOKENS);
    settings->pruning.most = sgmm_read_number(reader, 1, MOST_TOKENS);
    settings->most_tokens = sgmm_read_number(reader, 1, MOST_TOKENS);
    settings->most_junctions = sgmm_read_number(reader, 1, MOST_TOKENS);
    settings->memo_size = 1u << sgmm_read_number(reader, 0, 22);
    settings->silence_states = sgmm_read_number(reader, 0, states);
    settings->stay_costs = sgmm_read_floats(reader, states);
    settings->enter_costs = sgmm_read_floats(reader, states);
    sgmm_require(reader, settings->pruning.beam > 0);
    settings->background = (Background){0};
    if (reader->version < 2 || !sgmm_read_flag(reader)) return;
    settings->background.first_state = sgmm_read_number(reader, 0, states);
    settings->background.states = sgmm_read_number(reader, 1, states);
    settings->background.remembered = 1u << sgmm_read_number(reader, WAY_BITS, 16);
    settings->background.score = sgmm_read_float(reader);
    settings->background.usual_spread = sgmm_read_float(reader);
    settings->background.doubt_weight = sgmm_read_float(reader);
    settings->deficit_scale = sgmm_read_float(reader);
    settings->credit = sgmm_read_float(reader);
    settings->allowed = sgmm_read_float(reader);
    settings->most_deficit = sgmm_read_float(reader);
}

void sgmm_place_search(Search *search, const Graph *graph, const SearchSettings *settings,
                       Scorer *scorer, uint32_t most_words, Arena *arena) {
    *search = (Search){.graph = graph, .settings = settings, .scorer = scorer};
    search->memo = (Memo){take(arena, settings->memo_size, sizeof(Crossing)), settings->memo_size};
    if (search->memo.rows) memset(search->memo.rows, 0, settings->memo_size * sizeof(Crossing));
    search->active = take(arena, settings->most_tokens, sizeof(Token));
    place_tokens(&search->next, settings->most_tokens, arena);
    place_tokens(&search->junctions, settings->most_junctions, arena);
    search->trail_capacity = settings->most_tokens + most_words;
    search->trail = take(arena, search->trail_capacity, sizeof(Step));
    search->new_places = take(arena, search->trail_capacity, sizeof(uint32_t));
}

void sgmm_begin_search(Search *search) {
    uint32_t history = sgmm_follow(&search->graph->ngrams, EMPTY_HISTORY, START_WORD).history;
    search->active[0] = (Token){.history = history, .state = -1};
    search->active_count = search->trail_count = 1;
    search->frames = 0;
}

/* Keeps only the words on the active tokens' paths. A word lies after the one before it. */
static void collect_trail(Search *search) {
    uint32_t *places = search->new_places, count = search->trail_count;
    memset(places, 0, count * sizeof *places);
    for (uint32_t token = 0; token < search->active_count; token++)
        places[search->active[token].step.before] = 1;
    for (uint32_t old = count - 1; old > 0; old--)
        if (places[old]) places[search->trail[old].before] = 1;
    places[0] = 0;
    search->trail_count = 1;
    for (uint32_t old = 1; old < count; old++) {
        if (!places[old]) continue;
        places[old] = search->trail_count++;
        search->trail[places[old]] = search->trail[old];
        search->trail[places[old]].before = places[search->trail[old].before];
    }
    for (uint32_t token = 0; token < search->active_count; token++)
        search->active[token].step.before = places[search->active[token].step.before];
}

/* Prunes the next frame's tokens early, as that frame would. */
static void make_room(Search *search) {
    TokenSet *next = &search->next;
    float lowest = best_token(next->tokens, next->count)->cost;
    float beam = beam_for(next->tokens, next->count, lowest, &search->settings->pruning);
    if (!(lowest + beam < search->next_cutoff + BEAM_SLACK)) return;
    search->next_cutoff = LESSER(search->next_cutoff, lowest + beam);
    shed_tokens(next, search->next_cutoff);
}

/* Where to put a token that is within the beam. NULL if a better one has its node and history. */
static inline Token *admit(Search *search, uint32_t node, uint32_t history, int32_t state,
                           float cost) {
    TokenSet *set = state >= 0 ? &search->next : &search->junctions;
    if (state >= 0 && cost + search->margin < search->next_cutoff)
        search->next_cutoff = cost + search->margin;
    if (state >= 0 && set->count == set->capacity) make_room(search);
    uint32_t *slot = slot_for(set, node, history);
    if (*slot && !(cost < set->tokens[*slot - 1].cost)) return NULL;
    if (!*slot && set->count == set->capacity) {
        search->was_crowded = true;
        return NULL;
    }
    if (!*slot) *slot = ++set->count;
    Token *token = &set->tokens[*slot - 1];
    token->cost = cost;
    token->node = node;
    token->history = history;
    token->state = state;
    return token;
}

static inline float emitting_cost(Search *search, const float *transitions, int32_t state) {
    float score = score_of(search->scorer, (uint32_t)state, search->lane);
    return search->settings->scale * (transitions[state] - score) - search->lowest;
}

/* A label under the root starts a word, and puts the last one on the trail, once for all of a
 * token's arcs: `finished` is its place there. */
static void pass_label(Search *search, Step *step, uint32_t label, uint32_t *finished) {
    const Graph *graph = search->graph;
    if (label != graph->end_label && !cell(&graph->parents, label)) {
        if (step->word && !*finished && search->trail_count < search->trail_capacity) {
            *finished = search->trail_count++;
            search->trail[*finished] = *step;
        }
        search->was_crowded |= step->word && !*finished;
        if (*finished) step->before = *finished;
        *step = (Step){step->before, 0, (uint16_t)search->frames, step->end, 0, 0};
    }
    if (label < graph->end_label) step->word = cell(&graph->words, label);
}

static int16_t with_cost(int16_t units, float cost) {
    float sum = GREATER(units + cost / COST_UNIT, -INT16_MAX); /* also of NaN */
    return (int16_t)LESSER(sum + (sum < 0 ? -0.5f : 0.5f), INT16_MAX);
}

/* Adds this frame to the token's word, unless it is silence. */
static inline void count_frame(Search *search, Token *token, uint32_t age) {
    const SearchSettings *settings = search->settings;
    token->age = age;
    if (token->state < (int32_t)settings->silence_states) return;
    token->step.end = (uint16_t)(search->frames + 1);
    if (!settings->background.states) return;
    float deficit =
        -settings->deficit_scale * score_of(search->scorer, (uint32_t)token->state, search->lane);
    deficit = LESSER(deficit, settings->most_deficit);
    Step *step = &token->step;
    float gain = settings->credit - deficit - search->scorer->doubts[search->lane];
    step->evidence = with_cost(step->evidence, gain / (float)age);
    step->misfit = with_cost(step->misfit, GREATER(deficit - settings->allowed, 0));
}

static void expand(Search *search, const Token *from) {
    const Graph *graph = search->graph;
    const SearchSettings *settings = search->settings;
    const Token source = *from;
    Token *token;
    if (source.state >= 0) {
        float cost = source.cost + emitting_cost(search, settings->stay_costs, source.state);
        if (cost <= search->next_cutoff &&
            (token = admit(search, source.node, source.history, source.state, cost))) {
            token->step = source.step;
            count_frame(search, token, source.age + 1);
        }
    }
    for (uint32_t arc = source.node, stop = graph->arcs, finished = 0; arc < stop; arc++) {
        if (cell(&graph->is_last, arc)) stop = arc + 1;
        uint32_t label = cell(&graph->labels, arc), history = source.history;
        int32_t state = (int32_t)((int64_t)cell(&graph->states, arc) - graph->levels);
        float cost = source.cost + as_float(cell(&graph->cost_bits, arc));
        if (label && label < graph->end_label) cost += settings->penalty;
        /* The graph's own cost is right for a branch with no history. */
        if (label && (history || label <= graph->end_label)) {
            Crossing crossing = cross(graph, &search->memo, history, label);
            history = crossing.next_history;
            cost += crossing.cost;
        }
        if (state >= 0) cost += emitting_cost(search, settings->enter_costs, state);
        if (!(cost <= (state >= 0 ? search->next_cutoff : search->cutoff))) continue;
        if (!(token = admit(search, cell(&graph->targets, arc), history, state, cost))) continue;
        token->step = source.step;
        if (label) pass_label(search, &token->step, label, &finished);
        count_frame(search, token, 1);
    }
}

/* From the active tokens, through the junctions a level at a time, to the next frame's. */
static void spread(Search *search) {
    TokenSet *junctions = &search->junctions;
    if (search->trail_capacity - search->trail_count < search->settings->most_tokens / 2)
        collect_trail(search);
    clear_tokens(&search->next);
    clear_tokens(junctions);
    for (uint32_t place = 0; place < search->active_count; place++)
        if (search->active[place].cost <= search->cutoff) expand(search, &search->active[place]);
    for (int32_t level = -1; level >= -(int32_t)search->graph->levels; level--)
        for (uint32_t place = 0; place < junctions->count; place++)
            if (junctions->tokens[place].state == level) expand(search, &junctions->tokens[place]);
}

void sgmm_advance(Search *search, uint32_t lane) {
    const SearchSettings *settings = search->settings;
    const Token *best = best_token(search->active, search->active_count);
    if (best) {
        float beam = beam_for(search->active, search->active_count, best->cost, &settings->pruning);
        search->lane = lane;
        search->lowest = best->cost;
        search->cutoff = best->cost + beam;
        search->margin = beam + BEAM_SLACK;
        search->next_cutoff = INFINITY;
        if (best->state >= 0) {
            float stay = emitting_cost(search, settings->stay_costs, best->state);
            search->next_cutoff = best->cost + stay + search->margin;
        }
        spread(search);
        Token *spent = search->active;
        search->active = search->next.tokens;
        search->active_count = search->next.count;
        search->next.tokens = spent;
    }
    search->frames++;
}

Step sgmm_best_so_far(const Search *search) {
    const Token *best = best_token(search->active, search->active_count);
    return best ? best->step : (Step){0};
}

Step sgmm_end_search(Search *search, bool *is_complete) {
    *is_complete = false;
    if (!search->frames) return (Step){0};
    search->cutoff = INFINITY;
    search->next_cutoff = -INFINITY; /* for junctions alone */
    spread(search);
    uint32_t slot = *slot_for(&search->junctions, search->graph->arcs, EMPTY_HISTORY);
    *is_complete = slot;
    return slot ? search->junctions.tokens[slot - 1].step : sgmm_best_so_far(search);
}
