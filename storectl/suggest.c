#include "storectl/suggest.h"

#include <ctype.h>
#include <stdbool.h>
#include <strings.h>

#include "common/base/util.h"

enum {
    MAX_WORD = 40,
    MIN_PREFIX = 3,
    MAX_EDITS = 3,
    LETTERS_PER_EDIT = 3
};

static bool are_alike(char a, char b)
{
    return tolower((unsigned char)a) == tolower((unsigned char)b);
}

/* Letters added, dropped, replaced, or swapped with their neighbour. */
static size_t count_edits(const char *a, size_t a_length, const char *b, size_t b_length)
{
    size_t edits[MAX_WORD + 1][MAX_WORD + 1];

    for (size_t i = 0; i <= a_length; i++) {
        for (size_t j = 0; j <= b_length; j++) {
            edits[i][j] = i + j;
            if (i == 0 || j == 0)
                continue;

            size_t unequal = MIN(edits[i - 1][j], edits[i][j - 1]) + 1;

            edits[i][j] = MIN(unequal, edits[i - 1][j - 1] + !are_alike(a[i - 1], b[j - 1]));
            if (i > 1 && j > 1 && are_alike(a[i - 1], b[j - 2]) && are_alike(a[i - 2], b[j - 1]))
                edits[i][j] = MIN(edits[i][j], edits[i - 2][j - 2] + 1);
        }
    }
    return edits[a_length][b_length];
}

void suggestion_consider(struct suggestion *suggestion, const char *word, size_t length)
{
    size_t typed_length = suggestion->typed_length;

    if (typed_length > MAX_WORD || length > MAX_WORD)
        return;

    size_t edits = count_edits(suggestion->typed, typed_length, word, length);
    bool is_prefix = typed_length >= MIN_PREFIX && typed_length <= length &&
                     strncasecmp(suggestion->typed, word, typed_length) == 0;
    size_t allowed = MIN(MAX_EDITS, MAX(typed_length, length) / LETTERS_PER_EDIT);

    if ((edits <= allowed || is_prefix) && (!suggestion->best || edits < suggestion->edits)) {
        suggestion->best = word;
        suggestion->best_length = length;
        suggestion->edits = edits;
    }
}
