#include "splicer.h"

void sgmm_read_projection(Reader *reader, Projection *map, uint32_t width) {
    map->width = width;
    map->reach = sgmm_read_number(reader, 0, 256);
    map->dim = sgmm_read_number(reader, 1, MOST_DIMENSIONS);
    map->weights = sgmm_read_floats(reader, (uint64_t)(2 * map->reach + 1) * width * map->dim);
    map->shifts = sgmm_read_floats(reader, map->dim);
}

void sgmm_place_splicer(Splicer *splicer, const Projection *map, Arena *arena) {
    *splicer = (Splicer){.map = map};
    splicer->window = take(arena, (2 * map->reach + 1) * map->width, sizeof(float));
    splicer->frame = take(arena, map->dim, sizeof(float));
}

/* Moves the window on. Its last input stays as it is, unless there is a new one. */
static void slide(Splicer *splicer, const float *input) {
    const Projection *map = splicer->map;
    size_t earlier = 2 * map->reach * map->width;
    memmove(splicer->window, splicer->window + map->width, earlier * sizeof(float));
    if (input) memcpy(splicer->window + earlier, input, map->width * sizeof(float));
    if (splicer->count <= map->reach) splicer->count++;
    if (splicer->count <= map->reach) return;
    float *restrict frame = splicer->frame;
    memcpy(frame, map->shifts, map->dim * sizeof(float));
    for (size_t place = 0; place < earlier + map->width; place++)
        add_scaled(frame, map->weights + place * map->dim, splicer->window[place], map->dim);
    splicer->sink(splicer->context, frame);
}

void sgmm_splice(Splicer *splicer, const float *input) {
    size_t width = splicer->map->width;
    for (size_t copy = 0; !splicer->count && copy <= 2 * splicer->map->reach; copy++)
        memcpy(splicer->window + copy * width, input, width * sizeof(float));
    slide(splicer, input);
}

void sgmm_finish_splicing(Splicer *splicer) {
    for (uint32_t copy = 0; splicer->count && copy < splicer->map->reach; copy++)
        slide(splicer, NULL);
}
