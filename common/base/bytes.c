#include "common/base/bytes.h"

#include <openssl/crypto.h>
#include <openssl/evp.h>

#include "common/base/util.h"

int bytes_compare(struct bytes a, struct bytes b)
{
    size_t shared = MIN(a.length, b.length);
    int order = shared ? memcmp(a.data, b.data, shared) : 0;
    if (order != 0)
        return order;
    return (a.length > b.length) - (a.length < b.length);
}

void hex_encode(char *out, const void *data, size_t length)
{
    static const char digits[] = "0123456789abcdef";
    const uint8_t *bytes = data;

    for (size_t i = 0; i < length; i++) {
        out[2 * i] = digits[bytes[i] >> 4];
        out[2 * i + 1] = digits[bytes[i] & 15];
    }
    out[2 * length] = '\0';
}

bool hex_decode(void *out, size_t length, const char *digits)
{
    uint8_t *bytes = out;

    for (size_t i = 0; i < length; i++) {
        int high = OPENSSL_hexchar2int((unsigned char)digits[2 * i]);
        if (high < 0)
            return false;
        int low = OPENSSL_hexchar2int((unsigned char)digits[2 * i + 1]);
        if (low < 0)
            return false;
        bytes[i] = (uint8_t)(high << 4 | low);
    }
    return true;
}

void base64_encode(char *out, const void *data, size_t length)
{
    EVP_EncodeBlock((unsigned char *)out, data, (int)length);
}

bool base64_decode(void *out, size_t capacity, size_t *length, const char *string)
{
    /* OpenSSL overlooks white space and misplaced padding, and decodes padding as zeros. */
    size_t digits =
        strspn(string, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/");
    size_t padding = strspn(string + digits, "=");
    size_t total = digits + padding;
    if (string[total] != '\0' || total % 4 != 0 || padding > 2)
        return false;

    size_t size = total / 4 * 3 - padding;
    if (size > capacity)
        return false;
    for (size_t done = 0; done < size; done += 3) {
        unsigned char group[3];
        if (EVP_DecodeBlock(group, (const unsigned char *)string + done / 3 * 4, 4) < 0)
            return false;
        memcpy((uint8_t *)out + done, group, MIN(sizeof group, size - done));
    }
    *length = size;
    return true;
}
