/* Steers the puck of replanning.py at 200 Hz, with a planner that has been exported. docs/deployment.md has the commands.
 * Each tick plans afresh, from the last plan and with a deadline. A tick with no plan goes on with the one before.
 * Given any argument, it does not wait for the clock. Metres and seconds. */
#define _POSIX_C_SOURCE 200809L
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "sbto_planner.h"

#define TICK 0.005
#define DEADLINE 0.004
#define JOSTLE 0.002 /* the most that a tick adds to a speed */
#define GOAL 8.0
#define RADIUS 1.0

static double states[SBTO_HORIZON + 1][SBTO_STATES], controls[SBTO_HORIZON][SBTO_CONTROLS], times[SBTO_HORIZON + 1];
static double multipliers[SBTO_MULTIPLIERS];

static double now(void) {
    struct timespec clock;
    clock_gettime(CLOCK_MONOTONIC, &clock);
    return clock.tv_sec + 1e-9 * clock.tv_nsec;
}

static void wait_until(double time) {
    double left = time - now();
    if (left > 0) nanosleep(&(struct timespec){0, (long)(1e9 * left)}, NULL);
}

int main(int argc, char **argv) {
    (void)argv;
    /* The header lists the query's values, which are sorted by name. */
    double query[SBTO_QUERY] = {0}, *drift = query, *obstacle = query + 2, *puck = query + 4;
    const double centre[2] = {4, 0}, reach[2] = {0.8, 1.8}, phase[2] = {0.5, -1.4};
    void *workspace = malloc(sbto_workspace_size());
    sbto_options options = {.draws = 1, .multipliers = multipliers};
    double began = now(), planned = 0, spent = 0, nearest = INFINITY;
    int ticks = 0, missed = 0, arrived = 0;

    for (; !arrived && ticks * TICK < 20; ticks++) {
        double time = ticks * TICK;
        for (int i = 0; i < 2; i++) {
            obstacle[i] = centre[i] + reach[i] * sin(0.5 * time + phase[i]);
            drift[i] = 0.5 * reach[i] * cos(0.5 * time + phase[i]);
        }
        nearest = fmin(nearest, hypot(puck[0] - obstacle[0], puck[1] - obstacle[1]));

        double asked = now();
        int status = sbto_plan(workspace, query, &options, states[0], controls[0], times, NULL);
        spent += now() - asked;
        if (status <= 1) {
            planned = time;
            options.seconds = DEADLINE, options.states = states[0], options.controls = controls[0], options.times = times;
        } else {
            missed++;
        }

        int step = 0;
        while (step < SBTO_HORIZON && times[step + 1] <= time - planned) step++;
        for (int i = 0; i < 2; i++) {
            double push = step < SBTO_HORIZON ? controls[step][i] : 0;
            puck[i] += TICK * (puck[2 + i] + TICK / 2 * push);
            puck[2 + i] += TICK * push + JOSTLE * (2.0 * rand() / RAND_MAX - 1);
        }
        arrived = hypot(hypot(puck[0] - GOAL, puck[1]), hypot(puck[2], puck[3])) < 0.3;
        if (argc < 2) wait_until(began + time + TICK);
    }
    printf("%s after %d ticks, of which %d had no new plan\n", arrived ? "arrived" : "gave up", ticks, missed);
    printf("a plan took %.2f ms on average, and the puck came within %.3f of the obstacle's edge\n", 1e3 * spent / ticks, nearest - RADIUS);
    free(workspace);
    return !(arrived && nearest > RADIUS);
}
