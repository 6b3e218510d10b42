/* echocfb: removes a loudspeaker's echo from a microphone. MIT licence.
 *
 * Exported with $settings.
 * Build with: cc -I FOLDER app.c FOLDER/echocfb.c FOLDER/echocfb_kernel_*.o -lm
 *
 * Instances are independent. One thread at a time may use each. Only echocfb_create allocates.
 */
#ifndef ECHOCFB_H
#define ECHOCFB_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Samples in a frame, interleaved. The output has the microphone's. */
#define ECHOCFB_MIC_CHANNELS $mic_channels
#define ECHOCFB_REFERENCE_CHANNELS $reference_channels

typedef struct echocfb echocfb;

typedef enum echocfb_status {
    $statuses
} echocfb_status;

/* With several microphone channels it describes the first. */
typedef struct echocfb_stats {
    double erle_db;           /* Microphone over output power in the last seconds of playback. */
    double linear_erle_db;    /* The same, before the suppressor. */
    double delay_ms;          /* From the reference to its strongest echo. NaN until it is found. */
    double drift_ppm;         /* How fast that delay grows. */
    double mixing_weight;     /* The fast filter's share of the echo estimate. */
    double voice_probability; /* That the local person is talking now. NaN with the suppressor off. */
    echocfb_status status;
} echocfb_stats;

/* NULL for a rate that was not exported, a CPU that runs none of the exported levels, or too little memory. */
echocfb *echocfb_create(int sample_rate);

/* NULL is allowed. */
void echocfb_destroy(echocfb *canceller);

/* Writes `mic` without the echo of `reference` to `out`, echocfb_latency_samples late. Full scale is 1.
 * Any number of frames will do: the output does not depend on how the stream is cut. `out` may be `mic`.
 * A NULL `reference` is silence, and so are NaN and infinity. */
void echocfb_process(echocfb *canceller, const float *mic, const float *reference, float *out, size_t frames);

/* The same for 16-bit samples. The two may take turns in one stream. */
void echocfb_process_int16(echocfb *canceller, const int16_t *mic, const int16_t *reference, int16_t *out,
                           size_t frames);

/* Forgets the stream and all that was learned from it. */
void echocfb_reset(echocfb *canceller);

/* Says that the delay may just have jumped, as after a dropout, so that it is found sooner. */
void echocfb_expect_delay_change(echocfb *canceller);

/* How far the output lags the microphone. It is constant. */
int echocfb_latency_samples(const echocfb *canceller);

void echocfb_get_stats(const echocfb *canceller, echocfb_stats *stats);

/* Such as "no echo found". NULL for a number that is no status. */
const char *echocfb_status_name(echocfb_status status);

/* The level of the code that was chosen for this CPU, such as "x86-64-v3". */
const char *echocfb_cpu(const echocfb *canceller);

#ifdef __cplusplus
}
#endif

#endif
