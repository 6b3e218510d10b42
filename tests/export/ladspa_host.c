/* ladspa_host PLUGIN FRAMES IN_PLACE_OF: runs the plug-in twice over mic.raw and reference.raw at 16 kHz, with
 * `activate` before each pass, and writes out.raw. The output shares the buffer of port IN_PLACE_OF, or has its
 * own if that is 2. Once the plug-in is made, a system call of its own ends the process. */
#include <dlfcn.h>
#include <fcntl.h>
#include <ladspa.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { SAMPLES = 48000 };
static float audio[2][SAMPLES], buffers[3][SAMPLES], out[2][SAMPLES];

#define ALLOW(call) BPF_JUMP(BPF_JMP | BPF_JEQ, call, 0, 1), BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)

/* But for the two that this program needs to end. */
static void forbid_system_calls(void) {
    struct sock_filter rules[] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
                                  ALLOW(SYS_pwrite64), ALLOW(SYS_exit_group),
                                  BPF_STMT(BPF_RET, SECCOMP_RET_KILL)};
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter)) exit(4);
}

int main(int count, char **given) {
    if (count != 4) return 2;
    const size_t frames = atoi(given[2]), output = atoi(given[3]);
    if (fread(audio[0], sizeof *audio, 1, fopen("mic.raw", "rb")) != 1) return 3;
    if (fread(audio[1], sizeof *audio, 1, fopen("reference.raw", "rb")) != 1) return 3;
    const int file = open("out.raw", O_WRONLY | O_CREAT | O_TRUNC, 0600);
    LADSPA_Descriptor_Function find = dlsym(dlopen(given[1], RTLD_LAZY), "ladspa_descriptor");
    const LADSPA_Descriptor *plugin = find(0);
    LADSPA_Handle handle = plugin->instantiate(plugin, 16000);
    float controls[] = {0.5, 0};
    float *ports[] = {buffers[0], buffers[1], buffers[output], controls, controls + 1};
    for (int port = 0; port < 5; port++) plugin->connect_port(handle, port, ports[port]);
    forbid_system_calls();
    for (int pass = 0; pass < 2; pass++) {
        plugin->activate(handle);
        for (size_t first = 0; first < SAMPLES; first += frames) {
            for (int n = 0; n < 2; n++) memcpy(buffers[n], audio[n] + first, frames * sizeof(float));
            plugin->run(handle, frames);
            memcpy(out[pass] + first, buffers[output], frames * sizeof(float));
        }
    }
    if (controls[1] != 320) _exit(5); /* The latency that it reports. */
    _exit(pwrite(file, out, sizeof out, 0) != sizeof out);
}
