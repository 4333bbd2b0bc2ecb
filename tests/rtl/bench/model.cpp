/* Wraps the class that Verilator makes of a block. ports.inc has a PORT() for each port. */
#include "tests/rtl/bench/model.h"

#include "Vblock.h"

static Vblock *block;

struct model model_create(int seed)
{
    const int random_values = 2;
    Verilated::randReset(random_values);
    Verilated::randSeed(seed);
    block = new Vblock;

#define PORT(name, bits) {#name, &block->name, bits},
    static const struct port ports[] = {
#include "ports.inc"
        {}};
    return {ports, [] { block->eval(); }};
}
