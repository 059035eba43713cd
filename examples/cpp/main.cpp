// Refines a box before a wall on two threads, and counts the flying pixels before and after.
#include <algorithm>
#include <cstdio>
#include <future>
#include <random>
#include <vector>

#include "masktof.h"

static long flying(const std::vector<float> &depth_mm) {
    return std::count_if(depth_mm.begin(), depth_mm.end(),
                         [](float mm) { return mm > 1250 && mm < 1950; });
}

int main() {
    const int width = MASKTOF_WIDTH, height = MASKTOF_HEIGHT;
    std::vector<float> depth_mm(width * height), refined_mm(width * height);
    std::mt19937 generator;
    std::normal_distribution<float> noise_mm(0, 2);
    for (int n = 0; n < width * height; n++) {
        float true_mm = n % width < width / 2 ? 1200 : n % width == width / 2 ? 1500 : 2000;
        depth_mm[n] = true_mm + noise_mm(generator);
    }

    // A program that refines many frames makes these once.
    std::vector<char> upper(masktof_workspace_bytes()), lower(masktof_workspace_bytes());
    auto refine = [&](char *workspace, int first_row, int stop_row) {
        return masktof_refine_rows(workspace, depth_mm.data(), nullptr, refined_mm.data(), nullptr,
                                   first_row, stop_row);
    };
    auto other = std::async(std::launch::async, refine, lower.data(), height / 2, height);
    if (refine(upper.data(), 0, height / 2) != 0 || other.get() != 0) return 1;

    std::printf("Flying pixels: %ld before, %ld after\n", flying(depth_mm), flying(refined_mm));
}
