/* The lines that the programs print. */
#ifndef SGMM_PRINTING_H
#define SGMM_PRINTING_H

#include <stdbool.h>

#include "sgmm.h"

typedef struct {
    const char *path;
    bool is_pipe, has_times, has_commands, has_begun;
} Output;

/* Starts a stream whose words, or whose commands, are printed. */
SgmmStatus start_printing(SgmmStream *stream, const SgmmModel *model, size_t length,
                          Output *output);
/* Ends a file's line. One that failed before any word has none. */
void finish_printing(Output *output, bool has_failed);

#endif
