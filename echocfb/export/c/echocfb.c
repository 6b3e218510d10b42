/* Starts the kernel's state, and carries samples to it and back. All signal processing is in the objects. */
#ifndef _DEFAULT_SOURCE
#define _DEFAULT_SOURCE /* For MAP_ANONYMOUS under a strict -std. */
#endif
#if defined(__APPLE__) && !defined(_DARWIN_C_SOURCE)
#define _DARWIN_C_SOURCE /* For sys/sysctl.h, likewise. */
#endif

#include "echocfb.h"

#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define CACHE_LINE_BYTES 64
#define COUNT(array) (sizeof(array) / sizeof *(array))
#define END UINT32_MAX /* Of a list of words. */
#define MOST_ORDERS 64
#define DEFAULT_QUEUE_MS 30000
/* The state that a word points to. */
#define AT(type, word) ((struct type *)(uintptr_t)(word))

#ifdef __cplusplus
#define EXTERN_C extern "C"
#else
#define EXTERN_C
#endif

#ifdef _MSC_VER
#define ON_CACHE_LINE __declspec(align(CACHE_LINE_BYTES))
#else
#define ON_CACHE_LINE __attribute__((aligned(CACHE_LINE_BYTES)))
#endif

struct kernel {
    const char *cpu;
    void (*run)(void *state);
};

struct run {
    uint32_t first_word, count, first_value;
};

struct change {
    uint32_t word;
    uint64_t value;
};

/* A state that starts as zeros but for the runs, in which a pointer is an offset in bytes. */
struct image {
    uint32_t words;
    const struct run *runs;
    const uint32_t *own_pointers, *table_pointers;
};

struct model {
    int sample_rate, reference_channels, latency_samples;
    struct image stream, engine;
    uint32_t shared_blocks, shared_spectra_floats, shared_bands_floats;
    uint32_t shared_word, strength_word, background_strength_word, denoise_word; /* In the engine. */
    const struct change *hint;
};

#include "echocfb_data.h"

/* Where an instance's parts are, in bytes from its start. A reset clears all from `stream` to `ring`. */
struct layout {
    size_t stream, engines, engine_bytes, engine_list, mic_buffers, reference_buffer, held;
    size_t shared_numbers, shared_spectra, shared_bands, ring, end;
    size_t held_frames, ring_frames;
};

struct order {
    int64_t kind, written;
    double length_ms;
};

struct echocfb {
    const struct model *model;
    const struct kernel *kernel;
    echocfb_config config;
    struct layout layout;
    void *allocation; /* NULL in the host's memory. */
    /* The two sides meet only here and in the ring. Each count has one writer, and only grows. */
    int64_t written_frames, given_orders; /* By the loudspeaker's side. */
    int64_t taken_frames, obeyed_orders;
    struct order orders[MOST_ORDERS];
};

#if defined(_MSC_VER) && !defined(__clang__)
#include <intrin.h>
#define acquire(count) _InterlockedCompareExchange64((volatile __int64 *)&(count), 0, 0)
#define publish(count, value) _InterlockedExchange64(&(count), value)
#else
#define acquire(count) __atomic_load_n(&(count), __ATOMIC_ACQUIRE)
#define publish(count, value) __atomic_store_n(&(count), value, __ATOMIC_RELEASE)
#endif

/* Most streams never write most of their state. glibc's calloc clears memory that it reuses, which would
 * make all of it resident. */
#if defined(__linux__) && !defined(ECHOCFB_USE_CALLOC)
#include <sys/mman.h>

static void *allocate_zeros(size_t bytes) {
    void *pages = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (pages == MAP_FAILED) return NULL;
#ifdef MADV_NOHUGEPAGE
    madvise(pages, bytes, MADV_NOHUGEPAGE);
#endif
    return pages;
}

#define release(memory, bytes) munmap(memory, bytes)
#else
#define allocate_zeros(bytes) calloc(1, bytes)
#define release(memory, bytes) free(memory)
#endif

#if defined(__x86_64__) || defined(_M_X64)
#ifdef _MSC_VER
#include <intrin.h>
#endif

enum { EAX, EBX, ECX, EDX };

static int has_bits(uint32_t leaf, int in_register, uint32_t bits) {
    uint32_t r[4];
#ifdef _MSC_VER
    __cpuidex((int *)r, (int)leaf, 0);
#else
    __asm__ volatile("cpuid" : "=a"(r[EAX]), "=b"(r[EBX]), "=c"(r[ECX]), "=d"(r[EDX]) : "a"(leaf), "c"(0));
#endif
    return (r[in_register] & bits) == bits;
}

static int system_saves(uint32_t registers) {
#if defined(_MSC_VER) && !defined(__clang__)
    uint32_t saved = (uint32_t)_xgetbv(0);
#else
    uint32_t saved;
    __asm__ volatile("xgetbv" : "=a"(saved) : "c"(0) : "edx");
#endif
    return (saved & registers) == registers;
}

#ifdef __APPLE__
#include <sys/sysctl.h>

/* macOS saves these registers only from a thread's first use of them, so it has to be asked. */
static int system_saves_zmm(void) {
    int is_offered = 0;
    size_t bytes = sizeof is_offered;
    return sysctlbyname("hw.optional.avx512f", &is_offered, &bytes, NULL, 0) == 0 && is_offered;
}
#else
#define system_saves_zmm() system_saves(0xe0)
#endif

/* The levels of the x86-64 psABI. */
static int can_run(const char *cpu) {
    const uint32_t sse3_to_f16c = 0x3cd83201, bmi_avx2 = 0x128, sahf_lzcnt = 0x21, avx512 = 0xd0030000;
    const uint32_t ymm = 0x6;
    const int is_v4 = strcmp(cpu, "x86-64-v4") == 0;
    if (!is_v4 && strcmp(cpu, "x86-64-v3") != 0) return 1;
    return has_bits(1, ECX, sse3_to_f16c) && system_saves(ymm) && (!is_v4 || system_saves_zmm()) &&
           has_bits(7, EBX, is_v4 ? bmi_avx2 | avx512 : bmi_avx2) && has_bits(0x80000001, ECX, sahf_lzcnt);
}
#else
#define can_run(cpu) 1
#endif

/* Making an instance. */

static const struct kernel *best_kernel(void) {
    for (const struct kernel *kernel = kernels; kernel < kernels + COUNT(kernels); kernel++)
        if (can_run(kernel->cpu)) return kernel;
    return NULL;
}

static const struct model *find_model(int sample_rate, int reference_channels) {
    for (const struct model *model = models; model < models + COUNT(models); model++)
        if (model->sample_rate == sample_rate && model->reference_channels == reference_channels) return model;
    return NULL;
}

echocfb_config echocfb_default_config(int sample_rate) {
    const echocfb_config config = {sample_rate, ECHOCFB_MIC_CHANNELS, ECHOCFB_REFERENCE_CHANNELS, sample_rate,
                                   DEFAULT_QUEUE_MS, 0, DEFAULT_STRENGTH, DEFAULT_DENOISE};
    return config;
}

static int is_within(double value, double lowest, double highest) { return lowest <= value && value <= highest; }

static const char *setting_error(const echocfb_config *config) {
    if (!config) return "the configuration is NULL";
    if (!find_model(config->sample_rate, 1)) return "sample_rate was not exported: add it with --rate";
    if (!find_model(config->sample_rate, config->reference_channels))
        return "reference_channels must be 1 or 2, or up to the export's --reference-channels";
    if (!is_within(config->mic_channels, 1, MAX_MIC_CHANNELS)) return "mic_channels must be from 1 to 16";
    if (!is_within(config->reference_rate, MIN_SAMPLE_RATE, MAX_REFERENCE_RATE))
        return "reference_rate must be from 8000 to 192000";
    if (!is_within(config->queue_ms, 0, 1000 * MAX_QUEUED_S)) return "queue_ms must be from 0 to 600000";
    if (!is_within(config->mic_delay_ms, 0, MAX_MIC_DELAY_MS)) return "mic_delay_ms must be from 0 to 1000";
    if (HAS_FIXED_DELAY && config->mic_delay_ms > 0) return "mic_delay_ms needs an export without --delay-ms";
    if (!is_within(config->strength, 0, 1)) return "strength must be from 0 to 1";
    if (!HAS_SUPPRESSOR && config->denoise) return "denoise needs an export without --no-suppress";
    return NULL;
}

const char *echocfb_config_error(const echocfb_config *config) {
    const char *error = setting_error(config);
    return error || best_kernel() ? error : "this CPU runs none of the exported levels: export without --cpu";
}

static size_t whole_lines(size_t bytes) { return bytes + (0 - bytes) % CACHE_LINE_BYTES; }

static size_t place(struct layout *layout, size_t bytes) {
    const size_t start = layout->end;
    layout->end += whole_lines(bytes);
    return start;
}

static struct layout layout_of(const echocfb_config *config) {
    const struct model *model = find_model(config->sample_rate, config->reference_channels);
    const size_t mics = (size_t)config->mic_channels, channels = (size_t)config->reference_channels;
    const size_t shares = mics > 1, word = sizeof(uint64_t), sample = sizeof(float);
    struct layout layout;
    layout.held_frames = (size_t)rint(config->mic_delay_ms * config->sample_rate / 1000);
    layout.ring_frames = (size_t)ceil(config->queue_ms * config->reference_rate / 1000);
    layout.engine_bytes = whole_lines(model->engine.words * word);
    layout.end = whole_lines(sizeof(echocfb));
    layout.stream = place(&layout, model->stream.words * word);
    layout.engine_list = place(&layout, (1 + mics) * word);
    layout.engines = place(&layout, mics * layout.engine_bytes);
    layout.mic_buffers = place(&layout, 4 * mics * CAPACITY_FRAMES * sample);
    layout.reference_buffer = place(&layout, channels * CAPACITY_FRAMES * sample);
    layout.held = place(&layout, mics * layout.held_frames * sample);
    layout.shared_numbers = place(&layout, shares * model->shared_blocks * word);
    layout.shared_spectra = place(&layout, shares * model->shared_spectra_floats * sample);
    layout.shared_bands = place(&layout, shares * model->shared_bands_floats * sample);
    layout.ring = place(&layout, layout.ring_frames * channels * sample);
    return layout;
}

static size_t size_of(const echocfb_config *config) { return CACHE_LINE_BYTES + layout_of(config).end; }

size_t echocfb_size(const echocfb_config *config) { return echocfb_config_error(config) ? 0 : size_of(config); }

static uint64_t address(const echocfb *canceller, size_t offset) { return (uintptr_t)canceller + offset; }

static uint64_t *words_at(const echocfb *canceller, size_t offset) {
    return (uint64_t *)(uintptr_t)address(canceller, offset);
}

static uint64_t *engine_of(const echocfb *canceller, int mic) {
    return words_at(canceller, canceller->layout.engines + (size_t)mic * canceller->layout.engine_bytes);
}

static struct stream *stream_of(const echocfb *canceller) {
    return AT(stream, address(canceller, canceller->layout.stream));
}

static struct core *core_of(const echocfb *canceller) { return AT(core, stream_of(canceller)->core); }

static struct reference_queue *queue_of(const echocfb *canceller) {
    return AT(reference_queue, AT(pushed_reference, core_of(canceller)->pushed)->queue);
}

/* Onto zeros. */
static void unpack(const struct image *image, uint64_t *state) {
    for (const struct run *run = image->runs; run->count; run++)
        memcpy(state + run->first_word, values + run->first_value, run->count * sizeof *state);
    for (const uint32_t *word = image->own_pointers; *word != END; word++) state[*word] += (uintptr_t)state;
    for (const uint32_t *word = image->table_pointers; *word != END; word++) state[*word] += (uintptr_t)tables;
}

#define SET_ARRAY(state, name, at, rows, columns) \
    ((state)->name = (at), (state)->name##_shape[0] = (int64_t)(rows), \
     (state)->name##_shape[1] = (int64_t)(columns))

static void start_engines(echocfb *canceller) {
    const struct model *model = canceller->model;
    const struct layout *layout = &canceller->layout;
    const echocfb_config *config = &canceller->config;
    uint64_t *list = words_at(canceller, layout->engine_list), *first = engine_of(canceller, 0);
    stream_of(canceller)->engines = (uintptr_t)list;
    list[0] = (uint64_t)config->mic_channels;
    for (int mic = 0; mic < config->mic_channels; mic++) {
        uint64_t *engine = engine_of(canceller, mic);
        unpack(&model->engine, engine);
        list[1 + mic] = (uintptr_t)engine;
        engine[model->shared_word] = first[model->shared_word];
        if (HAS_SUPPRESSOR) engine[model->denoise_word] = config->denoise != 0;
    }
    echocfb_set_strength(canceller, config->strength);
    if (config->mic_channels == 1) return;
    struct shared_analyses *shared = AT(shared_analyses, first[model->shared_word]);
    shared->block_numbers = address(canceller, layout->shared_numbers);
    shared->spectra = address(canceller, layout->shared_spectra);
    shared->bands = address(canceller, layout->shared_bands);
    shared->block_numbers_shape[0] = shared->spectra_shape[0] = shared->bands_shape[0] = model->shared_blocks;
}

/* From zeros. */
static void start(echocfb *canceller) {
    const struct layout *layout = &canceller->layout;
    const int mics = canceller->config.mic_channels, channels = canceller->config.reference_channels;
    unpack(&canceller->model->stream, words_at(canceller, layout->stream));
    start_engines(canceller);
    struct buffers *buffers = AT(buffers, stream_of(canceller)->buffers);
    const uint64_t first = address(canceller, layout->mic_buffers);
    const size_t bytes = (size_t)mics * CAPACITY_FRAMES * sizeof(float);
    SET_ARRAY(buffers, mic, first, mics, CAPACITY_FRAMES);
    SET_ARRAY(buffers, output, first + bytes, mics, CAPACITY_FRAMES);
    SET_ARRAY(buffers, linear, first + 2 * bytes, mics, CAPACITY_FRAMES);
    SET_ARRAY(buffers, voice_probability, first + 3 * bytes, mics, CAPACITY_FRAMES);
    SET_ARRAY(buffers, reference, address(canceller, layout->reference_buffer), channels, CAPACITY_FRAMES);
    struct mic_delay *delay = AT(mic_delay, core_of(canceller)->mic_delay);
    SET_ARRAY(delay, held, address(canceller, layout->held), mics, layout->held_frames);
    SET_ARRAY(queue_of(canceller), samples, address(canceller, layout->ring), layout->ring_frames, channels);
    queue_of(canceller)->sample_rate = canceller->config.reference_rate;
}

static echocfb *start_in_zeros(void *memory, const echocfb_config *config) {
    echocfb *canceller = (echocfb *)(void *)((char *)memory + (0 - (uintptr_t)memory) % CACHE_LINE_BYTES);
    canceller->model = find_model(config->sample_rate, config->reference_channels);
    canceller->kernel = best_kernel();
    canceller->config = *config;
    canceller->layout = layout_of(config);
    start(canceller);
    return canceller;
}

echocfb *echocfb_init(void *memory, size_t bytes, const echocfb_config *config) {
    const size_t needed = echocfb_size(config);
    if (!memory || !needed || bytes < needed) return NULL;
    return start_in_zeros(memset(memory, 0, needed), config);
}

echocfb *echocfb_create_with(const echocfb_config *config) {
    const size_t needed = echocfb_size(config);
    void *memory = needed ? allocate_zeros(needed) : NULL;
    if (!memory) return NULL;
    echocfb *canceller = start_in_zeros(memory, config);
    canceller->allocation = memory;
    return canceller;
}

echocfb *echocfb_create(int sample_rate) {
    echocfb_config config = echocfb_default_config(sample_rate);
    config.queue_ms = 0;
    return echocfb_create_with(&config);
}

void echocfb_destroy(echocfb *canceller) {
    if (canceller && canceller->allocation) release(canceller->allocation, size_of(&canceller->config));
}

/* The loudspeaker's side. */

static float sample_at(const void *samples, int is_int16, size_t at) {
    return !samples ? 0 : is_int16 ? (float)((const int16_t *)samples)[at] : ((const float *)samples)[at];
}

static size_t push(echocfb *canceller, const void *reference, size_t frames, int is_int16) {
    const size_t length = canceller->layout.ring_frames, channels = (size_t)canceller->config.reference_channels;
    const int64_t written = canceller->written_frames;
    const size_t room = length - (size_t)(written - acquire(canceller->taken_frames));
    const float scale = is_int16 ? 1 / 32768.0f : 1;
    float *ring = (float *)(uintptr_t)address(canceller, canceller->layout.ring);
    if (frames > room) frames = room;
    if (!frames) return 0;
    for (size_t n = 0, at = (size_t)((uint64_t)written % length) * channels; n < frames * channels; n++) {
        ring[at] = sample_at(reference, is_int16, n) * scale;
        if (++at == length * channels) at = 0;
    }
    publish(canceller->written_frames, written + (int64_t)frames);
    return frames;
}

size_t echocfb_push_reference(echocfb *canceller, const float *reference, size_t frames) {
    return push(canceller, reference, frames, 0);
}

size_t echocfb_push_reference_int16(echocfb *canceller, const int16_t *reference, size_t frames) {
    return push(canceller, reference, frames, 1);
}

static int give_order(echocfb *canceller, int kind, double length_ms) {
    const int64_t given = canceller->given_orders;
    if (!is_within(length_ms, 0, DBL_MAX) || given - acquire(canceller->obeyed_orders) == MOST_ORDERS) return 0;
    const struct order order = {kind, canceller->written_frames, length_ms};
    canceller->orders[given % MOST_ORDERS] = order;
    publish(canceller->given_orders, given + 1);
    return 1;
}

int echocfb_flush_reference(echocfb *canceller, double keep_ms) {
    return give_order(canceller, ORDER_FLUSH, keep_ms);
}

int echocfb_pause_reference(echocfb *canceller) { return give_order(canceller, ORDER_PAUSE, 0); }

int echocfb_resume_reference(echocfb *canceller, double skip_ms) {
    return give_order(canceller, ORDER_RESUME, skip_ms);
}

double echocfb_queued_ms(const echocfb *canceller) {
    const int64_t taken = acquire(canceller->taken_frames); /* First, so that it cannot overtake the other. */
    return 1000.0 * (double)(acquire(canceller->written_frames) - taken) / canceller->config.reference_rate;
}

/* The microphone's side. */

/* Hands the kernel what the other side has pushed, and its orders at their places in between. */
static void catch_up(echocfb *canceller) {
    struct buffers *buffers = AT(buffers, stream_of(canceller)->buffers);
    struct reference_queue *queue = queue_of(canceller);
    const int64_t written = acquire(canceller->written_frames); /* First, so that no earlier order is missed. */
    const int64_t given = acquire(canceller->given_orders);
    buffers->is_pushed = 1, buffers->frames = 0;
    for (int64_t number = canceller->obeyed_orders; number < given; number++) {
        const struct order *order = canceller->orders + number % MOST_ORDERS;
        queue->order = order->kind, queue->order_ms = order->length_ms;
        if (queue->written < order->written) queue->written = order->written;
        canceller->kernel->run(stream_of(canceller));
    }
    publish(canceller->obeyed_orders, given);
    if (queue->written < written) queue->written = written;
}

void echocfb_reset(echocfb *canceller) {
    catch_up(canceller);
    const int64_t written = queue_of(canceller)->written;
    for (size_t at = canceller->layout.stream; at < canceller->layout.ring; at += CACHE_LINE_BYTES) {
        static const char zeros[CACHE_LINE_BYTES] = {0};
        char *line = (char *)canceller + at;
        if (memcmp(line, zeros, sizeof zeros)) memset(line, 0, sizeof zeros); /* Reading takes no page. */
    }
    start(canceller);
    queue_of(canceller)->written = queue_of(canceller)->taken = written;
    publish(canceller->taken_frames, written);
}

/* The kernel's buffers are (channel, frame). They hold 16-bit samples as floats, unscaled. */
static void copy_in(const void *source, int is_int16, size_t first, size_t frames, size_t channels,
                    uint64_t buffer) {
    float *rows = (float *)(uintptr_t)buffer;
    if (source && !is_int16 && channels == 1) {
        memcpy(rows, (const float *)source + first, frames * sizeof *rows);
        return;
    }
    for (size_t channel = 0; channel < channels; channel++)
        for (size_t n = 0, at = first * channels + channel; n < frames; n++, at += channels)
            rows[channel * CAPACITY_FRAMES + n] = sample_at(source, is_int16, at);
}

static void copy_out(uint64_t buffer, int is_int16, size_t first, size_t frames, size_t channels, void *target) {
    const float *rows = (const float *)(uintptr_t)buffer;
    if (target && !is_int16 && channels == 1) {
        memcpy((float *)target + first, rows, frames * sizeof *rows);
        return;
    }
    for (size_t channel = 0; target && channel < channels; channel++)
        for (size_t n = 0, at = first * channels + channel; n < frames; n++, at += channels) {
            if (is_int16)
                ((int16_t *)target)[at] = (int16_t)rows[channel * CAPACITY_FRAMES + n];
            else
                ((float *)target)[at] = rows[channel * CAPACITY_FRAMES + n];
        }
}

enum { PAIRED, PUSHED };

static void process(echocfb *canceller, int source, int is_int16, const void *mic, const void *reference, void *out,
                    void *linear, float *voice_probability, size_t frames) {
    struct buffers *buffers = AT(buffers, stream_of(canceller)->buffers);
    const size_t mics = (size_t)canceller->config.mic_channels;
    const size_t channels = (size_t)canceller->config.reference_channels;
    if (source == PUSHED) catch_up(canceller);
    buffers->is_pushed = source == PUSHED, buffers->wants_all = linear || voice_probability;
    buffers->mic_is_int16 = is_int16, buffers->reference_is_int16 = is_int16 && source == PAIRED;
    for (size_t first = 0; first < frames; first += CAPACITY_FRAMES) {
        const size_t count = frames - first < CAPACITY_FRAMES ? frames - first : CAPACITY_FRAMES;
        buffers->frames = (int64_t)count, buffers->later_frames = (int64_t)(frames - first - count);
        copy_in(mic, is_int16, first, count, mics, buffers->mic);
        if (source == PAIRED) copy_in(reference, is_int16, first, count, channels, buffers->reference);
        canceller->kernel->run(stream_of(canceller));
        copy_out(buffers->output, is_int16, first, count, mics, out);
        copy_out(buffers->linear, is_int16, first, count, mics, linear);
        copy_out(buffers->voice_probability, 0, first, count, mics, voice_probability);
    }
    for (size_t n = 0; !HAS_SUPPRESSOR && voice_probability && n < frames * mics; n++) voice_probability[n] = NAN;
    if (source == PUSHED) publish(canceller->taken_frames, queue_of(canceller)->taken);
}

void echocfb_process(echocfb *canceller, const float *mic, const float *reference, float *out, size_t frames) {
    process(canceller, PAIRED, 0, mic, reference, out, NULL, NULL, frames);
}

void echocfb_process_int16(echocfb *canceller, const int16_t *mic, const int16_t *reference, int16_t *out,
                           size_t frames) {
    process(canceller, PAIRED, 1, mic, reference, out, NULL, NULL, frames);
}

void echocfb_process_all(echocfb *canceller, const float *mic, const float *reference, float *out,
                         float *linear, float *voice_probability, size_t frames) {
    process(canceller, PAIRED, 0, mic, reference, out, linear, voice_probability, frames);
}

void echocfb_process_all_int16(echocfb *canceller, const int16_t *mic, const int16_t *reference, int16_t *out,
                               int16_t *linear, float *voice_probability, size_t frames) {
    process(canceller, PAIRED, 1, mic, reference, out, linear, voice_probability, frames);
}

void echocfb_process_pushed(echocfb *canceller, const float *mic, float *out, size_t frames) {
    process(canceller, PUSHED, 0, mic, NULL, out, NULL, NULL, frames);
}

void echocfb_process_pushed_int16(echocfb *canceller, const int16_t *mic, int16_t *out, size_t frames) {
    process(canceller, PUSHED, 1, mic, NULL, out, NULL, NULL, frames);
}

void echocfb_process_pushed_all(echocfb *canceller, const float *mic, float *out, float *linear,
                                float *voice_probability, size_t frames) {
    process(canceller, PUSHED, 0, mic, NULL, out, linear, voice_probability, frames);
}

void echocfb_process_pushed_all_int16(echocfb *canceller, const int16_t *mic, int16_t *out, int16_t *linear,
                                      float *voice_probability, size_t frames) {
    process(canceller, PUSHED, 1, mic, NULL, out, linear, voice_probability, frames);
}

int echocfb_set_strength(echocfb *canceller, double strength) {
    if (!is_within(strength, 0, 1)) return 0;
    canceller->config.strength = strength;
    for (int mic = 0; HAS_SUPPRESSOR && mic < canceller->config.mic_channels; mic++) {
        memcpy(engine_of(canceller, mic) + canceller->model->strength_word, &strength, sizeof strength);
        memcpy(engine_of(canceller, mic) + canceller->model->background_strength_word, &strength, sizeof strength);
    }
    return 1;
}

void echocfb_expect_delay_change(echocfb *canceller) {
    for (int mic = 0; mic < canceller->config.mic_channels; mic++)
        for (const struct change *change = canceller->model->hint; change->word != END; change++)
            engine_of(canceller, mic)[change->word] = change->value;
}

int echocfb_latency_samples(const echocfb *canceller) {
    return canceller->model->latency_samples + (int)canceller->layout.held_frames;
}

void echocfb_get_stats(const echocfb *canceller, echocfb_stats *stats) {
    struct report report;
    memcpy(&report, AT(report, core_of(canceller)->report), sizeof report);
    stats->erle_db = report.erle_db;
    stats->linear_erle_db = report.linear_erle_db;
    stats->delay_ms = report.has_delay ? report.delay_ms : (double)NAN;
    stats->drift_ppm = report.drift_ppm;
    stats->mixing_weight = report.mixing_weight;
    stats->voice_probability = report.has_voice_probability ? report.voice_probability : (double)NAN;
    stats->status = (echocfb_status)report.status;
}

const char *echocfb_status_name(echocfb_status status) {
    return (size_t)status < COUNT(status_names) ? status_names[status] : NULL;
}

const char *echocfb_cpu(const echocfb *canceller) { return canceller->kernel->cpu; }
