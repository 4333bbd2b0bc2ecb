#include "storectl/suggest.h"

#include <ctype.h>
#include <stdbool.h>
#include <string.h>
#include <strings.h>

#include "common/base/util.h"

enum {
    MAX_WORD = 40,
    MIN_PREFIX = 3,
    MAX_EDITS = 3,
    LETTERS_PER_EDIT = 3
};

/* What other tools call the same thing. */
static const char *const synonyms[][3] = {
    {"ls", "list"},     {"cp", "copy"},   {"mv", "move", "rename"}, {"rm", "remove", "delete"},
    {"add", "create"},  {"info", "show"}, {"put", "upload"},        {"get", "download", "cat"},
    {"r", "recursive"},
};

static bool is_among(const char *const names[static ARRAY_SIZE(*synonyms)], const char *word,
                     size_t length)
{
    for (size_t i = 0; i < ARRAY_SIZE(*synonyms) && names[i]; i++) {
        if (strlen(names[i]) == length && strncasecmp(names[i], word, length) == 0)
            return true;
    }
    return false;
}

static bool are_synonyms(const char *a, size_t a_length, const char *b, size_t b_length)
{
    for (size_t i = 0; i < ARRAY_SIZE(synonyms); i++) {
        if (is_among(synonyms[i], a, a_length) && is_among(synonyms[i], b, b_length))
            return true;
    }
    return false;
}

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

    size_t edits = are_synonyms(suggestion->typed, typed_length, word, length)
                       ? 0
                       : count_edits(suggestion->typed, typed_length, word, length);
    bool is_prefix = typed_length >= MIN_PREFIX && typed_length <= length &&
                     strncasecmp(suggestion->typed, word, typed_length) == 0;
    size_t allowed = MIN(MAX_EDITS, MAX(typed_length, length) / LETTERS_PER_EDIT);

    if ((edits <= allowed || is_prefix) && (!suggestion->best || edits < suggestion->edits)) {
        suggestion->best = word;
        suggestion->best_length = length;
        suggestion->edits = edits;
    }
}
