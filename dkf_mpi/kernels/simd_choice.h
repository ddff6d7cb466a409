/* Chooses an instruction set when a module is loaded: the one that DKF_INSTRUCTIONS names, or else the widest. */
#ifndef DKF_SIMD_CHOICE_H
#define DKF_SIMD_CHOICE_H

#include <stdlib.h>
#include <string.h>

#include "instruction_sets.h" /* written by setup.py */

static int chosen_set;

__attribute__((constructor)) static void choose_set(void) {
    const char *asked = getenv("DKF_INSTRUCTIONS");
    for (int set = SETS - 1; set >= 0; set--)
        if (has_set(set)) chosen_set = set;
    for (int set = 0; asked && set < SETS; set++)
        if (has_set(set) && !strcmp(asked, SET_NAMES[set])) chosen_set = set;
}

#endif
