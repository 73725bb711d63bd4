/* From frames to utterances of timed words. This follows sgmm/recognition/streaming.py. */
#include "model.h"

enum { FRAMES_A_WORD = 6 }; /* There is room for an utterance of words that are all so short. */
enum { STATE_BYTES = 1280 }; /* for the struct, so that a stream's size is the same everywhere */
enum { WORD_BYTES = 24 }; /* likewise for an SgmmWord and an SgmmSlot */
#define LOUDEST 1e10f /* The energy of a greater sample could overflow. */

struct SgmmStream {
    const SgmmModel *model;
    SgmmListener *listener;
    SgmmCommandListener *command_listener;
    void *context;
    FrontEnd front_end;
    Scorer scorer;
    Search search;
    Spotter spotter;
    uint64_t first_frame; /* of the utterance */
    Step *path; /* its words in order, with any tags and fillers */
    bool *may_start; /* a phrase, at each of them */
    SgmmWord *words;
    uint32_t most_words;
    bool has_words, is_finished;
};

/* C99 has no static assertion, but refuses an array of negative size. */
typedef char SizesFit[sizeof(SgmmStream) <= STATE_BYTES &&
                              GREATER(sizeof(SgmmWord), sizeof(SgmmSlot)) <= WORD_BYTES
                          ? 1
                          : -1];

/* Returns the size of all that it placed, or 0 if it cannot be done. */
static size_t place(SgmmStream *stream, const SgmmModel *model, size_t length, void *memory) {
    size_t recorded = length ? length / model->front_end.bank.shift + 1 : 0;
    if (recorded > UINT16_MAX) return 0;
    uint32_t frames = length ? (uint32_t)recorded : model->endings.longest + BLOCK;
    Arena arena = {memory, STATE_BYTES};
    *stream = (SgmmStream){.model = model, .most_words = frames / FRAMES_A_WORD + BLOCK};
    const Grammar *grammar = &model->grammar;
    if (grammar->is_present) stream->most_words = grammar->most_words + SHORT_BLOCK;
    sgmm_place_front_end(&stream->front_end, &model->front_end, (uint32_t)recorded, &arena);
    sgmm_place_scorer(&stream->scorer, &model->acoustics, &model->search.background,
                      !model->front_end.is_learned, &arena);
    sgmm_place_search(&stream->search, &model->graph, &model->search, &stream->scorer,
                      stream->most_words, &arena);
    stream->path = take(&arena, stream->most_words, sizeof(Step));
    stream->may_start = take(&arena, stream->most_words + 1, sizeof(bool));
    stream->words = take(&arena, stream->most_words, WORD_BYTES);
    stream->spotter = (Spotter){.grammar = grammar};
    stream->spotter.slots = take(&arena, grammar->most_slots, WORD_BYTES);
    return arena.used == (size_t)arena.used ? (size_t)arena.used : 0;
}

/* Lays out the path that ends in `last`, and returns its length. */
static uint32_t trace(SgmmStream *stream, Step last) {
    const Step *trail = stream->search.trail;
    uint32_t length = last.word != 0;
    for (uint32_t at = last.before; at; at = trail[at].before) length++;
    stream->search.was_crowded |= length > stream->most_words;
    const Step *step = last.word ? &last : &trail[last.before];
    for (uint32_t place = length; place--; step = &trail[step->before])
        if (place < stream->most_words) stream->path[place] = *step;
    return LESSER(length, stream->most_words);
}

/* For version 1's list of phrases, whether the path is some in a row. Unless whole, the last may go
 * on. */
static bool is_allowed(SgmmStream *stream, uint32_t length, bool is_whole) {
    const Ngrams *ngrams = &stream->model->graph.ngrams;
    if (!stream->model->graph.is_closed) return true;
    bool *may_start = memset(stream->may_start, false, length + 1);
    for (uint32_t start = 0; start <= length; start++) {
        if (start && !may_start[start]) continue;
        Sequel sequel = sgmm_follow(ngrams, EMPTY_HISTORY, START_WORD);
        for (uint32_t place = start; sequel.is_listed; place++) {
            may_start[place] |= sgmm_follow(ngrams, sequel.history, END_WORD).is_listed;
            if (place == length && !is_whole) return true;
            if (place == length) break;
            sequel = sgmm_follow(ngrams, sequel.history, stream->path[place].word);
        }
    }
    return may_start[length];
}

/* At which a frame of the utterance starts, or `later` ones after it. */
static double seconds_at(const SgmmStream *stream, uint32_t frame, uint32_t later) {
    const FrontEndSettings *settings = &stream->model->front_end;
    uint64_t clock = sgmm_clock_of(&stream->front_end, stream->first_frame + frame) + later;
    return settings->first_second + (double)clock * settings->bank.shift / settings->bank.rate;
}

/* Fills in the words to give out, of the path's from `first` up to `stop`: all but the tags. */
static size_t spell(SgmmStream *stream, uint32_t first, uint32_t stop) {
    const Graph *graph = &stream->model->graph;
    size_t count = 0;
    for (const Step *step = stream->path + first; step < stream->path + stop; step++) {
        const char *text = graph->text + cell(&graph->spellings, step->word);
        uint32_t last = step->end > step->start ? step->end - 1u : step->start;
        SgmmWord word = {text, seconds_at(stream, step->start, 0), seconds_at(stream, last, 1)};
        if (*text) stream->words[count++] = word;
    }
    return count;
}

static void give_words(SgmmStream *stream, size_t count) {
    stream->has_words |= count > 0;
    if (count && stream->listener) stream->listener(stream->context, stream->words, count);
}

/* Gives each new command of the path that has been followed by enough at frame `now`. */
static void give_commands(SgmmStream *stream, uint32_t length, uint32_t now) {
    Spotter *spotter = &stream->spotter;
    SgmmCommand command;
    uint32_t stop;
    while ((stop = sgmm_spot(spotter, stream->path, length, stream->first_frame, now, &command))) {
        size_t count = spell(stream, spotter->begun, stop);
        command.start = count ? stream->words[0].start : 0;
        command.end = count ? stream->words[count - 1].end : 0;
        give_words(stream, count);
        if (stream->command_listener) stream->command_listener(stream->context, &command);
    }
}

static void end_utterance(SgmmStream *stream) {
    bool is_complete;
    uint32_t length = trace(stream, sgmm_end_search(&stream->search, &is_complete));
    if (stream->model->grammar.is_present) /* Where no path could end, a word was cut short. */
        give_commands(stream, length - (length && !is_complete), UINT32_MAX);
    else if (is_allowed(stream, length, true))
        give_words(stream, spell(stream, 0, length));
    stream->first_frame += stream->search.frames;
    stream->spotter.judged = stream->spotter.begun = 0;
    sgmm_begin_search(&stream->search);
}

static bool has_ended(SgmmStream *stream) {
    const Endings *endings = &stream->model->endings;
    Step last = sgmm_best_so_far(&stream->search);
    uint32_t frames = stream->search.frames, pause = frames - last.end;
    uint32_t length = trace(stream, last);
    bool may_end = frames >= endings->long_length, is_unfinished = false;
    if (stream->model->grammar.is_present) {
        give_commands(stream, length, frames);
        may_end &= stream->spotter.begun == length;
        if (length >= stream->model->grammar.most_words) return true;
    } else {
        is_unfinished = !is_allowed(stream, length, true) && is_allowed(stream, length, false);
    }
    if (length && pause >= (is_unfinished ? endings->hesitation : endings->pause)) return true;
    return frames >= endings->longest || (may_end && pause >= endings->short_pause);
}

static void search_block(SgmmStream *stream) {
    sgmm_prepare_block(&stream->scorer);
    for (uint32_t lane = 0; lane < stream->scorer.count; lane++)
        sgmm_advance(&stream->search, lane);
    stream->scorer.count = 0;
    bool has_endings = stream->front_end.is_live || stream->model->grammar.is_present;
    if (has_endings && has_ended(stream)) end_utterance(stream);
}

static void take_frame(void *context, const float *frame) {
    SgmmStream *stream = context;
    const FrontEndSettings *settings = &stream->model->front_end;
    Scorer *scorer = &stream->scorer;
    Band band = stream->front_end.band;
    /* Once frames are divided by their deviation, the errors' scale is not known. */
    if (band.high && !scorer->count && !scorer->is_widened && !settings->cepstra.divides) {
        sgmm_band_errors(band, (int)settings->bank.bins, &settings->cepstra, &settings->projection,
                         scorer->matrices[0], scorer->added);
        sgmm_widen_scorer(scorer);
    }
    sgmm_add_to_block(scorer, frame);
    if (scorer->count == scorer->lanes) search_block(stream);
}

size_t sgmm_stream_size(const SgmmModel *model, size_t length) {
    SgmmStream stream;
    return place(&stream, model, length, NULL);
}

SgmmStatus sgmm_stream_start(SgmmStream *stream, const SgmmModel *model, size_t length,
                             SgmmListener *listener, void *context) {
    if (!sgmm_stream_size(model, length)) return SGMM_TOO_LONG;
    place(stream, model, length, stream);
    stream->listener = listener;
    stream->context = context;
    stream->front_end.splicer.sink = take_frame;
    stream->front_end.splicer.context = stream;
    sgmm_begin_search(&stream->search);
    return SGMM_OK;
}

void sgmm_set_command_listener(SgmmStream *stream, SgmmCommandListener *listener) {
    stream->command_listener = listener;
}

SgmmStatus sgmm_feed(SgmmStream *stream, const int16_t *samples, size_t count) {
    if (stream->is_finished) return SGMM_FINISHED;
    for (size_t place = 0; place < count; place++)
        if (!sgmm_feed_front_end(&stream->front_end, samples[place])) return SGMM_TOO_LONG;
    return SGMM_OK;
}

SgmmStatus sgmm_feed_floats(SgmmStream *stream, const float *samples, size_t count) {
    if (stream->is_finished) return SGMM_FINISHED;
    for (size_t place = 0; place < count; place++) {
        float sample = -LOUDEST < samples[place] && samples[place] < LOUDEST ? samples[place] : 0;
        if (!sgmm_feed_front_end(&stream->front_end, 32768 * sample)) return SGMM_TOO_LONG;
    }
    return SGMM_OK;
}

void sgmm_set_source_rate(SgmmStream *stream, uint32_t rate) {
    stream->front_end.source_rate = rate;
}

const SgmmWord *sgmm_words(SgmmStream *stream, size_t *count) {
    uint32_t length = trace(stream, sgmm_best_so_far(&stream->search));
    *count = is_allowed(stream, length, false) ? spell(stream, stream->spotter.begun, length) : 0;
    return stream->words;
}

SgmmStatus sgmm_finish(SgmmStream *stream) {
    if (stream->is_finished) return SGMM_FINISHED;
    stream->is_finished = true;
    sgmm_finish_front_end(&stream->front_end);
    if (stream->scorer.count) search_block(stream);
    end_utterance(stream);
    if (stream->has_words && stream->front_end.band.high) return SGMM_NARROW_AUDIO;
    return stream->search.was_crowded ? SGMM_CROWDED : SGMM_OK;
}
