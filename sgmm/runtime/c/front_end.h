/* From samples to the frames that a model scores: for a whole recording, or for live audio. */
#ifndef SGMM_FRONT_END_H
#define SGMM_FRONT_END_H

#include "band.h"
#include "network.h"

typedef struct {
    Filterbank bank;
    Projection projection;
    float first_second; /* where the time that the first frame stands for begins */
    bool is_learned;
    Weights weights; /* if so. All that follows is for cepstra. */
    Cepstra cepstra;
    uint32_t step; /* samples. Live audio is judged this often, however it was cut. */
    /* In frames. */
    uint32_t history; /* by which live pauses are judged */
    uint32_t long_pause; /* of which no more is added to that */
    uint32_t memory, look_ahead; /* of the running mean */
    uint32_t settling; /* until it needs nothing but the speech itself */
    uint32_t usual_weight; /* of the training speech's moments, or 0 if they are not known */
    const float *usual_means, *usual_squares;
} FrontEndSettings;

typedef struct {
    const FrontEndSettings *settings;
    bool is_live;
    uint32_t source_rate; /* of the audio, before it had the model's */
    Band band; /* once speech proves narrow */
    Spectrum spectrum;
    Splicer splicer;
    Network network;
    uint32_t room; /* for more of a recording's frames */
    Stretch stretch; /* a recording, or else `past` frames and then those that wait */
    uint32_t step_samples; /* since the last step */
    int past;
    uint64_t released, paused; /* frames: in all, and since one was counted */
    float *remembered; /* a ring of the cepstra that count toward the running mean */
    uint64_t remembered_count; /* of all that it has ever held */
} FrontEnd;

void sgmm_read_front_end(Reader *reader, FrontEndSettings *settings);
/* For a recording of at most so many frames, or with 0 for live audio. */
void sgmm_place_front_end(FrontEnd *front_end, const FrontEndSettings *settings, uint32_t frames,
                          Arena *arena);
/* Frames go to the splicer's sink. False if a recording has no room for more. */
bool sgmm_feed_front_end(FrontEnd *front_end, float sample);
void sgmm_finish_front_end(FrontEnd *front_end);
/* Where a frame that was given out lies in the audio. A recording's blank ones are left out. */
uint64_t sgmm_clock_of(const FrontEnd *front_end, uint64_t frame);

#endif
