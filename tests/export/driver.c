/* driver RATE STEP...: runs the steps on mic.raw and reference.raw, and writes out.raw. All hold floats.
 * tests/export/programs.py takes the same steps in Python. Each call gets buffers of exactly its size. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "echocfb.h"

static void *take(FILE *file, size_t samples, int as_int16) {
    float *floats = (float *)malloc(samples * sizeof *floats);
    if (fread(floats, sizeof *floats, samples, file) != samples) exit(3);
    if (!as_int16) return floats;
    int16_t *integers = (int16_t *)malloc(samples * sizeof *integers);
    for (size_t n = 0; n < samples; n++) integers[n] = (int16_t)(floats[n] * 32768);
    free(floats);
    return integers;
}

/* f: floats; i: 16 bits, in place; s: floats, with no reference. */
static void process(echocfb *canceller, char kind, size_t frames, FILE *files[3]) {
    const size_t samples = frames * ECHOCFB_MIC_CHANNELS;
    void *mic = take(files[0], samples, kind == 'i');
    void *reference = take(files[1], frames * ECHOCFB_REFERENCE_CHANNELS, kind == 'i');
    float *out = (float *)malloc(samples * sizeof *out);
    if (kind == 'i') {
        echocfb_process_int16(canceller, (int16_t *)mic, (int16_t *)reference, (int16_t *)mic, frames);
        for (size_t n = 0; n < samples; n++) out[n] = ((int16_t *)mic)[n] / 32768.0f;
    } else {
        echocfb_process(canceller, (float *)mic, kind == 's' ? NULL : (float *)reference, out, frames);
    }
    fwrite(out, sizeof *out, samples, files[2]);
    free(mic), free(reference), free(out);
}

static void report(const echocfb *canceller) {
    echocfb_stats stats;
    echocfb_get_stats(canceller, &stats);
    printf("%s,%d,%.17g,%.17g,%.17g,%.17g,%.17g,%.17g\n", echocfb_status_name(stats.status),
           echocfb_latency_samples(canceller), stats.erle_db, stats.linear_erle_db, stats.delay_ms,
           stats.drift_ppm, stats.mixing_weight, stats.voice_probability);
}

int main(int count, char **arguments) {
    echocfb *canceller = echocfb_create(atoi(arguments[1]));
    if (!canceller) return echocfb_destroy(canceller), puts("NULL"), 0;
    puts(echocfb_cpu(canceller));
    FILE *files[3] = {fopen("mic.raw", "rb"), fopen("reference.raw", "rb"), fopen("out.raw", "wb")};
    for (int n = 2; n < count; n++) {
        const char *step = arguments[n];
        if (!strcmp(step, "reset")) echocfb_reset(canceller);
        else if (!strcmp(step, "hint")) echocfb_expect_delay_change(canceller);
        else if (!strcmp(step, "stats")) report(canceller);
        else process(canceller, step[0], (size_t)atoi(step + 1), files);
    }
    echocfb_destroy(canceller);
    for (int n = 0; n < 3; n++) fclose(files[n]);
    return 0;
}
