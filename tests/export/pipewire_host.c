/* Drives the plug-in as PipeWire's echo-cancel module does, and counts what it allocates while it runs.
 *
 * pipewire_host PLUGIN RATE MIC_CHANNELS OUT_CHANNELS REFERENCE_CHANNELS STEP...
 * With 0 output channels it starts as a module from before 0.3.69. A step is KEY=VALUE for aec.args, a count
 * of frames to run, or "stop". A frame on standard input has the microphone's channels, then the reference's.
 */
#include <dlfcn.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <spa/interfaces/audio/aec.h>
#include <spa/support/log-impl.h>
#include <spa/support/plugin.h>
#include <spa/utils/names.h>

#define MOST_FRAMES 8192
#define MOST_CHANNELS 32

typedef struct spa_audio_info_raw info;
typedef int init2_function(void *, const struct spa_dict *, info *, info *, info *);
enum { INIT2_SLOT = 10 }; /* After the version and nine methods. Old headers lack its name. */

SPA_LOG_IMPL(logger);
static int allocations;
static float inputs[MOST_CHANNELS][MOST_FRAMES], outputs[MOST_CHANNELS][MOST_FRAMES];

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t);
void *malloc(size_t bytes) { return allocations++, __libc_malloc(bytes); }
void *calloc(size_t count, size_t bytes) { return allocations++, __libc_calloc(count, bytes); }

static void require(int holds, const char *problem) {
    if (!holds) fprintf(stderr, "%s\n", problem), exit(1);
}

int main(int count, char **words) {
    const struct spa_handle_factory *factory;
    const struct spa_support support = {SPA_TYPE_INTERFACE_Log, &logger.log};
    void *library = dlopen(words[1], RTLD_NOW), *interface;
    require(library != NULL, "it does not load");
    spa_handle_factory_enum_func_t factories = dlsym(library, SPA_HANDLE_FACTORY_ENUM_FUNC_NAME);
    uint32_t index = 0;
    require(factories(&factory, &index) == 1 && !strcmp(factory->name, SPA_NAME_AEC), "no factory");
    struct spa_handle *handle = calloc(1, spa_handle_factory_get_size(factory, NULL));
    require(!spa_handle_factory_init(factory, handle, NULL, &support, 1), "no handle");
    require(!spa_handle_get_interface(handle, SPA_TYPE_INTERFACE_AUDIO_AEC, &interface), "no interface");
    struct spa_audio_aec *aec = interface;

    struct spa_dict_item items[8];
    struct spa_dict args = SPA_DICT_INIT(items, 0);
    int step = 6;
    for (char *equals; step < count && (equals = strchr(words[step], '=')); step++)
        *equals = 0, items[args.n_items++] = SPA_DICT_ITEM_INIT(words[step], equals + 1);
    info mic = {.rate = atoi(words[2]), .channels = atoi(words[3])}, out = mic, reference = mic;
    if (atoi(words[4])) {
        out.channels = atoi(words[4]), reference.channels = atoi(words[5]);
        require(*(const uint32_t *)aec->iface.cb.funcs >= 3, "no init2");
        init2_function *init2 = ((init2_function *const *)aec->iface.cb.funcs)[INIT2_SLOT];
        require(!init2(aec->iface.cb.data, &args, &mic, &out, &reference), "refused");
    } else {
        require(!spa_audio_aec_init(aec, &args, &mic), "refused");
    }

    const float *planes[MOST_CHANNELS];
    float *out_planes[MOST_CHANNELS];
    for (int channel = 0; channel < MOST_CHANNELS; channel++)
        planes[channel] = inputs[channel], out_planes[channel] = outputs[channel];
    for (; step < count; step++) {
        const uint32_t frames = atoi(words[step]);
        if (!strcmp(words[step], "stop")) require(!spa_audio_aec_deactivate(aec), "it does not stop");
        for (uint32_t n = 0; n < frames; n++)
            for (uint32_t channel = 0; channel < mic.channels + reference.channels; channel++)
                require(fread(&inputs[channel][n], sizeof(float), 1, stdin), "too little input");
        const int before = allocations;
        require(!spa_audio_aec_run(aec, planes, planes + mic.channels, out_planes, frames), "it does not run");
        require(allocations == before, "it allocates");
        for (uint32_t n = 0; n < frames; n++)
            for (uint32_t channel = 0; channel < out.channels; channel++)
                fwrite(&outputs[channel][n], sizeof(float), 1, stdout);
    }
    return spa_handle_clear(handle);
}
