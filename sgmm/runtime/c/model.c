#include "model.h"

enum { VERSION = 2, OPEN_MODEL_BYTES = 7168 }; /* The second is promised in sizes.h. */
#define MAGIC 0x4D4D4753 /* "SGMM", on a little-endian machine */

typedef struct {
    uint32_t magic, version;
    uint64_t size; /* of the whole file */
    uint64_t sum, sum_of_sums; /* Fletcher's, of the 32-bit words after the header */
} Header;

/* These sums catch any change to one or two words, at several times the speed of a CRC. */
static bool sums_match(const Header *header, const uint32_t *words, size_t count) {
    uint64_t sum = 0, sum_of_sums = 0;
    for (size_t place = 0; place < count; place++) {
        sum += words[place];
        sum_of_sums += sum;
    }
    return sum == header->sum && sum_of_sums == header->sum_of_sums;
}

static void read_endings(Reader *reader, Endings *endings) {
    endings->pause = sgmm_read_number(reader, 0, UINT16_MAX);
    endings->hesitation = sgmm_read_number(reader, 0, UINT16_MAX);
    endings->long_length = sgmm_read_number(reader, 0, UINT16_MAX);
    endings->short_pause = sgmm_read_number(reader, 0, UINT16_MAX);
    endings->longest = sgmm_read_number(reader, 1, UINT16_MAX - BLOCK);
}

typedef char ModelFits[sizeof(SgmmModel) <= OPEN_MODEL_BYTES ? 1 : -1]; /* as stream.c asserts */

size_t sgmm_model_size(void) { return sizeof(SgmmModel); }

SgmmStatus sgmm_model_open(SgmmModel *model, const void *bytes, size_t size) {
    Header header = {0};
    if (size) memcpy(&header, bytes, LESSER(size, sizeof header));
    if (header.magic != MAGIC) return SGMM_NOT_A_MODEL;
    if (size < sizeof header) return SGMM_TRUNCATED;
    if (!header.version || header.version > VERSION) return SGMM_OTHER_VERSION;
    if (size < header.size) return SGMM_TRUNCATED;
    if ((uintptr_t)bytes % sizeof(uint32_t)) return SGMM_MISALIGNED;
    const uint32_t *words = (const uint32_t *)bytes + sizeof header / sizeof *words;
    if (size != header.size || !sums_match(&header, words, (size - sizeof header) / sizeof *words))
        return SGMM_DAMAGED;

    /* Sums can be made to match, so every index is checked too. */
    Reader reader = {.bytes = bytes, .size = size, .place = sizeof header};
    reader.version = header.version;
    sgmm_read_front_end(&reader, &model->front_end);
    sgmm_read_acoustics(&reader, &model->acoustics, model->front_end.projection.dim);
    sgmm_read_search(&reader, &model->search, model->acoustics.states);
    sgmm_read_graph(&reader, &model->graph, model->acoustics.states);
    read_endings(&reader, &model->endings);
    sgmm_read_grammar(&reader, &model->grammar, model->graph.word_count);
    return reader.is_damaged || reader.place != size ? SGMM_DAMAGED : SGMM_OK;
}

uint32_t sgmm_sample_rate(const SgmmModel *model) { return model->front_end.bank.rate; }

const char *sgmm_explain(SgmmStatus status) {
    switch (status) {
    case SGMM_OK: return "all is well";
    case SGMM_NOT_A_MODEL: return "not a model from sgmm export, or not a little-endian machine";
    case SGMM_OTHER_VERSION: return "of another format version: build the sources exported with it";
    case SGMM_TRUNCATED: return "the model is truncated";
    case SGMM_DAMAGED: return "the model is damaged";
    case SGMM_MISALIGNED: return "the model's bytes must start at a multiple of 4";
    case SGMM_TOO_LONG: return "the recording is longer than the stream has room for";
    case SGMM_FINISHED: return "this stream is finished: start it again";
    case SGMM_NARROW_AUDIO: return "the audio is narrower than the model, so expect more errors";
    case SGMM_CROWDED: return "the search ran out of room: export with a greater max_active";
    }
    return "an unknown status";
}
