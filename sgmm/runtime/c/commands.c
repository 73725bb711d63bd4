#include "commands.h"

void sgmm_read_grammar(Reader *reader, Grammar *grammar, uint32_t words) {
    *grammar = (Grammar){.is_present = reader->version > 1 && sgmm_read_flag(reader)};
    if (!grammar->is_present) return;
    grammar->needs_waking = sgmm_read_flag(reader);
    uint32_t *counts[] = {&grammar->most_words, &grammar->most_slots, &grammar->awake,
                          &grammar->nearby, &grammar->spared};
    for (size_t at = 0; at < sizeof counts / sizeof *counts; at++)
        *counts[at] = sgmm_read_number(reader, 0, UINT16_MAX);
    grammar->least_evidence = sgmm_read_floats(reader, 2);
    grammar->crowd_weights = sgmm_read_floats(reader, 2);
    grammar->evidence_weight = sgmm_read_float(reader);
    grammar->misfit_weight = sgmm_read_float(reader);
    grammar->misfit_share = sgmm_read_float(reader);
    grammar->bearable = sgmm_read_float(reader);
    grammar->least_misfit = sgmm_read_float(reader);
    grammar->least_confidence = sgmm_read_float(reader);
    grammar->other_word = sgmm_read_number(reader, 0, UINT32_MAX);
    uint32_t slots = sgmm_read_count(reader), letters = sgmm_read_count(reader);

    Table table = sgmm_read_table(reader, words + 1);
    grammar->is_first = sgmm_read_column(reader, &table, NO_LIMIT);
    grammar->is_keyword = sgmm_read_column(reader, &table, NO_LIMIT);
    grammar->is_decoy = sgmm_read_column(reader, &table, NO_LIMIT);
    grammar->waits = sgmm_read_column(reader, &table, NO_LIMIT);
    grammar->intents = sgmm_read_column(reader, &table, letters);
    grammar->first_slots = sgmm_read_column(reader, &table, slots);
    table = sgmm_read_table(reader, slots);
    grammar->names = sgmm_read_column(reader, &table, letters);
    grammar->values = sgmm_read_column(reader, &table, letters);
    grammar->jsons = sgmm_read_column(reader, &table, letters);
    grammar->text = sgmm_read_bytes(reader, letters);
    sgmm_require(reader, grammar->text && !grammar->text[letters - 1]);
}

/* Of the command that is the path's words from `begun` up to `stop`. */
static float confidence_of(const Spotter *spotter, const Step *path, uint32_t length,
                           uint32_t stop) {
    const Grammar *grammar = spotter->grammar;
    float evidence = 0, worst = 0, total = 0;
    for (const Step *step = path + spotter->begun; step < path + stop; step++) {
        evidence += step->evidence * COST_UNIT;
        worst = GREATER(step->misfit * COST_UNIT, worst);
        total += step->misfit * COST_UNIT;
    }
    int since = path[spotter->begun].start - (int)grammar->nearby, crowd = -(int)grammar->spared;
    for (const Step *step = path; step < path + length; step++)
        if (step->word == grammar->other_word)
            crowd += GREATER(step->end - GREATER(step->start, since), 0);
    bool kind = cell(&grammar->is_keyword, path[stop - 1].word);
    float needed = grammar->least_evidence[kind];
    needed += grammar->crowd_weights[kind] * (float)GREATER(crowd, 0);
    float bearable = grammar->misfit_share * GREATER(evidence, 0) + grammar->bearable;
    float fit = logarithm(bearable / ((worst + total) / 2 + grammar->least_misfit));
    float odds =
        LESSER(grammar->evidence_weight * (evidence - needed), grammar->misfit_weight * fit);
    return 1 / (1 + exponential(-odds));
}

/* Of two values for one slot, the later counts. */
static size_t fill_slots(Spotter *spotter, const Step *path, uint32_t stop) {
    const Grammar *grammar = spotter->grammar;
    size_t count = 0;
    for (const Step *step = path + spotter->begun; step < path + stop; step++) {
        uint32_t last = cell(&grammar->first_slots, step->word + 1);
        for (uint32_t row = cell(&grammar->first_slots, step->word); row < last; row++) {
            SgmmSlot slot = {grammar->text + cell(&grammar->names, row),
                             grammar->text + cell(&grammar->values, row),
                             grammar->text + cell(&grammar->jsons, row)};
            size_t place = 0;
            while (place < count && spotter->slots[place].name != slot.name) place++;
            if (place < grammar->most_slots) spotter->slots[place] = slot;
            count += place == count && place < grammar->most_slots;
        }
    }
    return count;
}

uint32_t sgmm_spot(Spotter *spotter, const Step *path, uint32_t length, uint64_t first,
                   uint32_t now, SgmmCommand *command) {
    const Grammar *grammar = spotter->grammar;
    spotter->begun = length;
    for (uint32_t place = 0; place < length; place++) {
        const Step *step = path + place;
        if (cell(&grammar->is_first, step->word))
            spotter->begun = step->start >= spotter->judged ? place : length;
        if (step->word == grammar->other_word || cell(&grammar->is_decoy, step->word))
            spotter->begun = length;
        uint32_t wait = cell(&grammar->waits, step->word);
        if (!wait || spotter->begun == length) continue;
        if (now - step->end < wait) break;
        spotter->judged = GREATER(step->end, path[spotter->begun].start + 1u);
        float confidence = confidence_of(spotter, path, length, place + 1);
        bool is_sure = confidence >= grammar->least_confidence;
        bool is_awake = first + path[spotter->begun].start < spotter->awake_until;
        if (is_sure && grammar->needs_waking && cell(&grammar->is_keyword, step->word)) {
            spotter->awake_until = first + step->end + grammar->awake + 1;
        } else if (is_sure && (is_awake || !grammar->needs_waking)) {
            spotter->awake_until = 0;
            *command = (SgmmCommand){.intent = grammar->text + cell(&grammar->intents, step->word),
                                     .slots = spotter->slots,
                                     .slot_count = fill_slots(spotter, path, place + 1),
                                     .confidence = confidence};
            return place + 1;
        }
        spotter->begun = length;
    }
    return 0;
}
