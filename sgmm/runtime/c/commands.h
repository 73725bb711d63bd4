/* Finding the commands on a path, and how sure each is. This follows sgmm/decoding/spotting.py. */
#ifndef SGMM_COMMANDS_H
#define SGMM_COMMANDS_H

#include "search.h"
#include "sgmm.h"

typedef struct {
    bool is_present; /* The model listens for commands. If not, all the rest is zero. */
    bool needs_waking;
    uint32_t other_word; /* stands for all other sound */
    uint32_t most_words, most_slots; /* of a path, and of a command */
    uint32_t awake, nearby, spared; /* frames */
    const float *least_evidence, *crowd_weights; /* of a command, and of a keyword */
    float evidence_weight, misfit_weight, misfit_share, bearable, least_misfit, least_confidence;
    Column is_first, waits, is_keyword, is_decoy, intents, first_slots; /* of each word */
    Column names, values, jsons; /* of each slot that a word fills. These lie in `text`. */
    const char *text;
} Grammar;

typedef struct {
    const Grammar *grammar;
    SgmmSlot *slots;
    uint32_t judged; /* the frame of this search up to which commands have been */
    uint64_t awake_until; /* past the last frame at which a command may begin */
    uint32_t begun; /* the place in the path of a command that is not yet judged, or its length */
} Spotter;

void sgmm_read_grammar(Reader *reader, Grammar *grammar, uint32_t words);
/* Finds the next command that is sure enough, and has been followed by enough at frame `now`. Its
 * words are those from `begun` up to the place that is returned, which is 0 if there is none.
 * The path begins at the stream's frame `first`. The command's times are left to the caller. */
uint32_t sgmm_spot(Spotter *spotter, const Step *path, uint32_t length, uint64_t first,
                   uint32_t now, SgmmCommand *command);

#endif
