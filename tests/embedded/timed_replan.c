/* One call of sbto_replan. The record is its code, its seconds and its iterations. */
#include <time.h>

#include "sbto_planner.h"

void timed_replan(void *workspace, double *memory, const double *query, double *control, double *record, int delay,
                  double seconds) {
    struct timespec began, ended;
    sbto_info info = {0};
    clock_gettime(CLOCK_MONOTONIC, &began);
    record[0] = sbto_replan(workspace, memory, query, delay, seconds, control, &info);
    clock_gettime(CLOCK_MONOTONIC, &ended);
    record[1] = (double)(ended.tv_sec - began.tv_sec) + 1e-9 * (double)(ended.tv_nsec - began.tv_nsec);
    record[2] = info.iterations;
}
