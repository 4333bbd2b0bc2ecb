/* What a simulated block offers to the bench. Each block, and each netlist of one, is a shared
 * object of its own, so the bench is compiled once for all of them. */
#pragma once

struct port {
    const char *name;
    void *bytes; /* little-endian; bits above the port's width must stay zero */
    unsigned bits;
};

struct model {
    const struct port *ports; /* the last has no name */
    void (*evaluate)(void);
};

#ifdef __cplusplus
extern "C"
#endif
    /* Call it once. Registers and memories start with random values, from `seed`, which is not 0.
     */
    struct model
    model_create(int seed);
