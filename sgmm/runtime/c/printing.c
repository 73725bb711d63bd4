#include "printing.h"

#include <stdio.h>
#include <string.h>

/* With its tab. A path's own tabs and line ends are spelled out, so that it is one field. */
static void print_path(const char *path) {
    for (; *path; path++) {
        const char *marks = "\t\n\r", *mark = strchr(marks, *path);
        mark ? printf("\\%c", "tnr"[mark - marks]) : putchar(*path);
    }
    putchar('\t');
}

static void print_words(void *context, const SgmmWord *words, size_t count) {
    Output *output = context;
    for (const SgmmWord *word = words; word < words + count; word++) {
        if (output->has_times || !(output->is_pipe || output->has_begun)) print_path(output->path);
        if (output->has_times)
            printf("%.3f\t%.3f\t%s\n", word->start, word->end, word->text);
        else if (output->is_pipe)
            printf("%s%c", word->text, word + 1 < words + count ? ' ' : '\n');
        else
            printf(output->has_begun ? " %s" : "%s", word->text);
        output->has_begun = true;
    }
    fflush(stdout);
}

static void print_as_json(const char *text) {
    putchar('"');
    for (const unsigned char *letter = (const unsigned char *)text; *letter; letter++)
        printf(*letter < ' ' ? "\\u%04x" : strchr("\"\\", *letter) ? "\\%c" : "%c", *letter);
    putchar('"');
}

static void print_command(void *context, const SgmmCommand *command) {
    print_path(((Output *)context)->path);
    printf("{\"intent\": ");
    print_as_json(command->intent);
    printf(", \"slots\": {");
    for (size_t place = 0; place < command->slot_count; place++) {
        if (place) printf(", ");
        print_as_json(command->slots[place].name);
        printf(": %s", command->slots[place].json);
    }
    printf("}, \"start\": %.4f, \"end\": %.4f, \"confidence\": %.2f}\n", command->start,
           command->end, command->confidence);
    fflush(stdout);
}

SgmmStatus start_printing(SgmmStream *stream, const SgmmModel *model, size_t length,
                          Output *output) {
    SgmmListener *listener = output->has_commands ? NULL : print_words;
    SgmmStatus status = sgmm_stream_start(stream, model, length, listener, output);
    if (!status && output->has_commands) sgmm_set_command_listener(stream, print_command);
    return status;
}

void finish_printing(Output *output, bool has_failed) {
    bool is_plain = !(output->is_pipe || output->has_times || output->has_commands);
    if (is_plain && !output->has_begun && !has_failed) print_path(output->path);
    if (is_plain && (output->has_begun || !has_failed)) putchar('\n');
    fflush(stdout);
}
