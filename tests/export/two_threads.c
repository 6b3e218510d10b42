/* One thread pushes while another processes, through a short queue. First the microphone waits for its
 * reference, so the output is known. Then both run free, with orders and resets, for the thread sanitizer. */
#include <pthread.h>
#include <sched.h>
#include <stdio.h>

#include "echocfb.h"

enum { RATE = 16000, CALL = 160, PUSH = 250, FRAMES = 3 * RATE, ROUNDS = 2000 };

static float mic[FRAMES], reference[FRAMES], out[FRAMES];
static echocfb *canceller;

static void *push_all(void *unused) {
    for (size_t n = 0; n < FRAMES; sched_yield())
        n += echocfb_push_reference(canceller, reference + n, FRAMES - n < PUSH ? FRAMES - n : PUSH);
    return unused;
}

static void *push_and_order(void *unused) {
    for (int round = 0; round < ROUNDS; round++, sched_yield()) {
        echocfb_push_reference(canceller, reference + round, PUSH);
        if (round % 7 == 0) echocfb_flush_reference(canceller, round % 20);
        if (round % 11 == 0) echocfb_pause_reference(canceller);
        if (round % 3 == 0) echocfb_resume_reference(canceller, round % 5);
    }
    return unused;
}

int main(void) {
    if (!fread(mic, sizeof mic, 1, fopen("mic.raw", "rb"))) return 3;
    if (!fread(reference, sizeof reference, 1, fopen("reference.raw", "rb"))) return 3;
    echocfb_config config = echocfb_default_config(RATE);
    config.queue_ms = 50;
    canceller = echocfb_create_with(&config);
    pthread_t thread;
    pthread_create(&thread, NULL, push_all, NULL);
    for (size_t n = 0; n < FRAMES; n += CALL) {
        while (echocfb_queued_ms(canceller) < 1000.0 * CALL / RATE) sched_yield();
        echocfb_process_pushed(canceller, mic + n, out + n, CALL);
    }
    pthread_join(thread, NULL);
    FILE *file = fopen("out.raw", "wb");
    if (fwrite(out, sizeof out, 1, file) != 1 || fclose(file)) return 3;

    pthread_create(&thread, NULL, push_and_order, NULL);
    for (int round = 0; round < ROUNDS; round++, sched_yield()) {
        echocfb_process_pushed(canceller, mic + round, out, CALL);
        const double queued_ms = echocfb_queued_ms(canceller);
        if (queued_ms < 0 || queued_ms > config.queue_ms) return 4;
        if (round % 100 == 0) echocfb_reset(canceller);
    }
    pthread_join(thread, NULL);
    echocfb_destroy(canceller);
    return 0;
}
