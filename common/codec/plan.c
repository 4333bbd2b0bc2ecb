#include "common/codec/plan.h"

#include "common/base/util.h"

/* Rows that share inputs, so that each input is read once and no group pays for another's. */
struct part {
    fragment_set inputs;
    fragment_set outputs;
    struct product product;
};

/* One allocation: the parts, then their tables. */
struct plan {
    const struct kernel *kernel;
    unsigned part_count;
    struct part parts[];
};

/* The first of `outputs`, with all that are tied to it through their inputs. */
static struct part find_part(const struct row rows[], fragment_set outputs)
{
    struct part part = {.inputs = row_support(&rows[__builtin_ctz(outputs)])};
    fragment_set before;
    do {
        before = part.outputs;
        FOR_EACH_POSITION(output, outputs & ~part.outputs) {
            fragment_set support = row_support(&rows[output]);
            if (support & part.inputs) {
                part.inputs |= support;
                part.outputs |= fragment_bit(output);
            }
        }
    } while (part.outputs != before);

    part.product.rows = fragment_set_count(part.outputs);
    part.product.columns = fragment_set_count(part.inputs);
    return part;
}

static size_t table_bytes(const struct kernel *kernel, const struct part *part)
{
    return kernel->table_bytes * part->product.rows * part->product.columns;
}

static void prepare_part(const struct kernel *kernel, const struct row rows[], struct part *part)
{
    uint8_t matrix[LAYOUT_MAX_POSITIONS * LAYOUT_MAX_POSITIONS];
    uint8_t *cell = matrix;

    bool all_ones = true;
    FOR_EACH_POSITION(output, part->outputs) {
        FOR_EACH_POSITION(input, part->inputs) {
            *cell++ = rows[output].at[input];
            all_ones &= rows[output].at[input] == 1;
        }
        part->product.plain_rows += all_ones;
    }
    kernel->prepare(&part->product, matrix);
}

struct plan *plan_make(const struct kernel *kernel, const struct row rows[], fragment_set outputs)
{
    struct part parts[LAYOUT_MAX_POSITIONS];
    unsigned count = 0;
    size_t bytes = sizeof(struct plan);
    for (; outputs; count++) {
        parts[count] = find_part(rows, outputs);
        outputs &= ~parts[count].outputs;
        bytes += sizeof(struct part) + table_bytes(kernel, &parts[count]);
    }

    struct plan *plan = xmalloc(bytes);
    plan->kernel = kernel;
    plan->part_count = count;
    uint8_t *tables = (uint8_t *)&plan->parts[count];
    for (unsigned i = 0; i < count; i++) {
        plan->parts[i] = parts[i];
        plan->parts[i].product.tables = tables;
        prepare_part(kernel, rows, &plan->parts[i]);
        tables += table_bytes(kernel, &parts[i]);
    }
    return plan;
}

static void gather(uint8_t *dense[], uint8_t *const sparse[], fragment_set set)
{
    FOR_EACH_POSITION(position, set)
        *dense++ = sparse[position];
}

void plan_run(const struct plan *plan, uint8_t *const inputs[], uint8_t *const outputs[],
              size_t length)
{
    if (length == 0)
        return;
    for (unsigned i = 0; i < plan->part_count; i++) {
        const struct part *part = &plan->parts[i];
        uint8_t *part_inputs[LAYOUT_MAX_POSITIONS];
        uint8_t *part_outputs[LAYOUT_MAX_POSITIONS];
        gather(part_inputs, inputs, part->inputs);
        gather(part_outputs, outputs, part->outputs);
        plan->kernel->multiply(&part->product, part_inputs, part_outputs, length);
    }
}
