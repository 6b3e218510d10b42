/* Says how the canceller is doing. The real-time thread only stores numbers, and once a second a timer in the
 * main thread prints a line if they have changed. */
#include <math.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>

#include <spa/support/log.h>
#include <spa/support/loop.h>

#include "echocfb.h"

#define WHOLE_SHARE 0.9 /* Of a second's frames. A long quantum may fall on either side of a tick. */
#define SHORT_SECONDS 3 /* Two in a row may be a recording's first and last. */

struct status {
    struct spa_log *log;
    struct spa_loop_utils *loop;
    struct spa_source *timer;
    bool prints;
    uint32_t sample_rate, short_seconds;
    char line[256];
    _Atomic uint32_t frames, quantum_frames;
    _Atomic echocfb_status status;
    _Atomic float erle_db, delay_ms;
};

static void note_status(struct status *self, const echocfb *canceller, uint32_t frames) {
    echocfb_stats stats;
    echocfb_get_stats(canceller, &stats);
    self->status = stats.status;
    self->erle_db = (float)stats.erle_db;
    self->delay_ms = (float)stats.delay_ms;
    self->quantum_frames = frames;
    self->frames += frames;
}

static void show_status(void *data, uint64_t seconds) {
    struct status *self = data;
    const uint32_t frames = atomic_exchange(&self->frames, 0);
    const bool is_short = frames && frames < WHOLE_SHARE * self->sample_rate * (double)seconds;
    const float erle_db = self->erle_db, delay_ms = self->delay_ms; /* Clang passes printf an atomic unwidened. */
    char line[sizeof self->line], delay[16] = "?";
    self->short_seconds = is_short ? self->short_seconds + 1 : 0;
    if (!isnan(delay_ms)) snprintf(delay, sizeof delay, "%.0f", delay_ms);
    if (!frames)
        snprintf(line, sizeof line, "idle | no audio comes");
    else if (self->short_seconds >= SHORT_SECONDS)
        snprintf(line, sizeof line,
                 "losing audio | the machine is too busy, or PipeWire's quantum has been forced above %u frames",
                 atomic_load(&self->quantum_frames));
    else
        snprintf(line, sizeof line, "%s | ERLE %.0f dB, delay %s ms", echocfb_status_name(self->status),
                 erle_db, delay);
    if (self->short_seconds == SHORT_SECONDS) spa_log_warn(self->log, "echocfb: %s", line);
    if (!self->prints || !strcmp(line, self->line)) return;
    puts(strcpy(self->line, line));
    fflush(stdout);
}

static void start_status(struct status *self, uint32_t sample_rate, bool prints) {
    struct timespec second = {.tv_sec = 1};
    self->sample_rate = sample_rate, self->prints = prints;
    if (self->loop && (self->timer = spa_loop_utils_add_timer(self->loop, show_status, self)))
        spa_loop_utils_update_timer(self->loop, self->timer, &second, &second, false);
}

static void stop_status(struct status *self) {
    if (self->timer) spa_loop_utils_destroy_source(self->loop, self->timer);
}
