/* driver QUERIES REPLIES [SECONDS [THREADS [DRAWS]]]: answers a file of doubles with a record of doubles for each query. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "sbto_planner.h"

typedef struct {
    double code, seconds, cost, iterations, late, stack, parameters[sizeof ((sbto_info *)0)->parameters / 8];
    double states[(SBTO_HORIZON + 1) * SBTO_STATES], controls[SBTO_HORIZON * SBTO_CONTROLS], times[SBTO_HORIZON + 1];
} Record;

static double *queries;
static Record *records;
static long count, threads;
static sbto_options options;

/* Each thread's stack is painted, so that what a call has used of it can be seen. Valgrind does not allow that. */
enum { PAINT = 0xa5, ROOM = 1 << 20 };
static unsigned char *stacks[16];
static int painted;

static double cpu_time(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static void *answer(void *first) {
    void *workspace = malloc(sbto_workspace_size());
    for (long i = (long)first; i < count; i += threads) {
        Record *own = records + i;
        sbto_info info;
        double began = cpu_time();
        own->code = sbto_plan(workspace, queries + i * SBTO_QUERY, &options, own->states, own->controls, own->times, &info);
        own->seconds = cpu_time() - began;
        own->cost = info.cost, own->iterations = info.iterations, own->late = info.late;
        for (int j = 0; j < SBTO_PARAMETERS; j++) own->parameters[j] = info.parameters[j];
    }
    unsigned char *deepest = stacks[(long)first];
    while (painted && *deepest == PAINT) deepest++;
    if (painted && (long)first < count) records[(long)first].stack = (char *)__builtin_frame_address(0) - (char *)deepest;
    free(workspace);
    return NULL;
}

int main(int argc, char **argv) {
    FILE *source = fopen(argv[1], "rb"), *target = fopen(argv[2], "wb");
    options.seconds = argc > 3 ? atof(argv[3]) : 0, threads = argc > 4 ? atol(argv[4]) : 1;
    options.draws = argc > 5 ? atoi(argv[5]) : 0;
    fseek(source, 0, SEEK_END);
    count = ftell(source) / (8 * SBTO_QUERY);
    rewind(source);
    queries = malloc(count * 8 * SBTO_QUERY), records = calloc(count, sizeof(Record));
    if (fread(queries, 8 * SBTO_QUERY, count, source) != (size_t)count) return 1;
    pthread_t running[16];
    pthread_attr_t settings;
    pthread_attr_init(&settings);
    painted = getenv("PAINTED") != NULL;
    for (long i = 0; i < threads; i++) {
        if (painted) pthread_attr_setstack(&settings, stacks[i] = memset(aligned_alloc(4096, ROOM), PAINT, ROOM), ROOM);
        pthread_create(running + i, &settings, answer, (void *)i);
    }
    for (long i = 0; i < threads; i++) pthread_join(running[i], NULL);
    fwrite(records, sizeof(Record), count, target);
    free(queries), free(records);
    return fclose(source) | fclose(target);
}
