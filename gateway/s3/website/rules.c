#include "gateway/s3/website/rules.h"

#include "common/base/units.h"
#include "common/base/util.h"
#include "common/catalog/names/versions.h"

enum {
    MAX_ROUTING_RULES = 50,
    LOCATION_MAX_BYTES = 2048,
    USUAL_REDIRECT = 301
};

static bool is_key(const char *text)
{
    return text[0] && strlen(text) <= OBJECT_KEY_MAX_BYTES;
}

static bool is_prefix(const char *text)
{
    return strlen(text) <= OBJECT_KEY_MAX_BYTES;
}

static bool is_suffix(const char *text)
{
    return is_key(text) && !strchr(text, '/');
}

static bool is_protocol(const char *text)
{
    return strcmp(text, "http") == 0 || strcmp(text, "https") == 0;
}

static bool is_visible(char c)
{
    return c > ' ' && c < 0x7f;
}

/* As in S3, a port or a path may follow the name. */
static bool is_host(const char *text)
{
    for (const char *c = text; *c; c++) {
        if (!is_visible(*c))
            return false;
    }
    return is_key(text) && text[0] != '/' && !strstr(text, "://");
}

static unsigned status_of(const char *text)
{
    uint64_t status;

    return strlen(text) == 3 && parse_u64(text, &status) ? (unsigned)status : 0;
}

static bool is_redirect_status(const char *text)
{
    unsigned status = status_of(text);

    return status >= 301 && status <= 308 && status != 306;
}

static bool is_error_status(const char *text)
{
    return status_of(text) >= 400 && status_of(text) <= 599;
}

/* The elements that hold text. */
static const struct value_rule {
    const char *name;
    bool (*is_valid)(const char *text);
    enum s3_error refusal;
    const char *wanted;
} value_rules[] = {
    {"Suffix", is_suffix, S3_INVALID_ARGUMENT, "a name without a slash, such as index.html"},
    {"Key", is_key, S3_INVALID_ARGUMENT, "1 to 1,024 bytes"},
    {"KeyPrefixEquals", is_prefix, S3_INVALID_ARGUMENT, "at most 1,024 bytes"},
    {"ReplaceKeyPrefixWith", is_prefix, S3_INVALID_ARGUMENT, "at most 1,024 bytes"},
    {"ReplaceKeyWith", is_prefix, S3_INVALID_ARGUMENT, "at most 1,024 bytes"},
    {"HostName", is_host, S3_INVALID_REQUEST, "a host such as www.example.com, without http://"},
    {"Protocol", is_protocol, S3_INVALID_REQUEST, "http or https"},
    {"HttpRedirectCode", is_redirect_status, S3_INVALID_REQUEST,
     "301, 302, 303, 304, 305, 307 or 308"},
    {"HttpErrorCodeReturnedEquals", is_error_status, S3_INVALID_REQUEST, "from 400 to 599"},
};

/* The elements that hold others, and cannot be empty. */
static const struct group_rule {
    const char *name;
    const char *needed; /* or NULL for any */
} group_rules[] = {
    {"IndexDocument", "Suffix"}, {"ErrorDocument", "Key"}, {"RedirectAllRequestsTo", "HostName"},
    {"RoutingRule", "Redirect"}, {"Condition", NULL},      {"Redirect", NULL},
};

static enum s3_error check_element(const struct xml_element *element, struct error *detail)
{
    const char *text = text_string(&element->text);

    for (const struct value_rule *rule = value_rules; rule < value_rules + ARRAY_SIZE(value_rules);
         rule++) {
        if (strcmp(element->name, rule->name) == 0 && !rule->is_valid(text))
            return s3_fail(detail, rule->refusal, "%s must be %s, not \"%s\".", rule->name,
                           rule->wanted, text);
    }
    for (const struct group_rule *rule = group_rules; rule < group_rules + ARRAY_SIZE(group_rules);
         rule++) {
        if (strcmp(element->name, rule->name) != 0)
            continue;
        if (rule->needed && !xml_child(element, rule->needed))
            return s3_fail(detail, S3_MALFORMED_XML, "%s needs a %s.", rule->name, rule->needed);
        if (!element->children)
            return s3_fail(detail, S3_INVALID_REQUEST, "%s cannot be empty.", rule->name);
    }
    if (xml_child(element, "ReplaceKeyWith") && xml_child(element, "ReplaceKeyPrefixWith"))
        return s3_fail(detail, S3_INVALID_REQUEST,
                       "A Redirect has ReplaceKeyWith or ReplaceKeyPrefixWith, but not both.");
    return S3_OK;
}

static enum s3_error accept_children(const struct xml_element *parent, struct text *stored,
                                     struct error *detail)
{
    for (const struct xml_element *element = parent->children; element; element = element->next) {
        S3_TRY(check_element(element, detail));
        xml_open(stored, element->name);
        if (element->children)
            S3_TRY(accept_children(element, stored, detail));
        else
            xml_add_text(stored, text_string(&element->text));
        xml_close(stored, element->name);
    }
    return S3_OK;
}

enum s3_error website_accept(const struct xml_element *document, struct text *stored,
                             struct error *detail)
{
    bool redirects_all = xml_child(document, "RedirectAllRequestsTo");

    if (redirects_all && document->children->next)
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "RedirectAllRequestsTo cannot go with documents or routing rules.");
    if (!redirects_all && !xml_child(document, "IndexDocument"))
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "A website needs an IndexDocument, or RedirectAllRequestsTo.");
    if (xml_count(xml_child(document, "RoutingRules"), "RoutingRule") > MAX_ROUTING_RULES)
        return s3_fail(detail, S3_INVALID_REQUEST, "A website has at most %d routing rules.",
                       MAX_ROUTING_RULES);
    xml_begin(stored, WEBSITE_ROOT);
    S3_TRY(accept_children(document, stored, detail));
    xml_close(stored, WEBSITE_ROOT);
    return S3_OK;
}

enum s3_error website_check_location(const char *location, struct error *detail)
{
    const char *rest = location;

    if (location[0] != '/' && !string_take_prefix(&rest, "http://") &&
        !string_take_prefix(&rest, "https://"))
        return s3_fail(detail, S3_INVALID_REDIRECT_LOCATION,
                       WEBSITE_REDIRECT_HEADER " must start with /, http:// or https://.");
    if (strlen(location) > LOCATION_MAX_BYTES)
        return s3_fail(detail, S3_INVALID_REDIRECT_LOCATION,
                       WEBSITE_REDIRECT_HEADER " has at most %d bytes.", LOCATION_MAX_BYTES);
    return S3_OK;
}

/* Text that is meant as part of a URL keeps its ?, # and escapes. Applications rely on that, with
 * rules that put "#!/" before the key. */
static void add_as_url(struct text *location, const char *text)
{
    for (const char *c = text; *c; c++) {
        if (is_visible(*c))
            text_add_char(location, *c);
        else
            text_add_uri_encoded(location, c, 1, false);
    }
}

static void add_query(struct text *location, const struct site_url *url)
{
    if (!url->query[0] || strpbrk(text_string(location), "?#"))
        return;
    text_add_char(location, '?');
    add_as_url(location, url->query);
}

static unsigned follow(const struct xml_element *redirect, const struct site_url *url,
                       size_t matched_bytes, struct text *location)
{
    const char *protocol = xml_child_text(redirect, "Protocol");
    const char *host = xml_child_text(redirect, "HostName");
    const char *status = xml_child_text(redirect, "HttpRedirectCode");
    const char *prefix = xml_child_text(redirect, "ReplaceKeyPrefixWith");
    const char *key = xml_child_text(redirect, "ReplaceKeyWith");

    if (!protocol)
        protocol = url->is_https ? "https" : "http";
    text_printf(location, "%s://%s/", protocol, host ? host : url->host);
    if (key) {
        add_as_url(location, key);
    } else if (prefix) {
        const char *rest = url->key + matched_bytes;

        add_as_url(location, prefix);
        text_add_uri_encoded(location, rest, strlen(rest), true);
    } else {
        add_as_url(location, url->raw_path + 1);
    }
    add_query(location, url);
    return status ? status_of(status) : USUAL_REDIRECT;
}

unsigned website_find_redirect(const struct xml_element *site, const struct site_url *url,
                               unsigned error_status, struct text *location)
{
    const struct xml_element *all = xml_child(site, "RedirectAllRequestsTo");

    if (all)
        return follow(all, url, 0, location);
    for (const struct xml_element *rule = xml_child(xml_child(site, "RoutingRules"), "RoutingRule");
         rule; rule = xml_sibling(rule)) {
        const struct xml_element *condition = xml_child(rule, "Condition");
        const char *prefix = xml_child_text(condition, "KeyPrefixEquals");
        const char *status = xml_child_text(condition, "HttpErrorCodeReturnedEquals");
        size_t length = prefix ? strlen(prefix) : 0;

        if ((status ? status_of(status) : 0) == error_status &&
            (!prefix || strncmp(url->key, prefix, length) == 0))
            return follow(xml_child(rule, "Redirect"), url, length, location);
    }
    return 0;
}

/* A browser takes a path that starts with two slashes for another host's. */
void website_add_folder_location(const struct site_url *url, struct text *location)
{
    const char *key = url->key;

    text_add(location, string_take_prefix(&key, "/") ? "/%2F" : "/");
    text_add_uri_encoded(location, key, strlen(key), true);
    text_add_char(location, '/');
    add_query(location, url);
}

const char *website_index_suffix(const struct xml_element *site)
{
    return xml_child_text(xml_child(site, "IndexDocument"), "Suffix");
}

const char *website_error_key(const struct xml_element *site)
{
    return xml_child_text(xml_child(site, "ErrorDocument"), "Key");
}
