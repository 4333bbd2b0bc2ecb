/* A website's configuration, a form feed, and a visitor's path. What is accepted must be accepted
 * again as it is stored, and no Location may hold a blank, a control or another scheme. */
#include "gateway/s3/website/rules.h"
#include "tests/fuzz/fuzz.h"

static bool accept_document(struct bytes document, struct text *stored)
{
    struct xml_element *parsed = NULL;
    bool is_valid = xml_parse(document, WEBSITE_ROOT, &parsed, NULL) == S3_OK &&
                    website_accept(parsed, stored, NULL) == S3_OK;

    xml_free(parsed);
    return is_valid;
}

static void check_location(struct text *location)
{
    for (size_t i = 0; i < location->length; i++)
        REQUIRE(location->data[i] > ' ' && location->data[i] < 0x7f);
    text_free(location);
}

static void visit(const struct xml_element *site, const char *path)
{
    static const unsigned errors[] = {0, 403, 404};
    struct site_url url = {.host = "h", .raw_path = path, .key = path + 1, .query = path + 1};
    struct text location = {0};

    for (size_t i = 0; i < ARRAY_SIZE(errors); i++) {
        unsigned status = website_find_redirect(site, &url, errors[i], &location);

        REQUIRE(status ? status / 100 == 3 && strncmp(location.data, "http", 4) == 0
                       : website_index_suffix(site) != NULL);
        check_location(&location);
    }
    if (url.key[0]) {
        website_add_folder_location(&url, &location);
        REQUIRE(location.data[0] == '/' && !strchr("/\\", location.data[1]));
        check_location(&location);
    }
}

void fuzz_one(struct bytes input)
{
    struct text stored = {0};
    struct text again = {0};
    struct text path = {0};
    struct xml_element *site = NULL;

    if (accept_document(take_until(&input, "\f"), &stored)) {
        struct bytes document = bytes_of(stored.data, stored.length);

        REQUIRE(accept_document(document, &again) && texts_equal(&stored, &again));
        REQUIRE(xml_parse_stored(document, WEBSITE_ROOT, &site, NULL) == S3_OK);
        text_add(&path, "/");
        text_append(&path, input.data, input.length);
        visit(site, path.data);
    }
    xml_free(site);
    text_free(&stored);
    text_free(&again);
    text_free(&path);
}
