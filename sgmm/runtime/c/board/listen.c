/* The recognizer on a Cortex-M with no operating system: its model in flash, its memory static.
 *
 * A debugger or QEMU lends it WAV files and a console, by semihosting. On a board of your own, give
 * sgmm_feed the microphone's samples, and act on each command in a listener of your own. */
#include <string.h>

#include "printing.h"
#include "sizes.h"
#include "wav.h"

enum { PIECE = 160 }; /* samples */

/* The processor's own timer, which counts down in 24 bits. */
#define TIMER ((volatile uint32_t *)0xE000E010)
enum { CONTROL, RELOAD, COUNT };
enum { ON_AT_THE_CORES_CLOCK = 5, MOST_TICKS = 0xFFFFFF };

extern const uint8_t model_file[SGMM_MODEL_BYTES];
__asm__(".section .rodata\n .balign 4\n model_file: .incbin \"model.sgmm\"\n .text");

static uint64_t model_memory[SGMM_OPEN_MODEL_BYTES / sizeof(uint64_t)];
static uint64_t stream_memory[SGMM_STREAM_BYTES / sizeof(uint64_t)];
static SgmmModel *const model = (SgmmModel *)model_memory;
static SgmmStream *const stream = (SgmmStream *)stream_memory;
static double ticks, seconds; /* that recognising took, and of the audio */

/* The result is NULL or the cause of a failure. */
static const char *listen(FILE *file, Output *output) {
    static Wav wav;
    if (!wav_open(&wav, file, 0)) return wav.fault;
    if (wav.rate != sgmm_sample_rate(model)) return "its sample rate is not the model's";
    start_printing(stream, model, SGMM_LIVE, output);
    for (size_t count = PIECE; count == PIECE; seconds += (double)count / wav.rate) {
        float samples[PIECE];
        for (count = 0; count < PIECE && wav_read(&wav, samples + count);) count++;
        uint32_t before = TIMER[COUNT];
        sgmm_feed_floats(stream, samples, count);
        if (count < PIECE) sgmm_finish(stream);
        ticks += (before - TIMER[COUNT]) & MOST_TICKS;
    }
    finish_printing(output, false);
    return wav.fault;
}

int main(int count, char **arguments) {
    bool has_commands = count > 1 && !strcmp(arguments[1], "--commands"), any_failed = false;
    SgmmStatus status = sgmm_model_open(model, model_file, sizeof model_file);
    if (status) return fprintf(stderr, "%s\n", sgmm_explain(status)), 1;
    TIMER[RELOAD] = MOST_TICKS;
    TIMER[CONTROL] = ON_AT_THE_CORES_CLOCK;
    for (int place = 1 + has_commands; place < count; place++) {
        Output output = {.path = arguments[place], .has_commands = has_commands};
        FILE *file = fopen(output.path, "rb");
        const char *fault = file ? listen(file, &output) : "cannot be opened";
        if (fault) fprintf(stderr, "listen: %s: %s\n", output.path, fault);
        if (file) fclose(file);
        any_failed |= fault != NULL;
    }
    fprintf(stderr, "%.0f ticks for %.2f seconds of audio\n", ticks, seconds);
    return any_failed;
}
