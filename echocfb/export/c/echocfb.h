/* echocfb: removes a loudspeaker's echo from a microphone. MIT licence.
 *
 * Exported with $settings.
 * Build with: cc -I FOLDER app.c FOLDER/echocfb.c FOLDER/echocfb_kernel_*.o -lm
 *
 * Instances are independent. Each has two sides, and one thread at a time may use each side: the functions
 * under "The loudspeaker's side", and all the others. Nothing locks, and only the two that create allocate.
 */
#ifndef ECHOCFB_H
#define ECHOCFB_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The default counts of samples in a frame, interleaved. The output has the microphone's. */
#define ECHOCFB_MIC_CHANNELS $mic_channels
#define ECHOCFB_REFERENCE_CHANNELS $reference_channels

typedef struct echocfb echocfb;

typedef enum echocfb_status {
    $statuses
} echocfb_status;

/* With several microphone channels it describes the first, unless another hears much more. */
typedef struct echocfb_stats {
    double erle_db;           /* Microphone over output power in the last seconds of playback. */
    double linear_erle_db;    /* The same, before the suppressor. */
    double delay_ms;          /* From the reference to its strongest echo. NaN until it is found. */
    double drift_ppm;         /* How fast that delay grows. */
    double mixing_weight;     /* The fast filter's share of the echo estimate. */
    double voice_probability; /* That the local person is talking now. NaN with the suppressor off. */
    echocfb_status status;
} echocfb_stats;

/* Start from echocfb_default_config, since later versions may add fields. */
typedef struct echocfb_config {
    int sample_rate;        /* Of the microphone and the output: one that was exported. */
    int mic_channels;       /* 1 to 16. */
    int reference_channels; /* 1 or 2, or up to the count that was exported. */
    int reference_rate;     /* Of pushed audio: 8,000 to 192,000. */
    double queue_ms;        /* Room for pushed audio: 0 to 600,000. */
    double mic_delay_ms;    /* Holds the microphone back, for a reference that comes late: 0 to 1,000. */
    double strength;        /* Of the suppressor: 0 spares the voice, 1 removes the echo. */
    int denoise;            /* Also remove background noise. */
} echocfb_config;

/* The settings of the export, with a queue of 30 s at `sample_rate`. */
echocfb_config echocfb_default_config(int sample_rate);

/* Why no canceller can be made of it on this CPU, or NULL if one can. */
const char *echocfb_config_error(const echocfb_config *config);

/* NULL for a configuration with an error, or too little memory. */
echocfb *echocfb_create_with(const echocfb_config *config);

/* The same with the settings of the export, and no queue. */
echocfb *echocfb_create(int sample_rate);

/* The bytes that echocfb_init needs. 0 for a configuration with an error. */
size_t echocfb_size(const echocfb_config *config);

/* Makes a canceller in the host's memory, which may have any alignment and content, and must not move.
 * NULL for a configuration with an error, or too few bytes. */
echocfb *echocfb_init(void *memory, size_t bytes, const echocfb_config *config);

/* It does nothing for NULL, or for a canceller in the host's memory. */
void echocfb_destroy(echocfb *canceller);

/* Writes `mic` without the echo of `reference` to `out`, echocfb_latency_samples late. Full scale is 1.
 * Any number of frames will do: the output does not depend on how the stream is cut. `out` may be `mic`.
 * A NULL `reference` is silence, and so are NaN and infinity. */
void echocfb_process(echocfb *canceller, const float *mic, const float *reference, float *out, size_t frames);

/* The same for 16-bit samples. The two may take turns in one stream. */
void echocfb_process_int16(echocfb *canceller, const int16_t *mic, const int16_t *reference, int16_t *out,
                           size_t frames);

/* As echocfb_process, with more from the same pass: the output before the suppressor, and the probability
 * that the local person is talking (NaN with the suppressor off). Each has a value for every sample of `out`,
 * and lines up with it. Any of the three may be NULL. */
void echocfb_process_all(echocfb *canceller, const float *mic, const float *reference, float *out,
                         float *linear, float *voice_probability, size_t frames);
void echocfb_process_all_int16(echocfb *canceller, const int16_t *mic, const int16_t *reference, int16_t *out,
                               int16_t *linear, float *voice_probability, size_t frames);

/* These four take the reference from the queue: as much as `mic` lasts, or silence if it is empty. */
void echocfb_process_pushed(echocfb *canceller, const float *mic, float *out, size_t frames);
void echocfb_process_pushed_int16(echocfb *canceller, const int16_t *mic, int16_t *out, size_t frames);
void echocfb_process_pushed_all(echocfb *canceller, const float *mic, float *out, float *linear,
                                float *voice_probability, size_t frames);
void echocfb_process_pushed_all_int16(echocfb *canceller, const int16_t *mic, int16_t *out, int16_t *linear,
                                      float *voice_probability, size_t frames);

/* Forgets the stream, the queued reference and all that was learned. */
void echocfb_reset(echocfb *canceller);

/* Takes effect with the next block, and outlasts a reset. Returns 1, or 0 if it is not from 0 to 1. */
int echocfb_set_strength(echocfb *canceller, double strength);

/* Says that the delay may just have jumped, as after a dropout, so that it is found sooner. */
void echocfb_expect_delay_change(echocfb *canceller);

/* How far the output lags the microphone. It is constant. */
int echocfb_latency_samples(const echocfb *canceller);

void echocfb_get_stats(const echocfb *canceller, echocfb_stats *stats);

/* Such as "no echo found". NULL for a number that is no status. */
const char *echocfb_status_name(echocfb_status status);

/* The level of the code that was chosen for this CPU, such as "x86-64-v3". */
const char *echocfb_cpu(const echocfb *canceller);

/* The loudspeaker's side. */

/* Queues audio at `reference_rate`, when it is handed to the loudspeaker. NULL is silence. Returns the frames
 * that were taken, which are fewer only if the queue is full: push the rest later. */
size_t echocfb_push_reference(echocfb *canceller, const float *reference, size_t frames);
size_t echocfb_push_reference_int16(echocfb *canceller, const int16_t *reference, size_t frames);

/* The next three apply to what was pushed before them, and are carried out by the next call that takes from
 * the queue. They return 1, or 0 if the length is negative or not finite, or if 64 of them are waiting. */

/* Drops what is queued, as on barge-in, but for the first `keep_ms`. */
int echocfb_flush_reference(echocfb *canceller, double keep_ms);

/* Keeps the queue as it is while the loudspeaker is paused. */
int echocfb_pause_reference(echocfb *canceller);

/* Goes on with the queue, less its first `skip_ms`. */
int echocfb_resume_reference(echocfb *canceller, double skip_ms);

/* How much is in the queue. Any thread may ask. */
double echocfb_queued_ms(const echocfb *canceller);

#ifdef __cplusplus
}
#endif

#endif
