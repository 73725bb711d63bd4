/* A model file's parts, in the order in which it holds them. */
#ifndef SGMM_MODEL_H
#define SGMM_MODEL_H

#include "commands.h"
#include "front_end.h"

/* When a live utterance ends, in frames. */
typedef struct {
    uint32_t pause; /* ends one */
    uint32_t hesitation; /* ends one even in the middle of a listed phrase, in version 1 */
    uint32_t long_length, short_pause; /* A long one ends at a short pause, */
    uint32_t longest; /* or at none. */
} Endings;

struct SgmmModel {
    FrontEndSettings front_end;
    Acoustics acoustics;
    SearchSettings search;
    Graph graph;
    Endings endings;
    Grammar grammar;
};

#endif
