/* Speech recognition with a model file from `sgmm export`.
 *
 * The library allocates nothing and has no global state: ask for a size, and give it that much
 * memory, aligned as by malloc. To be rid of a model or a stream, free its memory. Any number of
 * streams, in any threads, may share a model. */
#ifndef SGMM_H
#define SGMM_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct SgmmModel SgmmModel;
typedef struct SgmmStream SgmmStream;

typedef enum {
    SGMM_OK,
    SGMM_NOT_A_MODEL,
    SGMM_OTHER_VERSION,
    SGMM_TRUNCATED,
    SGMM_DAMAGED,
    SGMM_MISALIGNED,
    SGMM_TOO_LONG,
    SGMM_FINISHED,
    SGMM_NARROW_AUDIO, /* There are words, but the top of the spectrum had to be estimated. */
    SGMM_CROWDED /* There are words, but some paths had no room. */
} SgmmStatus;

typedef struct {
    const char *text; /* UTF-8, in the model's bytes */
    double start, end; /* seconds from the stream's first sample */
} SgmmWord;

/* Hears the words of each utterance as it ends. The array lasts until the call returns. */
typedef void SgmmListener(void *context, const SgmmWord *words, size_t count);

typedef struct {
    const char *name;
    const char *value; /* its text, or a number's digits */
    const char *json; /* the same as JSON, which tells the one from the other */
} SgmmSlot;

/* A phrase or a keyword is its own intent, and has no slots. */
typedef struct {
    double start, end; /* seconds */
    const char *intent;
    const SgmmSlot *slots;
    size_t slot_count;
    float confidence; /* from 0 to 1, that it was said */
} SgmmCommand;

/* Hears each command, just after the other listener has heard its words as an utterance. It lasts
 * until the call returns. */
typedef void SgmmCommandListener(void *context, const SgmmCommand *command);

/* The length to give for audio that is recognised as it comes, and may go on for ever. Any other
 * length is the most samples of one recording, of up to ten minutes. That is held until
 * sgmm_finish, and is then one utterance, normalised by its own mean. */
#define SGMM_LIVE 0

/* A line that says what a status means. */
const char *sgmm_explain(SgmmStatus status);

size_t sgmm_model_size(void);

/* Checks a file's bytes, which are then read in place, and so must outlast the model. */
SgmmStatus sgmm_model_open(SgmmModel *model, const void *bytes, size_t size);

/* In hertz. Samples must come at this rate, in one channel. */
uint32_t sgmm_sample_rate(const SgmmModel *model);

/* All the memory that a stream takes, or 0 if the length is too great. */
size_t sgmm_stream_size(const SgmmModel *model, size_t length);

/* A stream's memory may be started again at any time, but not moved. */
SgmmStatus sgmm_stream_start(SgmmStream *stream, const SgmmModel *model, size_t length,
                             SgmmListener *listener, void *context);

/* For a model with a grammar, phrases or keywords. It gets the stream's context. */
void sgmm_set_command_listener(SgmmStream *stream, SgmmCommandListener *listener);

/* Pieces may have any length, and give the same words however they are cut. */
SgmmStatus sgmm_feed(SgmmStream *stream, const int16_t *samples, size_t count);

/* The same for samples from -1 to 1, which keep quiet audio of more than 16 bits whole. */
SgmmStatus sgmm_feed_floats(SgmmStream *stream, const float *samples, size_t count);

/* For samples that were resampled: the rate that they had, which may leave mel bins empty. Without
 * this, narrow audio is known only by its spectrum. Call it before the first piece. */
void sgmm_set_source_rate(SgmmStream *stream, uint32_t rate);

/* The words of the utterance in progress, which may still change. They last until the next call
 * with this stream. */
const SgmmWord *sgmm_words(SgmmStream *stream, size_t *count);

/* Ends the last utterance. */
SgmmStatus sgmm_finish(SgmmStream *stream);

#ifdef __cplusplus
}
#endif

#endif
