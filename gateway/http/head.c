#include "gateway/http/head.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <string.h>

#include "common/base/bytes.h"

static const struct http_field *find_field(const struct http_field *fields, size_t count,
                                           const char *name)
{
    for (size_t i = 0; i < count; i++) {
        if (fields[i].name[0] == name[0] && strcmp(fields[i].name, name) == 0)
            return &fields[i];
    }
    return NULL;
}

const char *http_field_value(const struct http_field *fields, size_t count, const char *name)
{
    const struct http_field *field = find_field(fields, count, name);
    return field ? field->value : NULL;
}

const char *http_header(const struct http_head *head, const char *name)
{
    return http_field_value(head->headers, head->header_count, name);
}

const char *http_parameter(const struct http_head *head, const char *name)
{
    return http_field_value(head->parameters, head->parameter_count, name);
}

const struct http_field *http_find_parameter(const struct http_head *head, const char *name)
{
    return find_field(head->parameters, head->parameter_count, name);
}

bool http_adopt_header(struct http_head *head, size_t parameter_index)
{
    const struct http_field *parameter = &head->parameters[parameter_index];
    /* The parser puts a lower-case copy right after each parameter's name. */
    const char *name = parameter->name + strlen(parameter->name) + 1;
    if (!http_is_token(name) || strcspn(parameter->value, "\r\n") != parameter->value_length)
        return false;
    if (!http_header(head, name))
        head->headers[head->header_count++] =
            (struct http_field){name, parameter->value, parameter->value_length};
    return true;
}

void http_peer_text(const struct http_head *head, char text[HTTP_PEER_TEXT_SIZE])
{
    struct in6_addr address;
    memcpy(&address, head->peer, sizeof address);
    if (IN6_IS_ADDR_V4MAPPED(&address))
        inet_ntop(AF_INET, head->peer + 12, text, HTTP_PEER_TEXT_SIZE);
    else
        inet_ntop(AF_INET6, &address, text, HTTP_PEER_TEXT_SIZE);
}

bool http_percent_decode(char *out, size_t *out_length, const char *text, size_t length,
                         bool plus_is_space)
{
    size_t written = 0;
    for (size_t i = 0; i < length; i++) {
        char c = text[i];
        if (c == '%') {
            if (length - i < 3 || !hex_decode(&c, 1, text + i + 1))
                return false;
            i += 2;
        } else if (c == '+' && plus_is_space) {
            c = ' ';
        }
        out[written++] = c;
    }
    out[written] = '\0';
    *out_length = written;
    return true;
}

bool http_list_next(const char **cursor, const char **item, size_t *length)
{
    const char *start = *cursor + strspn(*cursor, ", \t");
    if (!*start)
        return false;

    const char *end = strchrnul(start, ',');
    *cursor = end;
    while (end[-1] == ' ' || end[-1] == '\t')
        end--;
    *item = start;
    *length = (size_t)(end - start);
    return true;
}

bool http_is_token(const char *text)
{
    for (const char *c = text; *c; c++) {
        if (!isalnum((unsigned char)*c) && !strchr("-!#$%&'*+.^_`|~", *c))
            return false;
    }
    return *text != '\0';
}

void http_lower_case(char *text)
{
    for (; *text; text++) {
        if (*text >= 'A' && *text <= 'Z')
            *text += 'a' - 'A';
    }
}
