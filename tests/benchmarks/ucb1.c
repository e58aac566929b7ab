/* A plain UCB1 loop, for the benchmark: each round looks at every arm's index. */

#include <math.h>
#include <stdint.h>

static double uniform(uint64_t *stream) { /* SplitMix64, as in bfray's kernel */
    uint64_t bits = *stream += 0x9E3779B97F4A7C15u;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9u;
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EBu;
    return ((bits ^ bits >> 31) >> 11) * 0x1p-53;
}

/* Adds each arm's pulls to `pulls`, which starts at 0. */
void ucb1(int64_t arms, const double *means, int64_t horizon, uint64_t stream, double *pulls) {
    double wins[arms], estimates[arms], widths[arms], indices[arms];
    for (int64_t i = 0; i < arms; i++) wins[i] = 0;
    for (int64_t t = 0; t < horizon; t++) {
        int64_t arm = t;
        if (t >= arms) {
            double scale = sqrt(2 * log(t)), best = -1;
            for (int64_t i = 0; i < arms; i++) {
                indices[i] = estimates[i] + scale * widths[i];
                best = fmax(best, indices[i]);
            }
            for (arm = 0; indices[arm] < best;) arm++; /* apart, so that the above is vectorised */
        }
        pulls[arm] += 1;
        wins[arm] += uniform(&stream) < means[arm];
        estimates[arm] = wins[arm] / pulls[arm];
        widths[arm] = 1 / sqrt(pulls[arm]);
    }
}
