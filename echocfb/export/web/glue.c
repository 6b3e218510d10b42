/* What JavaScript cannot do without knowing C's structs. Each instance of the module holds one canceller. */
#include "echocfb.h"

#define EXPORT(name) __attribute__((export_name(#name)))
#define PAGE_BYTES 65536

/* New pages are zeros, and take no memory until they are written. They go when the instance does. */
void *calloc(size_t count, size_t bytes) {
    const size_t first_page = __builtin_wasm_memory_grow(0, count * bytes / PAGE_BYTES + 1);
    return first_page == SIZE_MAX ? NULL : (void *)(first_page * PAGE_BYTES);
}

void free(void *memory) { (void)memory; }

/* In the order of SETTINGS in instance.js. */
static struct {
    double sample_rate, mic_channels, reference_channels, reference_rate, queue_ms, mic_delay_ms, strength, denoise;
} settings;

EXPORT(default_settings) void *default_settings(int sample_rate) {
    const echocfb_config c = echocfb_default_config(sample_rate);
    settings = (__typeof__(settings)){c.sample_rate, c.mic_channels, c.reference_channels, c.reference_rate,
                                      c.queue_ms, c.mic_delay_ms, c.strength, c.denoise};
    return &settings;
}

static int as_int(double value) { return 0 <= value && value <= INT32_MAX ? (int)value : -1; }

static const echocfb_config *config(void) {
    static echocfb_config c;
    c = echocfb_default_config(as_int(settings.sample_rate));
    c.mic_channels = as_int(settings.mic_channels), c.reference_channels = as_int(settings.reference_channels);
    c.reference_rate = as_int(settings.reference_rate), c.queue_ms = settings.queue_ms;
    c.mic_delay_ms = settings.mic_delay_ms, c.strength = settings.strength, c.denoise = as_int(settings.denoise);
    return &c;
}

EXPORT(settings_error) const char *settings_error(void) { return echocfb_config_error(config()); }

EXPORT(create) echocfb *create(void) { return echocfb_create_with(config()); }

/* In the order of STATS in instance.js. */
EXPORT(stats) const double *stats(const echocfb *canceller) {
    static double numbers[6];
    echocfb_stats s;
    echocfb_get_stats(canceller, &s);
    numbers[0] = s.erle_db, numbers[1] = s.linear_erle_db, numbers[2] = s.delay_ms, numbers[3] = s.drift_ppm;
    numbers[4] = s.mixing_weight, numbers[5] = s.voice_probability;
    return numbers;
}

EXPORT(status) const char *status(const echocfb *canceller) {
    echocfb_stats s;
    echocfb_get_stats(canceller, &s);
    return echocfb_status_name(s.status);
}

/* Web Audio's channels come one by one. JavaScript would allocate for each sample until it is optimised. */
EXPORT(interleave) void interleave(const float *channel, float *first, size_t channels, size_t frames) {
    for (size_t n = 0; n < frames; n++) first[n * channels] = channel[n];
}
