/* Instances run at once on threads of their own, each on other audio, and must give what they give alone.
 * Nothing may allocate in between, and no memory may become executable. Link with --wrap for each WRAP. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>

#include "echocfb.h"

enum { THREADS = 4, CALL = 160, FRAMES = 300 * CALL, SHIFT = 1000, PR_REFUSE_EXECUTABLE_MEMORY = 65 };

static float mic[FRAMES + THREADS * SHIFT], reference[FRAMES + THREADS * SHIFT];
static struct job {
    echocfb *canceller;
    size_t first;
    float out[FRAMES];
} alone[THREADS], together[THREADS];
static _Atomic int allocations;

#define WRAP(name, parameters, ...) \
    void *__real_##name parameters; \
    void *__wrap_##name parameters { return allocations++, __real_##name(__VA_ARGS__); }
WRAP(malloc, (size_t a), a)
WRAP(calloc, (size_t a, size_t b), a, b)
WRAP(realloc, (void *a, size_t b), a, b)
WRAP(mmap, (void *a, size_t b, int c, int d, int e, long f), a, b, c, d, e, f)

static void *work(void *argument) {
    struct job *job = argument;
    echocfb_reset(job->canceller);
    for (size_t n = 0; n < FRAMES; n += CALL)
        echocfb_process(job->canceller, mic + job->first + n, reference + job->first + n, job->out + n, CALL);
    return NULL;
}

int main(void) {
    prctl(PR_REFUSE_EXECUTABLE_MEMORY, 1, 0, 0, 0); /* From Linux 6.3. */
    if (!fread(mic, sizeof mic, 1, fopen("mic.raw", "rb"))) return 3;
    if (!fread(reference, sizeof reference, 1, fopen("reference.raw", "rb"))) return 3;
    for (int n = 0; n < THREADS; n++) {
        alone[n].canceller = echocfb_create(16000), together[n].canceller = echocfb_create(16000);
        alone[n].first = together[n].first = n * SHIFT;
    }
    const int at_start = allocations;
    pthread_t threads[THREADS];
    for (int n = 0; n < THREADS; n++) work(&alone[n]);
    for (int n = 0; n < THREADS; n++) pthread_create(&threads[n], NULL, work, &together[n]);
    int equal = 0;
    for (int n = 0; n < THREADS; n++) {
        pthread_join(threads[n], NULL);
        equal += !memcmp(alone[n].out, together[n].out, sizeof alone[n].out);
    }
    printf("%d equal, %d allocations to create, %d after\n", equal, at_start, allocations - at_start);
    return fwrite(together[0].out, sizeof together[0].out, 1, fopen("out.raw", "wb")) != 1;
}
