/* Calls a compiled library with every buffer against a page that ends the process if touched.
 * It reads depth and amplitude from its input, and writes depth and confidence for each case. */
#define _DEFAULT_SOURCE
#include <assert.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "masktof.h"

enum { HEIGHT = MASKTOF_HEIGHT, ROW = 4 * MASKTOF_WIDTH, IMAGE = HEIGHT * ROW, GUARD = 1 << 24 };

/* Its bytes are all 0xff, which is NaN. */
static void *guarded(size_t bytes, int at_end) {
    size_t page = sysconf(_SC_PAGESIZE), pages = (bytes + page - 1) / page * page;
    char *all = mmap(NULL, pages + 2 * GUARD, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert(all != MAP_FAILED && !mprotect(all + GUARD, pages, PROT_READ | PROT_WRITE));
    memset(all + GUARD, 0xff, pages);
    return all + GUARD + (at_end ? pages - bytes : 0);
}

int main(void) {
    static char given[2][IMAGE];
    assert(fread(given, IMAGE, 2, stdin) == 2);
    size_t bytes = masktof_workspace_bytes();
    for (int at_end = 0; at_end < 2; at_end++) {
        float *depth = guarded(IMAGE, at_end), *light = guarded(IMAGE, at_end);
        float *refined = guarded(IMAGE, at_end), *confidence = guarded(IMAGE, at_end);
        /* Its address is odd, and its last byte is the last but one before the guard. */
        char *workspace = (char *)guarded(bytes + 2, at_end) + 1;
        memcpy(depth, given[0], IMAGE);
        memcpy(light, given[1], IMAGE);
        if (!at_end) {
            assert(!masktof_refine(guarded(bytes, 0), depth, light, refined, confidence));
        } else {
            int seams[] = {0, 1, HEIGHT / 2, HEIGHT - 1, HEIGHT};
            for (int n = 0; n < 4; n++) {
                if (seams[n] > seams[n + 1]) continue;
                memset(workspace, 0x7f + n, bytes);
                assert(!masktof_refine_rows(workspace, depth, light, refined, confidence, seams[n], seams[n + 1]));
                for (int at = seams[n + 1] * ROW; HEIGHT > 3 && at < IMAGE; at++)
                    assert(((unsigned char *)refined)[at] == 0xff);
            }
        }
        assert(!memcmp(depth, given[0], IMAGE) && !memcmp(light, given[1], IMAGE));
        fwrite(refined, IMAGE, 1, stdout);
        fwrite(confidence, IMAGE, 1, stdout);
        if (at_end) {
            assert(!masktof_refine(workspace, depth, NULL, depth, NULL));
            fwrite(depth, IMAGE, 1, stdout);
        }
        assert(masktof_refine(NULL, depth, light, refined, NULL) == MASKTOF_BAD_ARGUMENT);
        assert(masktof_refine(workspace, NULL, light, refined, NULL) == MASKTOF_BAD_ARGUMENT);
        assert(masktof_refine(workspace, depth, light, NULL, NULL) == MASKTOF_BAD_ARGUMENT);
        int wrong[][2] = {{-1, 1}, {0, HEIGHT + 1}, {1, 0}, {-2, -1}};
        for (int n = 0; n < 4; n++)
            assert(masktof_refine_rows(workspace, depth, NULL, refined, NULL, wrong[n][0], wrong[n][1]) == MASKTOF_BAD_ARGUMENT);
    }
}
