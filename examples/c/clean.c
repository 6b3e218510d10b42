/* Cleans raw 16-bit audio at 16 kHz, 10 ms at a time.
 *
 *   echocfb export lib --rate 16000
 *   cc -I lib examples/c/clean.c lib/echocfb.c lib/echocfb_kernel_*.o -lm -o clean
 *   ./clean mic.raw reference.raw clean.raw
 */
#include <stdio.h>

#include "echocfb.h"

enum { RATE = 16000, FRAMES = RATE / 100 };

int main(int count, char **arguments) {
    if (count != 4) return fputs("usage: clean MIC REFERENCE OUTPUT\n", stderr), 2;
    FILE *files[3];
    for (int n = 0; n < 3; n++)
        if (!(files[n] = fopen(arguments[n + 1], n < 2 ? "rb" : "wb"))) return perror(arguments[n + 1]), 1;
    echocfb *canceller = echocfb_create(RATE);
    if (!canceller) return fputs("export the library with --rate 16000\n", stderr), 1;

    int16_t mic[FRAMES];
    for (size_t frames; (frames = fread(mic, sizeof *mic, FRAMES, files[0])) > 0;) {
        int16_t reference[FRAMES] = {0}; /* Silence, once its file has ended. */
        if (fread(reference, sizeof *reference, frames, files[1]) < frames && ferror(files[1])) break;
        echocfb_process_int16(canceller, mic, reference, mic, frames);
        fwrite(mic, sizeof *mic, frames, files[2]);
    }

    echocfb_stats stats;
    echocfb_get_stats(canceller, &stats);
    printf("%s: %.0f dB, delay %.0f ms\n", echocfb_status_name(stats.status), stats.erle_db, stats.delay_ms);
    echocfb_destroy(canceller);
    for (int n = 0; n < 3; n++)
        if (ferror(files[n]) || fclose(files[n])) return perror(arguments[n + 1]), 1;
    return 0;
}
