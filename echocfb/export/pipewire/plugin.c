/* The canceller as a plug-in for libpipewire-module-echo-cancel, which owns the devices, the clocks and the
 * real-time thread. This only carries samples to the C library and back. */
#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <spa/interfaces/audio/aec.h>
#include <spa/support/plugin.h>
#include <spa/utils/names.h>
#include <spa/utils/string.h>

#include "echocfb.h"
#include "status.h"

#if SPA_VERSION_AUDIO_AEC_METHODS < 2
#error "PipeWire's headers are too old: the plug-in needs 0.3.65 or later"
#endif

#define BUFFER_SAMPLES 4096 /* A longer quantum goes through in pieces. */

struct plugin {
    struct spa_handle handle;
    struct spa_audio_aec aec;
    struct status status;
    void *memory;
    echocfb *canceller;
    uint32_t mic_channels, cleaned_channels, out_channels, reference_channels;
    bool exits_with_module;
    atomic_bool has_stopped;
    float mic[BUFFER_SAMPLES], reference[BUFFER_SAMPLES];
};

static bool read_number(const struct spa_dict *args, const char *key, double *value) {
    const char *text = args ? spa_dict_lookup(args, key) : NULL;
    return !text || spa_atod(text, value);
}

static bool read_flag(const struct spa_dict *args, const char *key, bool otherwise) {
    const char *text = args ? spa_dict_lookup(args, key) : NULL;
    return text ? spa_atob(text) : otherwise;
}

static int refuse(struct plugin *self, const echocfb_config *config, const char *cause) {
    spa_log_error(self->status.log, "echocfb: %s (at %d Hz, with %u microphone, %u output and %u reference channels)",
                  cause, config->sample_rate, self->mic_channels, self->out_channels, self->reference_channels);
    return -EINVAL;
}

/* The module passes the three in this order, though its header names them in another. */
static int init2(void *object, const struct spa_dict *args, struct spa_audio_info_raw *mic,
                 struct spa_audio_info_raw *out, struct spa_audio_info_raw *reference) {
    struct plugin *self = object;
    echocfb_config config = echocfb_default_config((int)mic->rate);
    self->mic_channels = mic->channels, self->out_channels = out->channels;
    self->reference_channels = reference->channels;
    self->cleaned_channels = read_flag(args, "mono", false) ? 1 : out->channels;
    config.mic_channels = (int)self->cleaned_channels;
    config.reference_channels = (int)reference->channels;
    config.queue_ms = 0;
    config.denoise = read_flag(args, "denoise", config.denoise);
    if (!read_number(args, "strength", &config.strength) || !read_number(args, "mic_delay_ms", &config.mic_delay_ms))
        return refuse(self, &config, "strength and mic_delay_ms must be numbers");
    if (echocfb_config_error(&config)) return refuse(self, &config, echocfb_config_error(&config));
    if (self->cleaned_channels > 1 && mic->channels != out->channels)
        return refuse(self, &config, "the source must have one channel, or as many as the microphone");

    /* echocfb_init writes every page, so that the real-time thread meets no page fault. */
    const size_t bytes = echocfb_size(&config);
    self->canceller = echocfb_init(self->memory = malloc(bytes), bytes, &config);
    if (!self->canceller) return refuse(self, &config, "there is too little memory");
    self->exits_with_module = read_flag(args, "exit_with_module", false);
    if (read_flag(args, "exit_with_parent", false)) prctl(PR_SET_PDEATHSIG, SIGKILL);
    start_status(&self->status, mic->rate, read_flag(args, "print_status", false));
    return 0;
}

/* Before PipeWire 0.3.69, all streams have the same count of channels. */
static int init(void *object, const struct spa_dict *args, const struct spa_audio_info_raw *info) {
    struct spa_audio_info_raw all = *info;
    return init2(object, args, &all, &all, &all);
}

static void interleave(const float *planes[], uint32_t channels, uint32_t first, uint32_t frames, float *target) {
    for (uint32_t channel = 0; channel < channels; channel++)
        for (uint32_t n = 0; n < frames; n++) target[n * channels + channel] = planes[channel][first + n];
}

/* The mean, since an audio interface may have the voice on any one of its inputs. */
static void mix_to_mono(const float *planes[], uint32_t channels, uint32_t first, uint32_t frames, float *target) {
    for (uint32_t n = 0; n < frames; n++) {
        float sum = 0;
        for (uint32_t channel = 0; channel < channels; channel++) sum += planes[channel][first + n];
        target[n] = sum / (float)channels;
    }
}

static int run(void *object, const float *mic[], const float *reference[], float *out[], uint32_t frames) {
    struct plugin *self = object;
    const uint32_t cleaned = self->cleaned_channels;
    const uint32_t most_frames = BUFFER_SAMPLES / SPA_MAX(cleaned, self->reference_channels);
    /* Or the next program to record would get the last words of the previous call. */
    if (atomic_exchange(&self->has_stopped, false)) echocfb_reset(self->canceller);
    for (uint32_t first = 0; first < frames; first += most_frames) {
        const uint32_t count = SPA_MIN(frames - first, most_frames);
        (cleaned == 1 ? mix_to_mono : interleave)(mic, self->mic_channels, first, count, self->mic);
        interleave(reference, self->reference_channels, first, count, self->reference);
        echocfb_process(self->canceller, self->mic, self->reference, self->mic, count);
        for (uint32_t channel = 0; channel < self->out_channels; channel++)
            for (uint32_t n = 0; n < count; n++) out[channel][first + n] = self->mic[n * cleaned + channel % cleaned];
    }
    note_status(&self->status, self->canceller, frames);
    return 0;
}

/* In the main thread, and in old releases while `run` may still be at work. */
static int deactivate(void *object) {
    ((struct plugin *)object)->has_stopped = true;
    return 0;
}

/* Version 3 of the methods, whichever the headers have, so that an upgrade of PipeWire needs no new export. */
static const struct {
    struct spa_audio_aec_methods known;
#if SPA_VERSION_AUDIO_AEC_METHODS < 3
    __typeof__(init2) *init2;
} methods = {{.version = 3, .init = init, .run = run, .deactivate = deactivate}, init2};
#else
} methods = {{.version = 3, .init = init, .run = run, .deactivate = deactivate, .init2 = init2}};
#endif

/* What every SPA plug-in needs. */

static int get_interface(struct spa_handle *handle, const char *type, void **interface) {
    if (!spa_streq(type, SPA_TYPE_INTERFACE_AUDIO_AEC)) return -ENOENT;
    *interface = &((struct plugin *)handle)->aec;
    return 0;
}

static int clear(struct spa_handle *handle) {
    struct plugin *self = (struct plugin *)handle;
    stop_status(&self->status);
    free(self->memory);
    /* When the server goes, the module unloads itself, and its process would stay with nothing to do. */
    if (self->exits_with_module) kill(getpid(), SIGTERM);
    return 0;
}

static size_t get_size(const struct spa_handle_factory *factory, const struct spa_dict *info) {
    return sizeof(struct plugin);
}

static int init_handle(const struct spa_handle_factory *factory, struct spa_handle *handle,
                       const struct spa_dict *info, const struct spa_support *support, uint32_t count) {
    struct plugin *self = memset(handle, 0, sizeof *self);
    self->handle = (struct spa_handle){.get_interface = get_interface, .clear = clear};
    /* With no `latency`, the module hands over whole quanta and adds no buffer. */
    self->aec.iface = SPA_INTERFACE_INIT(SPA_TYPE_INTERFACE_AUDIO_AEC, SPA_VERSION_AUDIO_AEC, &methods, self);
    self->aec.name = "echocfb";
    self->status.log = spa_support_find(support, count, SPA_TYPE_INTERFACE_Log);
    self->status.loop = spa_support_find(support, count, SPA_TYPE_INTERFACE_LoopUtils);
    return 0;
}

static int enum_interface_info(const struct spa_handle_factory *factory, const struct spa_interface_info **info,
                               uint32_t *index) {
    static const struct spa_interface_info only = {SPA_TYPE_INTERFACE_AUDIO_AEC};
    *info = &only;
    return (*index)++ == 0;
}

SPA_EXPORT int spa_handle_factory_enum(const struct spa_handle_factory **factory, uint32_t *index) {
    static const struct spa_handle_factory only = {
        SPA_VERSION_HANDLE_FACTORY, SPA_NAME_AEC, NULL, get_size, init_handle, enum_interface_info};
    *factory = &only;
    return (*index)++ == 0;
}
