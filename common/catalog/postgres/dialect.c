/* The SQL is our own literals, never a user's text, so knowing its words is enough. */
#include "common/catalog/postgres/dialect.h"

#include <ctype.h>
#include <strings.h>

#include "common/base/bytes.h"
#include "common/base/text.h"
#include "common/base/util.h"

#define ONLY_HERE "-- postgres:"

struct token {
    const char *start;
    size_t length; /* 0 for the one after the last */
    int depth;     /* in parentheses */
};

static bool is_word_char(char c)
{
    return isalnum((unsigned char)c) || c == '_';
}

static size_t token_length(const char *at)
{
    size_t length = 1;

    if (strncmp(at, ONLY_HERE, strlen(ONLY_HERE)) == 0)
        return strlen(ONLY_HERE);
    if (strncmp(at, "--", 2) == 0)
        return strcspn(at, "\n");
    if (*at == '\'' || *at == '"') {
        const char *end = strchr(at + 1, *at);
        return end ? (size_t)(end - at) + 1 : strlen(at);
    }
    while ((is_word_char(*at) || *at == '?') && is_word_char(at[length]))
        length++;
    return length;
}

/* Ends with an empty token. */
static struct token *split(const char *source)
{
    struct token *tokens = NULL;
    size_t count = 0;
    int depth = 0;

    for (size_t length; *source; source += length) {
        length = token_length(source);
        depth -= *source == ')';
        if (!isspace((unsigned char)*source))
            *ARRAY_PUSH(tokens, count) = (struct token){source, length, depth};
        depth += *source == '(';
    }
    *ARRAY_PUSH(tokens, count) = (struct token){.start = source};
    return tokens;
}

static bool is(const struct token *token, const char *word)
{
    return token->length == strlen(word) && strncasecmp(token->start, word, token->length) == 0;
}

/* The first outside all parentheses, or the empty token. */
static const struct token *find(const struct token *token, const char *word)
{
    while (token->length && (token->depth > 0 || !is(token, word)))
        token++;
    return token;
}

static struct bytes unquoted(const struct token *token)
{
    size_t quote = token->start[0] == '"';
    return bytes_of(token->start + quote, token->length - 2 * quote);
}

/* FNV-1a. */
static uint32_t hash(struct bytes word)
{
    uint32_t value = 2166136261;
    for (size_t i = 0; i < word.length; i++)
        value = (value ^ (uint32_t)tolower(word.data[i])) * 16777619;
    return value;
}

static bool has_word(const struct sql_words *words, uint32_t word)
{
    for (size_t i = 0; i < words->count; i++) {
        if (words->items[i] == word)
            return true;
    }
    return false;
}

static void add_word(struct sql_words *words, const struct token *token)
{
    bool is_name = isalpha((unsigned char)token->start[0]) || token->start[0] == '"';
    if (is_name && !has_word(words, hash(unquoted(token))))
        *ARRAY_PUSH(words->items, words->count) = hash(unquoted(token));
}

/* Appends from `token` up to `end`, spaced as it was. */
static void render(struct text *out, const struct token *token, const struct token *end)
{
    for (; token < end; token++) {
        text_add_char(out, token->start[0] == '?' ? '$' : token->start[0]);
        text_append(out, token->start + 1, (size_t)(token[1].start - token->start) - 1);
    }
}

/* Bit N - 1 for ?N, and 0 for any other token. */
static uint64_t parameter_bit(const struct token *token)
{
    unsigned long number = token->start[0] == '?' ? strtoul(token->start + 1, NULL, 10) : 0;
    return number >= 1 && number <= 64 ? UINT64_C(1) << (number - 1) : 0;
}

static uint64_t find_addends(const struct sql *sql, const struct token *set,
                             const struct token *end)
{
    const struct token *at = set;
    uint64_t addends = 0;

    do {
        if (end - at < 6 || !is(at + 2, "=") || !is(at + 4, "+") || !parameter_bit(at + 5) ||
            bytes_compare(unquoted(at + 1), unquoted(at + 3)) != 0)
            return 0;
        addends |= parameter_bit(at + 5);
        at += 6;
    } while (is(at, ","));

    if (at == end)
        return addends;
    bool by_key = end - at == 4 && is(at, "WHERE") && is(at + 2, "=") && parameter_bit(at + 3) &&
                  !(addends & parameter_bit(at + 3)) &&
                  !has_word(&sql->assigned, hash(unquoted(at + 1)));
    return by_key ? addends : 0;
}

static void parse_update(struct sql *sql, const struct token *first, const struct token *verb,
                         const struct token *end)
{
    const struct token *set = find(verb, "SET");
    const struct token *returning = find(set, "RETURNING");
    const struct token *where = MIN(find(set, "WHERE"), returning);
    const struct token *from = MIN(find(set, "FROM"), where);
    bool is_target = true;

    for (const struct token *token = set + 1; token < from; token++) {
        if (token->depth == 0 && (is(token, ",") || is(token, "=")))
            is_target = is(token, ",");
        else if (is_target)
            add_word(&sql->assigned, token);
    }
    if (verb == first)
        sql->addends = find_addends(sql, set, end);

    struct text select = {0};
    render(&select, first, verb);
    text_add(&select, "SELECT * FROM ");
    render(&select, verb + 1, set);
    if (from < where) {
        text_add(&select, ", ");
        render(&select, from + 1, where);
    }
    render(&select, where, returning);
    sql->rows_before = text_take(&select);
}

static bool only_adds_values(const struct token *verb, const struct token *end)
{
    const struct token *values = find(verb, "VALUES");

    for (const struct token *token = values + 1; token < end; token++) {
        if (!strchr("(),?0123456789", token->start[0]))
            return false;
    }
    return values < end;
}

static void parse_write(struct sql *sql, const struct token *first, const struct token *verb,
                        const struct token *end)
{
    struct bytes table = unquoted(verb + (sql->verb == SQL_UPDATE ? 1 : 2));

    sql->table = xstrndup((const char *)table.data, table.length);
    sql->table_word = hash(table);
    for (const struct token *at = find(verb, "RETURNING"); at < end; at = find(at + 1, ","))
        sql->returned_columns++;
    sql->only_adds_values = sql->verb == SQL_INSERT && only_adds_values(verb, end);
    if (sql->verb == SQL_UPDATE)
        parse_update(sql, first, verb, end);
}

static bool means_all_columns(const struct token *token, const struct token *before)
{
    return is(token, "*") && (is(before, "SELECT") || is(before, "DISTINCT") ||
                              is(before, "RETURNING") || is(before, ",") || is(before, "."));
}

void sql_parse(const char *source, struct sql *sql)
{
    static const char *const verbs[] = {"SELECT", "INSERT", "UPDATE", "DELETE"};
    struct token *tokens = split(source);
    const struct token *end = tokens;
    struct text text = {0};

    *sql = (struct sql){0};
    for (; end->length; end++) {
        add_word(&sql->words, end);
        sql->has_star |= end > tokens && means_all_columns(end, end - 1);
    }
    render(&text, tokens, end);
    sql->text = text_take(&text);

    const struct token *verb = end;
    for (enum sql_verb each = SQL_READ; each <= SQL_DELETE; each++) {
        if (find(tokens, verbs[each]) < verb) {
            verb = find(tokens, verbs[each]);
            sql->verb = each;
        }
    }
    if (sql->verb != SQL_READ)
        parse_write(sql, tokens, verb, end);
    free(tokens);
}

void sql_free(struct sql *sql)
{
    free(sql->text);
    free(sql->words.items);
    free(sql->table);
    free(sql->assigned.items);
    free(sql->rows_before);
}

bool sql_assigns(const struct sql *update, const char *column)
{
    return has_word(&update->assigned, hash(bytes_of_string(column)));
}

bool sql_affects(const struct sql *write, const struct sql *other)
{
    /* A sum may name columns that are called as tables are. */
    if (other->addends ? other->table_word != write->table_word
                       : !has_word(&other->words, write->table_word))
        return false;
    if (write->verb != SQL_UPDATE || other->has_star)
        return true;
    for (size_t i = 0; i < write->assigned.count; i++) {
        if (has_word(&other->words, write->assigned.items[i]))
            return true;
    }
    return false;
}

static const char *replacement(const struct token *token)
{
    if (is(token, "BLOB"))
        return "BYTEA";
    if (is(token, "TEXT"))
        return "TEXT COLLATE \"C\""; /* byte order, whatever the database's locale */
    if (is(token, "WITHOUT") || is(token, "ROWID") || is(token, ONLY_HERE))
        return "";
    return NULL;
}

char *sql_translate_script(const char *source)
{
    struct text out = {0};

    for (size_t length; *source; source += length) {
        length = token_length(source);
        const char *other = replacement(&(struct token){.start = source, .length = length});
        if (other)
            text_add(&out, other);
        else
            text_append(&out, source, length);
    }
    return text_take(&out);
}
