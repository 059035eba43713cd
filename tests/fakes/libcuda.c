/* NVIDIA's driver API, as far as we call it. Memory is the host's, and a kernel is a host function
 * that the test supplies. It holds callers to the API's rules, and counts each breach. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { SUCCESS = 0, INVALID_VALUE = 1, OUT_OF_MEMORY = 2, NOT_INITIALIZED = 3, NO_DEVICE = 100,
       INVALID_DEVICE = 101, INVALID_CONTEXT = 201, INVALID_PTX = 218, INVALID_HANDLE = 400,
       NOT_FOUND = 500, ILLEGAL_ADDRESS = 700 };
enum { MAX_BLOCKS = 4096, MAX_MODULES = 64, PAGE = 4096, GUARD = 1 << 20 };

/* Set and read by the test. */
int fake_major = 6, fake_minor = 2, fake_has_device = 1, fake_fails_launches, fake_breaches;
int fake_retains, fake_blocks, fake_modules, fake_downloads;
long fake_free_bytes = 4L << 30, fake_uploaded_bytes;
void *(*fake_find_kernel)(const char *ptx, const char *name);

typedef void (*Kernel)(void **arguments, const unsigned *block_and_thread);
static struct { char *start; size_t bytes; } blocks[MAX_BLOCKS];
static char *modules[MAX_MODULES];
static int is_initialised, the_context, sticky_error, owner;
static __thread int pushed;

static int breach(int error) { fake_breaches++; return error; }
#define NEEDS_INIT if (!is_initialised || owner != getpid()) return breach(NOT_INITIALIZED)
#define NEEDS_CONTEXT NEEDS_INIT; if (!pushed || !fake_retains) return breach(INVALID_CONTEXT)

static int is_allocated(uint64_t address, size_t bytes) {
    for (int n = 0; n < MAX_BLOCKS; n++) {
        uint64_t start = (uint64_t)blocks[n].start;
        if (start && address >= start && address + bytes <= start + blocks[n].bytes) return 1;
    }
    return 0;
}

static size_t in_pages(size_t bytes) { return (bytes + PAGE - 1) / PAGE * PAGE; }

int cuInit(unsigned flags) {
    if (flags) return breach(INVALID_VALUE);
    /* The driver does not work in a child that was forked after it started. */
    if (is_initialised && owner != getpid()) return NOT_INITIALIZED;
    owner = getpid();
    return (is_initialised = fake_has_device) ? SUCCESS : NO_DEVICE;
}

int cuGetErrorName(int error, const char **name) {
    *name = error == NO_DEVICE ? "CUDA_ERROR_NO_DEVICE"
          : error == OUT_OF_MEMORY ? "CUDA_ERROR_OUT_OF_MEMORY"
          : error == ILLEGAL_ADDRESS ? "CUDA_ERROR_ILLEGAL_ADDRESS" : NULL;
    return *name ? SUCCESS : INVALID_VALUE;
}

int cuDeviceGet(int *device, int ordinal) {
    NEEDS_INIT;
    *device = 0;
    return ordinal ? breach(INVALID_DEVICE) : SUCCESS;
}

int cuDeviceGetAttribute(int *value, int attribute, int device) {
    NEEDS_INIT;
    *value = attribute == 75 ? fake_major : fake_minor;
    return device || (attribute != 75 && attribute != 76) ? breach(INVALID_VALUE) : SUCCESS;
}

int cuDevicePrimaryCtxRetain(void **context, int device) {
    NEEDS_INIT;
    if (device) return breach(INVALID_DEVICE);
    fake_retains++;
    *context = &the_context;
    return SUCCESS;
}

int cuCtxPushCurrent_v2(void *context) {
    NEEDS_INIT;
    if (context != &the_context || !fake_retains) return breach(INVALID_CONTEXT);
    pushed++;
    return SUCCESS;
}

int cuCtxPopCurrent_v2(void **context) {
    NEEDS_CONTEXT;
    pushed--;
    *context = &the_context;
    return SUCCESS;
}

int cuModuleLoadData(void **module, const char *ptx) {
    NEEDS_CONTEXT;
    /* CUDA 10.2 reads PTX up to 6.5. */
    const char *version = strstr(ptx, "\n.version 6.");
    if (!version || version[12] > '5' || !strstr(ptx, "\n.target sm_50")) return breach(INVALID_PTX);
    for (int n = 0; n < MAX_MODULES; n++)
        if (!modules[n]) {
            modules[n] = strdup(ptx);
            *module = &modules[n];
            fake_modules++;
            return SUCCESS;
        }
    return OUT_OF_MEMORY;
}

int cuModuleGetFunction(void **function, char **module, const char *name) {
    NEEDS_CONTEXT;
    if (module < modules || module >= modules + MAX_MODULES || !*module) return breach(INVALID_HANDLE);
    return (*function = fake_find_kernel(*module, name)) ? SUCCESS : breach(NOT_FOUND);
}

int cuModuleUnload(char **module) {
    NEEDS_CONTEXT;
    if (module < modules || module >= modules + MAX_MODULES || !*module) return breach(INVALID_HANDLE);
    free(*module);
    *module = NULL;
    fake_modules--;
    return SUCCESS;
}

/* Fresh memory holds NaN, and lies between pages that end the process if a kernel touches them. */
int cuMemAlloc_v2(uint64_t *address, size_t bytes) {
    NEEDS_CONTEXT;
    if (!bytes) return breach(INVALID_VALUE);
    for (int n = 0; n < MAX_BLOCKS && (long)bytes <= fake_free_bytes; n++)
        if (!blocks[n].start) {
            char *all = mmap(NULL, in_pages(bytes) + 2 * GUARD, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
            mprotect(all + GUARD, in_pages(bytes), PROT_READ | PROT_WRITE);
            memset(all + GUARD, 0xff, in_pages(bytes));
            blocks[n].start = all + GUARD + (in_pages(bytes) - bytes) / 256 * 256;
            blocks[n].bytes = bytes;
            *address = (uint64_t)blocks[n].start;
            fake_free_bytes -= bytes;
            fake_blocks++;
            return SUCCESS;
        }
    return OUT_OF_MEMORY;
}

int cuMemFree_v2(uint64_t address) {
    NEEDS_CONTEXT;
    for (int n = 0; n < MAX_BLOCKS; n++)
        if (address && (uint64_t)blocks[n].start == address) {
            munmap((char *)(address / PAGE * PAGE) - GUARD, in_pages(blocks[n].bytes) + 2 * GUARD);
            blocks[n].start = NULL;
            fake_free_bytes += blocks[n].bytes;
            fake_blocks--;
            return SUCCESS;
        }
    return breach(INVALID_VALUE);
}

int cuMemsetD32_v2(uint64_t address, unsigned value, size_t count) {
    NEEDS_CONTEXT;
    if (address % 4 || !is_allocated(address, 4 * count)) return breach(INVALID_VALUE);
    for (size_t n = 0; n < count; n++) ((unsigned *)address)[n] = value;
    return SUCCESS;
}

typedef struct {
    size_t srcXInBytes, srcY; int srcMemoryType; const void *srcHost; uint64_t srcDevice; void *srcArray; size_t srcPitch;
    size_t dstXInBytes, dstY; int dstMemoryType; void *dstHost; uint64_t dstDevice; void *dstArray; size_t dstPitch;
    size_t WidthInBytes, Height;
} CUDA_MEMCPY2D;
enum { HOST = 1, DEVICE = 2 };

int cuMemcpy2D_v2(const CUDA_MEMCPY2D *copy) {
    NEEDS_CONTEXT;
    int is_upload = copy->srcMemoryType == HOST;
    const char *from = is_upload ? copy->srcHost : (char *)copy->srcDevice;
    char *to = is_upload ? (char *)copy->dstDevice : copy->dstHost;
    size_t width = copy->WidthInBytes, pitch = is_upload ? copy->dstPitch : copy->srcPitch;
    if (copy->srcMemoryType + copy->dstMemoryType != HOST + DEVICE || !width || !copy->Height ||
        copy->srcXInBytes || copy->srcY || copy->dstXInBytes || copy->dstY ||
        copy->srcPitch < width || copy->dstPitch < width ||
        !is_allocated((uint64_t)(is_upload ? to : from), (copy->Height - 1) * pitch + width) ||
        is_allocated((uint64_t)(is_upload ? from : to), 1))
        return breach(INVALID_VALUE);
    for (size_t y = 0; y < copy->Height; y++) memcpy(to + y * copy->dstPitch, from + y * copy->srcPitch, width);
    fake_uploaded_bytes += is_upload * width * copy->Height;
    fake_downloads += !is_upload;
    return sticky_error;
}

/* Threads run backwards, as nothing may depend on their order. A fault shows only in a later call. */
int cuLaunchKernel(Kernel kernel, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x,
                   unsigned block_y, unsigned block_z, unsigned shared_bytes, void *stream,
                   void **arguments, void **extra) {
    NEEDS_CONTEXT;
    unsigned threads = block_x * block_y * block_z, at[4];
    if (!kernel || !threads || threads > 1024 || !grid_x || !grid_y || grid_y > 65535 || grid_z != 1 ||
        block_z != 1 || shared_bytes > 49152 || stream || !arguments || extra)
        return breach(INVALID_VALUE);
    if (fake_fails_launches) sticky_error = ILLEGAL_ADDRESS;
    for (at[1] = grid_y; !sticky_error && at[1]--;)
        for (at[0] = grid_x; at[0]--;)
            for (at[3] = block_y; at[3]--;)
                for (at[2] = block_x; at[2]--;) kernel(arguments, at);
    return SUCCESS;
}
