#define _GNU_SOURCE
#define NBDKIT_API_VERSION 2
#include "config.h"

#include <ctype.h>
#include <nbdkit-plugin.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct config config = {
    .memory_bytes = 64 << 20,
    .medium = HOLDBACK_MEDIUM_AUTO,
    .policy = HOLDBACK_POLICY_ORDERED,
    .max_delay_ms = 1000,
    .timeout_ms = 30000,
};

const char config_help[] =
    "backing=PATH|URI        (required) An image, a block device or an NBD URI.\n"
    "journal=PATH            (required) The journal, which is created if it is missing.\n"
    "journal-size=SIZE       The size of a new journal (256M).\n"
    "medium=auto|dax|ssd|emulated\n"
    "memory=SIZE             For cached blocks (64M).\n"
    "flash=PATH              Keep clean blocks on an SSD too: a file or a block device.\n"
    "flash-size=SIZE         Its size.\n"
    "flash-budget=SIZE       The most to write to it in a day (no limit).\n"
    "policy=ordered|journaled|unordered|write-through|write-around\n"
    "store-journal=PATH|URI  For policy=journaled (an image's path with .holdback added).\n"
    "flushes-are-points=BOOL With policy=journaled, move the backing only from flush to flush.\n"
    "max-delay=DURATION      How long a write may stay pending (1s).\n"
    "max-lag=DURATION        Slow writers so that no pending write grows older (no limit).\n"
    "timeout=DURATION        The longest wait for room or for the backing (30s).\n"
    "monitor=BOOL            Open the control socket, for holdback status and its like.\n"
    "metrics=[HOST:]PORT     The same, and serve the status page and the metrics.\n"
    "control-socket=PATH     Where that socket is (the journal's path with .control added).\n"
    "take-over=BOOL          Start although the journal was used with another backing.\n"
    "accept-unsafe-shutdown=BOOL  Start although an NVDIMM may have lost writes.";

struct word {
    const char *text;
    uint32_t code;
};

static const struct word media[] = {
    {"auto", HOLDBACK_MEDIUM_AUTO},
    {"dax", HOLDBACK_MEDIUM_DAX},
    {"ssd", HOLDBACK_MEDIUM_SSD},
    {"emulated", HOLDBACK_MEDIUM_EMULATED},
    {0},
};

static const struct word policies[] = {
    {"ordered", HOLDBACK_POLICY_ORDERED},
    {"journaled", HOLDBACK_POLICY_JOURNALED},
    {"unordered", HOLDBACK_POLICY_UNORDERED},
    {"write-through", HOLDBACK_POLICY_WRITE_THROUGH},
    {"write-around", HOLDBACK_POLICY_WRITE_AROUND},
    {0},
};

static int refuse(const char *key, const char *value, const char *wanted) {
    nbdkit_error("%s=%s: it must be %s", key, value, wanted);
    return -1;
}

static int parse_word(const char *key, const char *value, const struct word *words, uint32_t *code) {
    char wanted[100] = "one of";
    for (const struct word *word = words; word->text; word++) {
        if (strcmp(value, word->text) == 0) {
            *code = word->code;
            return 0;
        }
        size_t len = strlen(wanted);
        snprintf(wanted + len, sizeof wanted - len, "%s %s", word == words ? "" : ",", word->text);
    }
    return refuse(key, value, wanted);
}

static int parse_size(const char *key, const char *value, uint64_t *bytes) {
    int64_t size = nbdkit_parse_size(value);
    *bytes = size;
    return size < 0 ? refuse(key, value, "a size, such as 256M") : 0;
}

static int parse_bool(const char *key, const char *value, bool *is_on) {
    int truth = nbdkit_parse_bool(value);
    *is_on = truth > 0;
    return truth < 0 ? refuse(key, value, "true or false") : 0;
}

static int parse_duration(const char *key, const char *value, unsigned *milliseconds) {
    char *unit;
    unsigned long count = strtoul(value, &unit, 10);
    unsigned scale = strcmp(unit, "ms") == 0 ? 1 : strcmp(unit, "s") == 0 ? 1000 : 0;
    if (!isdigit((unsigned char)*value) || scale == 0 || count == 0 || count > 86400000 / scale)
        return refuse(key, value, "from 1ms to 86400s");
    *milliseconds = count * scale;
    return 0;
}

bool is_uri(const char *location) {
    size_t scheme_len = strspn(location, "abcdefghijklmnopqrstuvwxyz+");
    return scheme_len > 0 && strncmp(location + scheme_len, "://", 3) == 0;
}

static int parse_path(const char *key, const char *value, const char **path) {
    if (!*value || is_uri(value))
        return refuse(key, value, "a path");
    char *absolute = nbdkit_absolute_path(value);
    *path = absolute ? nbdkit_strdup_intern(absolute) : NULL;
    free(absolute);
    return *path ? 0 : -1;
}

// A URI's relative socket gets the working folder put before it.
static const char *anchor_socket(const char *uri) {
    const char *socket = strstr(uri, "?socket=") ?: strstr(uri, "&socket=");
    const char *path = socket ? socket + strlen("?socket=") : NULL;
    if (!path || *path == '/' || strncasecmp(path, "%2f", 3) == 0)
        return nbdkit_strdup_intern(uri);
    char *folder = nbdkit_realpath(".");
    const char *anchored = folder ? nbdkit_strndup_intern(uri, path - uri) : NULL;
    for (const char *next = folder; anchored && *next; next++) {
        unsigned char byte = *next;
        bool is_plain = byte < 128 && (isalnum(byte) || strchr("/-._", byte));
        anchored = nbdkit_printf_intern(is_plain ? "%s%c" : "%s%%%02X", anchored, byte);
    }
    free(folder);
    return anchored ? nbdkit_printf_intern("%s/%s", anchored, path) : NULL;
}

static int parse_location(const char *key, const char *value, const char **location) {
    if (!is_uri(value))
        return parse_path(key, value, location);
    if (strncmp(value, "nbd", 3) != 0)
        return refuse(key, value, "a path, or an NBD URI such as nbd://HOST/EXPORT or nbd+unix:///?socket=PATH");
    *location = anchor_socket(value);
    return *location ? 0 : -1;
}

static void warn_if_repeated(const char *key) {
    static const char *seen[32];
    for (size_t i = 0; i < sizeof seen / sizeof *seen; i++) {
        if (!seen[i]) {
            seen[i] = nbdkit_strdup_intern(key);
            return;
        }
        if (strcmp(seen[i], key) == 0) {
            nbdkit_error("%s= is given more than once, and only the last counts", key);
            return;
        }
    }
}

int config_set(const char *key, const char *value) {
    warn_if_repeated(key);
    if (strcmp(key, "monitor") == 0)
        return parse_bool(key, value, &config.is_monitored);
    if (strcmp(key, "metrics") == 0)
        return (config.metrics = nbdkit_strdup_intern(value)) ? 0 : -1;
    if (strcmp(key, "control-socket") == 0)
        return parse_path(key, value, &config.control_socket);
    if (strcmp(key, "backing") == 0)
        return parse_location(key, value, &config.backing);
    if (strcmp(key, "journal") == 0)
        return parse_path(key, value, &config.journal);
    if (strcmp(key, "journal-size") == 0)
        return parse_size(key, value, &config.journal_bytes) ?: config.journal_bytes ? 0 : refuse(key, value, "at least 8M");
    if (strcmp(key, "medium") == 0)
        return parse_word(key, value, media, &config.medium);
    if (strcmp(key, "memory") == 0)
        return parse_size(key, value, &config.memory_bytes);
    if (strcmp(key, "flash") == 0)
        return parse_path(key, value, &config.flash);
    if (strcmp(key, "flash-size") == 0)
        return parse_size(key, value, &config.flash_bytes) ?: config.flash_bytes ? 0 : refuse(key, value, "at least 1M");
    if (strcmp(key, "flash-budget") == 0)
        return parse_size(key, value, &config.flash_budget) ?: config.flash_budget ? 0 : refuse(key, value, "above 0");
    if (strcmp(key, "policy") == 0)
        return parse_word(key, value, policies, &config.policy);
    if (strcmp(key, "store-journal") == 0)
        return parse_location(key, value, &config.store_journal);
    if (strcmp(key, "flushes-are-points") == 0)
        return parse_bool(key, value, &config.flushes_are_points);
    if (strcmp(key, "max-delay") == 0)
        return parse_duration(key, value, &config.max_delay_ms);
    if (strcmp(key, "max-lag") == 0)
        return parse_duration(key, value, &config.max_lag_ms);
    if (strcmp(key, "timeout") == 0)
        return parse_duration(key, value, &config.timeout_ms);
    if (strcmp(key, "take-over") == 0)
        return parse_bool(key, value, &config.take_over);
    if (strcmp(key, "accept-unsafe-shutdown") == 0)
        return parse_bool(key, value, &config.accept_unsafe_shutdown);
    nbdkit_error("there is no parameter %s; --help lists them", key);
    return -1;
}

int config_check(void) {
    const char *fault = NULL;
    config.is_monitored |= config.metrics != NULL;
    if (!config.backing)
        fault = "backing= is required: an image, a block device or an NBD URI";
    else if (!config.journal)
        fault = "journal= is required: a path on a local SSD or on persistent memory";
    else if (config.policy == HOLDBACK_POLICY_JOURNALED && is_uri(config.backing) && !config.store_journal)
        fault = "policy=journaled over NBD needs store-journal=, a second export of at least 1 MiB of zeroes";
    else if (config.store_journal && strcmp(config.store_journal, config.backing) == 0)
        fault = "store-journal= must not be the backing itself";
    else if (!config.flash != !config.flash_bytes)
        fault = "flash= and flash-size= go together";
    else if (config.flash_budget && !config.flash)
        fault = "flash-budget= needs flash=";
    else if (config.control_socket && !config.is_monitored)
        fault = "control-socket= needs monitor= or metrics=";
    if (fault)
        nbdkit_error("%s", fault);
    return fault ? -1 : 0;
}
