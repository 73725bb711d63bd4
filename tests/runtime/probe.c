/* probe WHAT MODEL LENGTH PIECE: shows the runtime's work on the 16-bit samples that it is given.
 * `frames` and `scores` are written as floats. `calls` prints what the public calls give.
 * probe samples: writes the samples of the WAV file that it is given, as floats. */
#include <stdio.h>
#include <stdlib.h>

#include "model.h"
#include "wav.h"

enum { MOST_BYTES = 1 << 24 };

static void *read_all(FILE *file, size_t *size) {
    void *bytes = malloc(MOST_BYTES);
    *size = fread(bytes, 1, MOST_BYTES, file);
    fclose(file);
    return realloc(bytes, *size + !*size); /* so that the sanitizer sees a read past the end */
}

/* Nothing may count on its memory being clear. */
static void *dirty_memory(size_t size) { return memset(malloc(size), 0xA5, size); }

static void write_frame(void *context, const float *frame) {
    fwrite(frame, sizeof(float), ((Scorer *)context)->model->dim, stdout);
}

static void write_block(Scorer *scorer) {
    sgmm_prepare_block(scorer);
    for (uint32_t lane = 0; lane < scorer->count; lane++) {
        for (uint32_t state = 0; state < scorer->model->states; state++) {
            float score = score_of(scorer, state, lane);
            fwrite(&score, sizeof score, 1, stdout);
        }
    }
    scorer->count = 0;
}

static FrontEnd front_end;

static void score_frame(void *context, const float *frame) {
    const FrontEndSettings *settings = front_end.settings;
    Scorer *scorer = context;
    if (front_end.band.high && !scorer->is_widened) {
        sgmm_band_errors(front_end.band, (int)settings->bank.bins, &settings->cepstra,
                         &settings->projection, scorer->matrices[0], scorer->added);
        sgmm_widen_scorer(scorer);
    }
    sgmm_add_to_block(scorer, frame);
    if (scorer->count == scorer->lanes) write_block(scorer);
}

static void show_rows(const SgmmModel *model, size_t length, const int16_t *samples, size_t count,
                      FrameSink *sink) {
    uint32_t frames = length ? (uint32_t)length / model->front_end.bank.shift + 1 : 0;
    Arena arena = {dirty_memory(sgmm_stream_size(model, length)), 0};
    Scorer scorer;
    sgmm_place_front_end(&front_end, &model->front_end, frames, &arena);
    sgmm_place_scorer(&scorer, &model->acoustics, &model->search.background,
                      !model->front_end.is_learned, &arena);
    front_end.splicer.sink = sink;
    front_end.splicer.context = &scorer;
    for (size_t place = 0; place < count; place++) sgmm_feed_front_end(&front_end, samples[place]);
    sgmm_finish_front_end(&front_end);
    if (scorer.count) write_block(&scorer);
    free(arena.memory);
}

static void print_words(void *kind, const SgmmWord *words, size_t count) {
    printf("%s", (const char *)kind);
    for (size_t place = 0; place < count; place++) printf(" %s", words[place].text);
    printf("\n");
}

static void show_calls(const SgmmModel *model, size_t length, const int16_t *samples, size_t count,
                       size_t piece) {
    size_t size = sgmm_stream_size(model, length), found;
    SgmmStream *stream = dirty_memory(size + !size);
    SgmmStatus status = sgmm_stream_start(stream, model, length, print_words, "ended");
    printf("size %zu\n", size);
    for (size_t start = 0; !status && start < count; start += piece) {
        status = sgmm_feed(stream, samples + start, LESSER(piece, count - start));
        const SgmmWord *words = sgmm_words(stream, &found);
        print_words("open", words, found);
    }
    printf("status %s\n", sgmm_explain(status ? status : sgmm_finish(stream)));
    if (!status) printf("status %s\n", sgmm_explain(sgmm_feed(stream, samples, count)));
    free(stream);
}

static int show_samples(void) {
    static Wav wav;
    wav_open(&wav, stdin, 0);
    for (float sample; wav_read(&wav, &sample);) fwrite(&sample, sizeof sample, 1, stdout);
    return wav.fault != NULL;
}

int main(int count, char **arguments) {
    if (count == 2) return show_samples();
    if (count != 5) return 2;
    size_t size, given, length = strtoul(arguments[3], NULL, 10);
    void *bytes = read_all(fopen(arguments[2], "rb"), &size), *samples = read_all(stdin, &given);
    SgmmModel *model = dirty_memory(sgmm_model_size());
    SgmmStatus status = sgmm_model_open(model, bytes, size);
    if (status)
        fprintf(stderr, "%s\n", sgmm_explain(status));
    else if (!strcmp(arguments[1], "calls"))
        show_calls(model, length, samples, given / 2, strtoul(arguments[4], NULL, 10));
    else
        show_rows(model, length, samples, given / 2,
                  strcmp(arguments[1], "frames") ? score_frame : write_frame);
    free(model);
    free(samples);
    free(bytes);
    return status != SGMM_OK;
}
