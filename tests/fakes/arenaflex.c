/* A fake libarenaflex.so. It enforces the call order, types and sizes of the real API, serves
 * ABCY16s frames from a file, and scribbles over a buffer once it is released.
 *
 * FAKE_FLEX_FRAMES, _WIDTH, _HEIGHT, _FPS, _DEVICES  what is attached
 * FAKE_FLEX_FAULT, _FAULT_AT                         a fault, and the buffer at which it strikes:
 *   stall   blocks until the stream is stopped      wedge   blocks for ever, stopped or not
 *   glitch  one I/O error                           unplug  I/O errors, and the device is gone
 *   pause   half a second of lost frames            timeout ten time-out statuses
 * FAKE_FLEX_MINIMAL      only the calls that the one public program makes are implemented
 * FAKE_FLEX_PLANES_ONLY  the interleaved format is refused
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { NOT_IMPLEMENTED = -1003, IN_USE = -1004, BAD_HANDLE = -1006, BAD_PARAMETER = -1009, IO = -1010, TIMEOUT = -1011,
       ABORT = -1012, BAD_BUFFER = -1013, NOT_AVAILABLE = -1014, TOO_SMALL = -1016,
       BAD_INDEX = -1017, BAD_VALUE = -1019, EXHAUSTED = -1020, BUSY = -1022 };
enum { STRING = 1, UINT16 = 4, INT32 = 5, UINT32 = 6, UINT64 = 8, FLOAT64 = 9, POINTER = 10,
       BOOL = 11, SIZE = 12 };
enum { POOL = 4, ABCY16S = 2 };

typedef struct { int32_t type; size_t size; int64_t limit; int64_t value; } Parameter;
typedef struct { int is_out; char *data; float *planes; uint16_t *light; } Buffer;

/* The filters start on, as another program may have left them. */
static Parameter device_parameters[9] = {
    [0] = {INT32, 4, 1, -1}, [2] = {INT32, 4, 1, 0}, [8] = {INT32, 4, 1, 0}};
static Parameter stream_parameters[7] = {
    {INT32, 4, 1, 0}, {BOOL, 1, 1, 1}, {UINT16, 2, 65535, 1500}, {BOOL, 1, 1, 1},
    {UINT32, 4, 32, 4}, {INT32, 4, 5, 1}, {FLOAT64, 8, 0, 0}};
static int library, device, stream, unplugged, timeouts;
static volatile int streaming;
static long served, frame_count;
static size_t width, height, frame_bytes;
static char *frames;
static Buffer pool[POOL];

static long setting(const char *name, long fallback) {
    const char *value = getenv(name);
    return value ? atol(value) : fallback;
}

static int fault_is(const char *name) {
    const char *fault = getenv("FAKE_FLEX_FAULT");
    return fault && !strcmp(fault, name) && served == setting("FAKE_FLEX_FAULT_AT", 0);
}

static int32_t give(int32_t code, const void *value, size_t bytes, int32_t *type, void *out, size_t *size) {
    if (*size < bytes) return TOO_SMALL;
    memcpy(out, value, bytes);
    *type = code;
    *size = bytes;
    return 0;
}

static int32_t get(Parameter *all, int count, int32_t id, int32_t *type, void *out, size_t *size) {
    if (id < 0 || id >= count || !all[id].type) return BAD_PARAMETER;
    return give(all[id].type, &all[id].value, all[id].size, type, out, size);
}

static int32_t set(Parameter *all, int count, int32_t id, int32_t type, void *in, size_t *size) {
    int64_t value = 0;
    if (id < 0 || id >= count || all[id].type != type || all[id].size != *size) return BAD_PARAMETER;
    memcpy(&value, in, *size);
    if (type != FLOAT64 && value > all[id].limit) return BAD_VALUE;
    all[id].value = value;
    return 0;
}

int fake_handles_open(void) { return library + device + stream + streaming; }
long fake_buffers_served(void) { return served; }
int fake_buffers_out(void) {
    int count = 0;
    for (int i = 0; i < POOL; i++) count += pool[i].is_out;
    return count;
}

int32_t AFInitLib(void **out) {
    if (!frames) {
        width = setting("FAKE_FLEX_WIDTH", 640);
        height = setting("FAKE_FLEX_HEIGHT", 480);
        frame_bytes = width * height * 8;
        FILE *file = fopen(getenv("FAKE_FLEX_FRAMES"), "rb");
        if (!file) return IO;
        fseek(file, 0, SEEK_END);
        frame_count = ftell(file) / frame_bytes;
        rewind(file);
        frames = malloc(frame_count * frame_bytes);
        frame_count = fread(frames, frame_bytes, frame_count, file);
        fclose(file);
        for (int i = 0; i < POOL; i++) {
            pool[i].data = malloc(frame_bytes);
            pool[i].planes = malloc(width * height * 3 * sizeof(float));
            pool[i].light = malloc(width * height * sizeof(uint16_t));
        }
    }
    library++;
    *out = &library;
    return 0;
}

int32_t AFCloseLib(void *handle) {
    if (handle != &library || !library) return BAD_HANDLE;
    if (device) return BUSY;
    library--;
    return 0;
}

int32_t AFGetNumDevices(void *handle, uint32_t *count) {
    if (handle != &library) return BAD_HANDLE;
    *count = unplugged ? 0 : setting("FAKE_FLEX_DEVICES", 1);
    return 0;
}

int32_t AFDeviceOpenByIndex(void *handle, uint32_t index, void **out) {
    if (handle != &library) return BAD_HANDLE;
    if (index || unplugged) return BAD_INDEX;
    if (device) return IN_USE;
    device = 1;
    device_parameters[0].value = -1;
    *out = &device;
    return 0;
}

int32_t AFDeviceClose(void *handle) {
    if (handle != &device || !device) return BAD_HANDLE;
    if (stream) return BUSY;
    return device = 0;
}

int32_t AFStreamOpen(void *handle, void **out) {
    if (handle != &device) return BAD_HANDLE;
    if (device_parameters[0].value < 0) return NOT_AVAILABLE;
    stream = 1;
    *out = &stream;
    return 0;
}

int32_t AFStreamStart(void *handle) { return handle == &stream ? (streaming = 1, 0) : BAD_HANDLE; }
int32_t AFStreamStop(void *handle) { return handle == &stream ? (streaming = 0) : BAD_HANDLE; }
int32_t AFStreamClose(void *handle) {
    if (handle != &stream) return BAD_HANDLE;
    return streaming || fake_buffers_out() ? BUSY : (stream = 0);
}

int32_t AFStreamGetBuffer(void *handle, void **out) {
    if (handle != &stream) return BAD_HANDLE;
    if (fault_is("wedge")) for (;;) sleep(1);
    if (fault_is("stall")) while (streaming) usleep(1000);
    if (fault_is("pause")) usleep(500000);
    if (fault_is("timeout") && timeouts++ < 10) return TIMEOUT;
    if (fault_is("unplug")) unplugged = 1;
    if (fault_is("glitch") || unplugged) return served++, IO;
    usleep(1000000 / setting("FAKE_FLEX_FPS", 30));
    if (!streaming) return served++, ABORT;
    for (int i = 0; i < POOL; i++) {
        if (pool[i].is_out) continue;
        memcpy(pool[i].data, frames + served++ % frame_count * frame_bytes, frame_bytes);
        pool[i].is_out = 1;
        *out = &pool[i];
        return 0;
    }
    return EXHAUSTED;
}

int32_t AFStreamReleaseBuffer(void *handle, Buffer *buffer) {
    if (handle != &stream) return BAD_HANDLE;
    if (!buffer->is_out) return BAD_BUFFER;
    memset(buffer->data, 0x5a, frame_bytes);
    return buffer->is_out = 0;
}

static void *plane_of(Buffer *buffer, int channel) {
    int16_t *counts = (int16_t *)buffer->data;
    float *plane = buffer->planes + channel * width * height;
    for (size_t i = 0; i < width * height; i++) {
        if (channel == 3) buffer->light[i] = counts[4 * i + 3];
        else plane[i] = counts[4 * i + channel] * 0.25f;
    }
    return channel == 3 ? (void *)buffer->light : plane;
}

int32_t AFBufferGetInfo(Buffer *buffer, int32_t id, int32_t *type, void *out, size_t *size) {
    size_t numbers[] = {frame_bytes, 0, stream_parameters[5].value, width, height};
    if (!buffer->is_out) return BAD_BUFFER;
    if (id >= 5 && id <= 8) {
        void *plane = plane_of(buffer, id - 5);
        return give(POINTER, &plane, sizeof(void *), type, out, size);
    }
    if (id == 1) return give(POINTER, &buffer->data, sizeof(void *), type, out, size);
    return id >= 0 && id <= 4 ? give(SIZE, &numbers[id], sizeof(size_t), type, out, size) : NOT_AVAILABLE;
}

int32_t AFDevGetInfo(void *handle, int32_t id, int32_t *type, void *out, size_t *size) {
    uint64_t serial = 194200017;
    if (handle != &device) return BAD_HANDLE;
    if (setting("FAKE_FLEX_MINIMAL", 0)) return NOT_IMPLEMENTED;
    if (id == 0) return give(UINT64, &serial, 8, type, out, size);
    return id == 1 ? give(STRING, "HLF003S", 8, type, out, size) : NOT_AVAILABLE;
}

int32_t AFStreamGetInfo(void *handle, int32_t id, int32_t *type, void *out, size_t *size) {
    int32_t zero = 0;
    double scale = 0.25;
    float narrow_scale = 0.25f;
    if (handle != &stream) return BAD_HANDLE;
    if (setting("FAKE_FLEX_MINIMAL", 0)) return NOT_IMPLEMENTED;
    if (id == 0 || id == 1) return give(INT32, &zero, 4, type, out, size);
    /* The header does not give the scale's width, so both are served. */
    if (id == 4) return give(FLOAT64, &narrow_scale, 4, type, out, size);
    return id == 2 || id == 3 ? give(FLOAT64, &scale, 8, type, out, size) : BAD_PARAMETER;
}

int32_t AFDeviceGetParam(void *handle, int32_t id, int32_t *type, void *out, size_t *size) {
    return handle == &device ? get(device_parameters, 9, id, type, out, size) : BAD_HANDLE;
}
int32_t AFDeviceSetParam(void *handle, int32_t id, int32_t type, void *in, size_t *size) {
    return handle == &device ? set(device_parameters, 9, id, type, in, size) : BAD_HANDLE;
}
int32_t AFStreamGetParam(void *handle, int32_t id, int32_t *type, void *out, size_t *size) {
    return handle == &stream ? get(stream_parameters, 7, id, type, out, size) : BAD_HANDLE;
}
int32_t AFStreamSetParam(void *handle, int32_t id, int32_t type, void *in, size_t *size) {
    if (setting("FAKE_FLEX_MINIMAL", 0) && (id == 3 || id == 4)) return NOT_IMPLEMENTED;
    if (setting("FAKE_FLEX_PLANES_ONLY", 0) && id == 5) return BAD_VALUE;
    return handle == &stream ? set(stream_parameters, 7, id, type, in, size) : BAD_HANDLE;
}
