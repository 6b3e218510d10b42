/* Starts the kernel's state, and carries samples to it and back. All signal processing is in the objects. */
#ifndef _DEFAULT_SOURCE
#define _DEFAULT_SOURCE /* For MAP_ANONYMOUS under a strict -std. */
#endif

#include "echocfb.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#define CACHE_LINE_BYTES 64
#define COUNT(array) (sizeof(array) / sizeof *(array))
#define END UINT32_MAX /* Of a list of words. */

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

/* The state at one rate. It starts as zeros but for the runs, in which a pointer is an offset in bytes. */
struct model {
    int sample_rate, latency_samples;
    uint32_t words, buffers_word, report_word;
    const struct run *runs;
    const uint64_t *values;
    const uint32_t *own_pointers, *table_pointers;
    const struct change *hint;
};

#include "echocfb_data.h"

struct echocfb {
    const struct model *model;
    const struct kernel *kernel;
    uint64_t *state;
};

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

/* The levels of the x86-64 psABI. */
static int can_run(const char *cpu) {
    const uint32_t sse3_to_f16c = 0x3cd83201, bmi_avx2 = 0x128, sahf_lzcnt = 0x21, avx512 = 0xd0030000;
    const uint32_t ymm = 0x6, ymm_zmm = 0xe6;
    const int is_v4 = strcmp(cpu, "x86-64-v4") == 0;
    if (!is_v4 && strcmp(cpu, "x86-64-v3") != 0) return 1;
    return has_bits(1, ECX, sse3_to_f16c) && system_saves(is_v4 ? ymm_zmm : ymm) &&
           has_bits(7, EBX, is_v4 ? bmi_avx2 | avx512 : bmi_avx2) && has_bits(0x80000001, ECX, sahf_lzcnt);
}
#else
#define can_run(cpu) 1
#endif

static size_t instance_bytes(const struct model *model) {
    return sizeof(echocfb) + CACHE_LINE_BYTES + model->words * sizeof(uint64_t);
}

/* From zeros. */
static void start(echocfb *canceller) {
    const struct model *model = canceller->model;
    uint64_t *state = canceller->state;
    for (const struct run *run = model->runs; run->count; run++)
        memcpy(state + run->first_word, model->values + run->first_value, run->count * sizeof *state);
    for (const uint32_t *word = model->own_pointers; *word != END; word++) state[*word] += (uintptr_t)state;
    for (const uint32_t *word = model->table_pointers; *word != END; word++) state[*word] += (uintptr_t)tables;
}

echocfb *echocfb_create(int sample_rate) {
    const struct model *model = models;
    const struct kernel *kernel = kernels;
    while (model->sample_rate != sample_rate)
        if (++model == models + COUNT(models)) return NULL;
    while (!can_run(kernel->cpu))
        if (++kernel == kernels + COUNT(kernels)) return NULL;
    echocfb *canceller = (echocfb *)allocate_zeros(instance_bytes(model));
    if (!canceller) return NULL;
    char *rest = (char *)(canceller + 1);
    canceller->model = model;
    canceller->kernel = kernel;
    canceller->state = (uint64_t *)(void *)(rest + CACHE_LINE_BYTES - (uintptr_t)rest % CACHE_LINE_BYTES);
    start(canceller);
    return canceller;
}

void echocfb_destroy(echocfb *canceller) {
    if (canceller) release(canceller, instance_bytes(canceller->model));
}

void echocfb_reset(echocfb *canceller) {
    uint64_t *state = canceller->state;
    for (uint32_t word = 0; word < canceller->model->words; word++)
        if (state[word]) state[word] = 0; /* A page that is only read takes no memory. */
    start(canceller);
}

/* The kernel's buffers are (channel, frame). They hold 16-bit samples as floats, unscaled. */
static void copy_in(const void *source, int is_int16, size_t first, size_t frames, size_t channels,
                    uint64_t buffer, size_t capacity) {
    float *rows = (float *)(uintptr_t)buffer;
    if (source && !is_int16 && channels == 1) {
        memcpy(rows, (const float *)source + first, frames * sizeof *rows);
        return;
    }
    for (size_t channel = 0; channel < channels; channel++)
        for (size_t n = 0, at = first * channels + channel; n < frames; n++, at += channels)
            rows[channel * capacity + n] =
                !source ? 0 : is_int16 ? (float)((const int16_t *)source)[at] : ((const float *)source)[at];
}

static void copy_out(uint64_t buffer, size_t capacity, int is_int16, size_t first, size_t frames,
                     void *target) {
    const float *rows = (const float *)(uintptr_t)buffer;
    const size_t channels = ECHOCFB_MIC_CHANNELS;
    for (size_t channel = 0; channel < channels; channel++)
        for (size_t n = 0, at = first * channels + channel; n < frames; n++, at += channels) {
            if (is_int16)
                ((int16_t *)target)[at] = (int16_t)rows[channel * capacity + n];
            else
                ((float *)target)[at] = rows[channel * capacity + n];
        }
}

static void process(echocfb *canceller, const void *mic, const void *reference, void *out, size_t frames,
                    int is_int16) {
    struct buffers *buffers = (struct buffers *)(canceller->state + canceller->model->buffers_word);
    const size_t capacity = (size_t)buffers->mic_shape[1];
    buffers->mic_is_int16 = buffers->reference_is_int16 = is_int16;
    for (size_t first = 0; first < frames; first += capacity) {
        const size_t count = frames - first < capacity ? frames - first : capacity;
        buffers->frames = (int64_t)count;
        copy_in(mic, is_int16, first, count, ECHOCFB_MIC_CHANNELS, buffers->mic, capacity);
        copy_in(reference, is_int16, first, count, ECHOCFB_REFERENCE_CHANNELS, buffers->reference, capacity);
        canceller->kernel->run(canceller->state);
        copy_out(buffers->output, capacity, is_int16, first, count, out);
    }
}

void echocfb_process(echocfb *canceller, const float *mic, const float *reference, float *out, size_t frames) {
    process(canceller, mic, reference, out, frames, 0);
}

void echocfb_process_int16(echocfb *canceller, const int16_t *mic, const int16_t *reference, int16_t *out,
                           size_t frames) {
    process(canceller, mic, reference, out, frames, 1);
}

void echocfb_expect_delay_change(echocfb *canceller) {
    for (const struct change *change = canceller->model->hint; change->word != END; change++)
        canceller->state[change->word] = change->value;
}

int echocfb_latency_samples(const echocfb *canceller) { return canceller->model->latency_samples; }

void echocfb_get_stats(const echocfb *canceller, echocfb_stats *stats) {
    struct report report;
    memcpy(&report, canceller->state + canceller->model->report_word, sizeof report);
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
