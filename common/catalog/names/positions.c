#include "common/catalog/names/positions.h"

#include <ctype.h>

#include "common/base/bytes.h"
#include "common/base/util.h"

/* An id begins with the counted position, so that finding it is a seek and a listing can go on
 * after a version that is gone. Then comes the random part of the content's id, since positions
 * recur. */
enum {
    POSITION_BYTES = 6
};

struct version_id version_id_make(int64_t position, const struct id *content)
{
    struct version_id text;
    struct id id = *content;

    position = MAX(position, POSITION_NEWEST_COUNTED); /* a timed one does not fit */
    for (unsigned i = 0; i < POSITION_BYTES; i++)
        id.bytes[i] = (uint64_t)-position >> (8 * (POSITION_BYTES - 1 - i));
    hex_encode(text.chars, id.bytes, ID_SIZE);
    return text;
}

bool version_id_position(const char *id, int64_t *position)
{
    uint8_t bytes[ID_SIZE];

    if (strlen(id) != (size_t)2 * ID_SIZE || !hex_decode(bytes, ID_SIZE, id))
        return false;
    *position = 0;
    for (unsigned i = 0; i < POSITION_BYTES; i++)
        *position = *position * 256 - bytes[i];
    return true;
}

bool version_id_is_valid(const char *id)
{
    for (const char *c = id; *c; c++) {
        if (!isalnum((unsigned char)*c) && !strchr(VERSION_ID_SIGNS, *c))
            return false;
    }
    return id[0] && strlen(id) < VERSION_ID_SIZE;
}

bool version_id_is_foreign(const char *id)
{
    int64_t position;

    return strcmp(id, "null") != 0 && !version_id_position(id, &position);
}
