/* The C library as a LADSPA plug-in. __init__.py writes plugin_settings.h. */
#include <stdio.h>
#include <stdlib.h>

#include "echocfb.h"
#include "ladspa.h"
#include "plugin_settings.h"

#define MICS ECHOCFB_MIC_CHANNELS
#define REFERENCES ECHOCFB_REFERENCE_CHANNELS
#define PIECE_FRAMES 256

/* The first port of each kind. */
enum { MIC, REFERENCE = MICS, OUTPUT = REFERENCE + REFERENCES, STRENGTH = OUTPUT + MICS, LATENCY, PORTS };

struct plugin {
    echocfb *canceller;
    LADSPA_Data *ports[PORTS];
    float mic[PIECE_FRAMES * MICS], reference[PIECE_FRAMES * REFERENCES]; /* Interleaved. */
    char memory[]; /* The canceller's. echocfb_init writes it all, so `run` meets no fresh page. */
};

/* A host learns no more than that this failed, so the cause goes to its standard error. */
static LADSPA_Handle instantiate(const LADSPA_Descriptor *descriptor, unsigned long sample_rate) {
    (void)descriptor;
    if (!IS_EXPORTED(sample_rate)) {
        fprintf(stderr,
                "echocfb: the host runs at %lu Hz, and this plug-in was exported for " RATES " Hz. "
                "Resample, or export it with another --rate, from " RATE_RANGE ".\n",
                sample_rate);
        return NULL;
    }
    echocfb_config config = echocfb_default_config((int)sample_rate);
    config.queue_ms = 0;
    const char *error = echocfb_config_error(&config);
    const size_t bytes = echocfb_size(&config);
    struct plugin *plugin = error ? NULL : calloc(1, sizeof *plugin + bytes);
    if (plugin)
        plugin->canceller = echocfb_init(plugin->memory, bytes, &config);
    else
        fprintf(stderr, "echocfb: %s.\n", error ? error : "there is too little memory");
    return plugin;
}

static void connect_port(LADSPA_Handle handle, unsigned long port, LADSPA_Data *data) {
    if (port < PORTS) ((struct plugin *)handle)->ports[port] = data;
}

static void activate(LADSPA_Handle handle) { echocfb_reset(((struct plugin *)handle)->canceller); }

static void interleave(LADSPA_Data *const *ports, size_t channels, size_t first, size_t frames, float *target) {
    for (size_t channel = 0; channel < channels; channel++)
        for (size_t n = 0; n < frames; n++) target[n * channels + channel] = ports[channel][first + n];
}

/* All inputs of a piece are read before any output is written, so the host may give them the same buffers. */
static void run(LADSPA_Handle handle, unsigned long frames) {
    struct plugin *plugin = handle;
    LADSPA_Data *const *ports = plugin->ports;
    const float strength = *ports[STRENGTH]; /* A host may go past the bounds. NaN changes nothing. */
    echocfb_set_strength(plugin->canceller, strength < 0 ? 0 : strength > 1 ? 1 : strength);
    if (ports[LATENCY]) *ports[LATENCY] = (float)echocfb_latency_samples(plugin->canceller);
    for (size_t first = 0; first < frames; first += PIECE_FRAMES) {
        const size_t count = frames - first < PIECE_FRAMES ? frames - first : PIECE_FRAMES;
        interleave(ports + MIC, MICS, first, count, plugin->mic);
        interleave(ports + REFERENCE, REFERENCES, first, count, plugin->reference);
        echocfb_process(plugin->canceller, plugin->mic, plugin->reference, plugin->mic, count);
        for (size_t mic = 0; mic < MICS; mic++)
            for (size_t n = 0; n < count; n++) ports[OUTPUT + mic][first + n] = plugin->mic[n * MICS + mic];
    }
}

static const LADSPA_PortDescriptor kinds[PORTS] = {
    [MIC... OUTPUT - 1] = LADSPA_PORT_AUDIO | LADSPA_PORT_INPUT,
    [OUTPUT... STRENGTH - 1] = LADSPA_PORT_AUDIO | LADSPA_PORT_OUTPUT,
    [STRENGTH] = LADSPA_PORT_CONTROL | LADSPA_PORT_INPUT,
    [LATENCY] = LADSPA_PORT_CONTROL | LADSPA_PORT_OUTPUT,
};

/* Hosts look for the name "latency", in lower case. */
static const char *const names[PORTS] = {AUDIO_PORT_NAMES, "Strength", "latency"};

static const LADSPA_PortRangeHint ranges[PORTS] = {
    [STRENGTH] = {LADSPA_HINT_BOUNDED_BELOW | LADSPA_HINT_BOUNDED_ABOVE | LADSPA_HINT_DEFAULT_MIDDLE, 0, 1},
    [LATENCY] = {LADSPA_HINT_INTEGER | LADSPA_HINT_DEFAULT_0, 0, 0}, /* SoX wants a default for outputs too. */
};

static const LADSPA_Descriptor descriptor = {
    .UniqueID = 0xecfb0, /* It is not registered: load the plug-in by its file and label. */
    .Label = "echocfb",
    .Properties = LADSPA_PROPERTY_HARD_RT_CAPABLE,
    .Name = "echocfb echo canceller",
    .Maker = "echocfb",
    .Copyright = "MIT",
    .PortCount = PORTS,
    .PortDescriptors = kinds,
    .PortNames = names,
    .PortRangeHints = ranges,
    .instantiate = instantiate,
    .connect_port = connect_port,
    .activate = activate,
    .run = run,
    .cleanup = free,
};

const LADSPA_Descriptor *ladspa_descriptor(unsigned long index) { return index ? NULL : &descriptor; }
