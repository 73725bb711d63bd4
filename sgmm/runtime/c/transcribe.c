/* The `transcribe` program. Unlike the library, it needs POSIX, to map the model's file. */
#define _POSIX_C_SOURCE 200809L
#define _FILE_OFFSET_BITS 64

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "printing.h"
#include "wav.h"

enum { WHOLE_SECONDS = 120 }; /* A longer file is streamed, so that memory has a bound. */
enum { PIECE = 320 }; /* samples */

static const char USAGE[] =
    "usage: transcribe [--times | --commands] MODEL AUDIO...\n"
    "Prints a line for each WAV file: its path, a tab and its words.\n"
    "With -, reads WAV or bare 16-bit samples from a pipe, and prints each utterance as it ends.\n"
    "With --times, prints a line for each word: path, start, end and word.\n"
    "With --commands, prints a line for each command: path, tab and JSON.\n";

static void note(const char *path, const char *text) {
    fprintf(stderr, "note: %s: %s\n", path, text);
}

/* The first Ctrl-C only ends a pipe's audio, so that the last utterance is still printed. */
static void on_interrupt(int number) { signal(number, SIG_DFL); }

/* Here and below, the result is NULL or the cause of a failure. */
static const char *recognize(const SgmmModel *model, Wav *wav, size_t length, Output *output) {
    SgmmStream *stream = malloc(sgmm_stream_size(model, length));
    if (!stream) return "out of memory";
    Resampler resampler;
    resampler_start(&resampler, wav, sgmm_sample_rate(model));
    SgmmStatus status = start_printing(stream, model, length, output);
    if (!status) sgmm_set_source_rate(stream, wav->rate);
    float samples[PIECE];
    for (size_t count; !status && (count = resampler_read(&resampler, samples, PIECE));)
        status = sgmm_feed_floats(stream, samples, count);
    const char *fault = status ? sgmm_explain(status) : wav->fault;
    if (ferror(wav->file) && errno != EINTR) fault = "cannot be read to its end";
    if (!fault && (status = sgmm_finish(stream))) note(output->path, sgmm_explain(status));
    free(stream);
    finish_printing(output, fault != NULL);
    if (!fault && wav->left) note(output->path, "it ended early");
    return fault;
}

static const char *transcribe(const SgmmModel *model, FILE *file, Output *output) {
    uint32_t rate = sgmm_sample_rate(model);
    static Wav wav;
    struct stat facts;
    wav_open(&wav, file, output->is_pipe ? rate : 0);
    if (ferror(file) || fstat(fileno(file), &facts)) return strerror(errno);
    if (wav.fault) return wav.fault;
    if (wav.is_bare) note(output->path, "no header, so read as 16-bit mono at the model's rate");
    if (wav.rate > MOST_RATIO * rate || rate > MOST_RATIO * wav.rate)
        return "its sample rate is too far from the model's";
    if (output->is_pipe) sigaction(SIGINT, &(struct sigaction){.sa_handler = on_interrupt}, NULL);
    if (output->is_pipe || !S_ISREG(facts.st_mode)) {
        uint64_t promised = wav.left / wav.channels / wav.sample_bytes / wav.rate;
        bool is_held = !output->is_pipe && wav.left && promised < WHOLE_SECONDS;
        return recognize(model, &wav, is_held ? (size_t)WHOLE_SECONDS * rate : SGMM_LIVE, output);
    }

    /* A first reading finds the true length, and judges the channels by more than their start. */
    if (wav.left > (uint64_t)(facts.st_size - ftello(file)) + wav.held_count)
        return "truncated audio: its header claims more than follows";
    uint64_t length = 0, most = (uint64_t)WHOLE_SECONDS * wav.rate;
    for (float sample; length <= most && wav_read(&wav, &sample);) length++;
    Mixer mixer = wav.mixer;
    rewind(file);
    if (wav.fault || !wav_open(&wav, file, 0)) return wav.fault;
    wav.mixer = mixer;
    /* Memory that a short file does not fill is never touched, and so costs nothing. */
    if (length <= most) return recognize(model, &wav, (size_t)WHOLE_SECONDS * rate, output);
    note(output->path, "too long to hold, so it is recognised as live audio is");
    return recognize(model, &wav, SGMM_LIVE, output);
}

/* The file stays mapped until the program ends. */
static const char *open_model(SgmmModel *model, const char *path) {
    struct stat facts;
    int file = open(path, O_RDONLY);
    if (!model || file < 0 || fstat(file, &facts)) return strerror(errno);
    if (!S_ISREG(facts.st_mode) || !facts.st_size) return sgmm_explain(SGMM_NOT_A_MODEL);
    void *bytes = mmap(NULL, (size_t)facts.st_size, PROT_READ, MAP_PRIVATE, file, 0);
    if (bytes == MAP_FAILED) return strerror(errno);
    close(file);
    SgmmStatus status = sgmm_model_open(model, bytes, (size_t)facts.st_size);
    return status ? sgmm_explain(status) : NULL;
}

static bool has_failed(const char *path, const char *fault) {
    if (fault) fprintf(stderr, "transcribe: %s: %s\n", path, fault);
    return fault != NULL;
}

int main(int count, char **arguments) {
    bool has_times = count > 1 && !strcmp(arguments[1], "--times");
    bool has_commands = count > 1 && !strcmp(arguments[1], "--commands");
    int first = 1 + has_times + has_commands;
    if (count < first + 2 || arguments[first][0] == '-') {
        bool is_asked = count == 2 && !strcmp(arguments[1], "--help");
        fputs(USAGE, is_asked ? stdout : stderr);
        return is_asked ? 0 : 2;
    }
    SgmmModel *model = malloc(sgmm_model_size());
    bool is_open = !has_failed(arguments[first], open_model(model, arguments[first]));
    bool any_failed = !is_open;
    for (int place = first + 1; is_open && place < count; place++) {
        Output output = {arguments[place], !strcmp(arguments[place], "-"), has_times, has_commands,
                         false};
        FILE *file = output.is_pipe ? stdin : fopen(output.path, "rb");
        const char *fault = file ? transcribe(model, file, &output) : strerror(errno);
        any_failed |= has_failed(output.path, fault);
        if (file && !output.is_pipe) fclose(file);
    }
    free(model);
    return has_failed("standard output", ferror(stdout) ? "cannot write" : NULL) || any_failed;
}
