#include "band.h"

enum { EMPTY = 33, FADING = 20, CLIFF = 25, CUT = 22, SHARED_ERROR = 7, STEP_ERROR = 5 }; /* dB */
enum { LOWEST_HERTZ = 20, TELEPHONE_HERTZ = 250, FORMANT_FROM = 350, FORMANT_TO = 850 };
enum { FEWEST_BINS = 6, NEIGHBOURS = 3, ERROR_FRAMES = 5 };
static const float NEIGHBOUR_WEIGHT = 0.25f, FORMANT_WEIGHT = 0.15f;

static double mel(double hertz) { return logarithm((float)(1 + hertz / 700)); }

static int bins_below(const Filterbank *bank, double hertz) {
    double low = mel(LOWEST_HERTZ), step = (mel(bank->rate / 2.0) - low) / (bank->bins + 1);
    return clamp((int)((mel(hertz) - low) / step), 0, (int)bank->bins);
}

Band sgmm_find_band(const Spectrum *spectrum, uint32_t rate) {
    const Filterbank *bank = spectrum->bank;
    int bins = (int)bank->bins, heard = bins_below(bank, rate / 2.0), last = bins - 1;
    if (!bank->expects_wide || bins <= FEWEST_BINS) return (Band){0};
    float levels[MOST_BINS], middles[MOST_BINS];
    for (int bin = 0; bin < bins; bin++) levels[bin] = in_decibels((float)spectrum->totals[bin]);
    int count = 2 * heard / 3 + 1, edge = bins, low = bins_below(bank, TELEPHONE_HERTZ);
    memcpy(middles, levels + bins / 6, (size_t)count * sizeof(float));
    float middle = sgmm_select(middles, count, count / 2) / 2;
    middle += sgmm_select(middles, count, (count - 1) / 2) / 2;
    while (edge > 1 && levels[edge - 1] < middle - FADING) edge--;
    float below = GREATER(levels[edge - 1], levels[GREATER(edge - 2, 0)]);
    if (levels[last] < middle - EMPTY && below - levels[LESSER(edge + 1, last)] > CLIFF)
        heard = LESSER(heard, edge);
    bool is_cut = low && mean_of(levels, low) < middle - CUT;
    return heard < bins ? (Band){low * is_cut, GREATER(heard, FEWEST_BINS)} : (Band){0};
}

void sgmm_extend_band(const Filterbank *bank, Band band, Stretch *stretch) {
    int last = band.high - 1, low = LESSER(bins_below(bank, FORMANT_FROM), last);
    int high = GREATER(LESSER(bins_below(bank, FORMANT_TO), last), low + 1);
    stretch->heard = band.high ? band.high : stretch->bins;
    for (int frame = 0; band.high && frame < stretch->count; frame++) {
        const float *own = decibels_of(stretch, frame);
        float near = mean_of(own + last - NEIGHBOURS, NEIGHBOURS);
        float upper = own[last] + NEIGHBOUR_WEIGHT * (near - own[last]) +
                      FORMANT_WEIGHT * (near - mean_of(own + low, high - low));
        stretch->upper[frame] = GREATER(upper, in_decibels(0));
    }
}

/* Of one error, which moves the bins from `first` up to `stop` alike for a few frames. */
static void add_error(int first, int stop, float decibels, const Cepstra *cepstra,
                      const Projection *map, float *covariance, float *response) {
    size_t dim = map->dim, width = map->width, taps = 2 * map->reach + 1;
    float moved[MOST_BINS] = {0};
    for (size_t place = (size_t)first * width; place < (size_t)stop * width; place++)
        moved[place % width] += decibels * cepstra->cosines[place];
    for (size_t end = 1; end < taps + ERROR_FRAMES; end++) {
        size_t start = GREATER(end, ERROR_FRAMES) - ERROR_FRAMES;
        memset(response, 0, dim * sizeof(float));
        for (size_t place = start * width; place < LESSER(end, taps) * width; place++)
            add_scaled(response, map->weights + place * dim, moved[place % width], dim);
        for (size_t row = 0; row < dim; row++)
            add_scaled(covariance + row * dim, response, response[row] / ERROR_FRAMES, dim);
    }
}

void sgmm_band_errors(Band band, int bins, const Cepstra *cepstra, const Projection *map,
                      float *covariance, float *scratch) {
    memset(covariance, 0, map->dim * map->dim * sizeof(float));
    for (int bin = 0; bin < bins; bin++) {
        int stop = bin >= band.high - 1 ? bins : bin + (bin < band.low);
        add_error(bin, stop, STEP_ERROR, cepstra, map, covariance, scratch);
    }
    add_error(band.high, bins, SHARED_ERROR, cepstra, map, covariance, scratch);
}
