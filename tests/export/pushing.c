/* pushing RATE MICS CHANNELS REFERENCE_RATE QUEUE_MS MIC_DELAY_MS STRENGTH DENOISE IN_HOSTS_MEMORY < STEPS
 * Runs each "name number" on mic.raw and reference.raw, and writes out.raw, linear.raw and voice.raw. All hold
 * floats. test_pushed_reference.py takes the same steps in Python. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "echocfb.h"

enum { MIC, REFERENCE, OUT, LINEAR, VOICE, FILES, MOST_SAMPLES = 1 << 20 };
static FILE *files[FILES];
static float floats[FILES][MOST_SAMPLES];
static int16_t integers[FILES][MOST_SAMPLES];

static void take(int file, size_t samples) {
    if (samples > MOST_SAMPLES || fread(floats[file], sizeof(float), samples, files[file]) != samples) exit(3);
    for (size_t n = 0; n < samples; n++) integers[file][n] = (int16_t)(floats[file][n] * 32768);
}

static void give(int last_file, size_t samples, int is_int16) {
    for (int file = OUT; file <= last_file; file++) {
        for (size_t n = 0; is_int16 && file != VOICE && n < samples; n++)
            floats[file][n] = integers[file][n] / 32768.0f;
        fwrite(floats[file], sizeof(float), samples, files[file]);
    }
}

#define IS(name) (!strcmp(step, name))

static void process(echocfb *it, const echocfb_config *config, const char *step, size_t frames) {
    float(*f)[MOST_SAMPLES] = floats;
    int16_t(*i)[MOST_SAMPLES] = integers;
    take(MIC, frames * config->mic_channels);
    if (strstr(step, "paired")) take(REFERENCE, frames * config->reference_channels);
    if IS("process") echocfb_process_pushed(it, f[MIC], f[OUT], frames);
    else if IS("process16") echocfb_process_pushed_int16(it, i[MIC], i[OUT], frames);
    else if IS("all") echocfb_process_pushed_all(it, f[MIC], f[OUT], f[LINEAR], f[VOICE], frames);
    else if IS("all16") echocfb_process_pushed_all_int16(it, i[MIC], i[OUT], i[LINEAR], f[VOICE], frames);
    else if IS("paired_all") echocfb_process_all(it, f[MIC], f[REFERENCE], f[OUT], f[LINEAR], f[VOICE], frames);
    else if IS("paired_all16")
        echocfb_process_all_int16(it, i[MIC], i[REFERENCE], i[OUT], i[LINEAR], f[VOICE], frames);
    else exit(4);
    give(strstr(step, "all") ? VOICE : OUT, frames * config->mic_channels, strstr(step, "16") != NULL);
}

static void run(echocfb *it, const echocfb_config *config, const char *step, double number) {
    const size_t frames = number > 0 ? (size_t)number : 0;
    echocfb_stats stats;
    if (IS("push") || IS("push16")) {
        take(REFERENCE, frames * config->reference_channels);
        const size_t taken = IS("push") ? echocfb_push_reference(it, floats[REFERENCE], frames)
                                        : echocfb_push_reference_int16(it, integers[REFERENCE], frames);
        if (taken != frames) printf("took %zu\n", taken);
    } else if (IS("flush") || IS("pause") || IS("resume")) {
        if (!(IS("flush")   ? echocfb_flush_reference(it, number)
              : IS("pause") ? echocfb_pause_reference(it)
                            : echocfb_resume_reference(it, number)))
            puts("refused");
    } else if IS("strength") {
        if (!echocfb_set_strength(it, number)) puts("refused");
    } else if IS("reset") {
        echocfb_reset(it);
    } else if IS("stats") {
        echocfb_get_stats(it, &stats);
        printf("%s,%d,%.3f,%.3f,%.3f\n", echocfb_status_name(stats.status), echocfb_latency_samples(it),
               echocfb_queued_ms(it), stats.erle_db, stats.delay_ms);
    } else {
        process(it, config, step, frames);
    }
}

int main(int count, char **given) {
    if (count != 10) return 2;
    echocfb_config config = echocfb_default_config(atoi(given[1]));
    config.mic_channels = atoi(given[2]), config.reference_channels = atoi(given[3]);
    config.reference_rate = atoi(given[4]), config.queue_ms = atof(given[5]);
    config.mic_delay_ms = atof(given[6]), config.strength = atof(given[7]), config.denoise = atoi(given[8]);
    const size_t bytes = echocfb_size(&config);
    char *memory = (char *)memset(malloc(bytes + 1), 0xa5, bytes + 1); /* Dirty, and used from an odd address. */
    if (echocfb_init(memory + 1, bytes - (bytes > 0), &config)) return 5;
    echocfb *it = atoi(given[9]) ? echocfb_init(memory + 1, bytes, &config) : echocfb_create_with(&config);
    if (!it) return puts(echocfb_config_error(&config)), free(memory), 0;
    const char *names[FILES] = {"mic.raw", "reference.raw", "out.raw", "linear.raw", "voice.raw"};
    for (int n = 0; n < FILES; n++) files[n] = fopen(names[n], n < OUT ? "rb" : "wb");
    char step[20];
    for (double number; scanf("%19s %lf", step, &number) == 2;) run(it, &config, step, number);
    for (int n = 0; n < FILES; n++) fclose(files[n]);
    echocfb_destroy(it);
    free(memory);
    return 0;
}
