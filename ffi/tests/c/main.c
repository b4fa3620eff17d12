// Runs the tests whose names hold the argument, or all.
#include "check.h"

#include <sys/stat.h>
#include <unistd.h>

static struct {
    const char *name;
    void (*run)(void);
} tests[256];
static size_t test_count;

void add_test(const char *name, void (*run)(void)) {
    CHECK(test_count < sizeof tests / sizeof *tests);
    tests[test_count].name = name;
    tests[test_count++].run = run;
}

void fail(const char *file, int line, const char *what) {
    fprintf(stderr, "%s:%d: failed: %s\nthe last error: %s\n", file, line, what, holdback_error_message());
    _exit(1);
}

void expect(const char *file, int line, const char *call, holdback_status_t wanted, holdback_status_t got) {
    if (got != wanted) {
        fprintf(stderr, "wanted %s, got %s\n", holdback_status_name(wanted), holdback_status_name(got));
        fail(file, line, call);
    }
}

bool equals(const void *data, size_t len, const char *text) {
    return data && len == strlen(text) && memcmp(data, text, len) == 0;
}

bool is(holdback_value_t *value, const char *text) {
    bool is_equal = equals(value->data, value->len, text);
    holdback_value_release(value);
    return is_equal;
}

bool holds(holdback_cache_t *cache, const char *key, const char *text) {
    holdback_value_t value;
    holdback_status_t status = holdback_cache_get(cache, TEXT(key), &value);
    return text ? status == HOLDBACK_OK && is(&value, text) : status == HOLDBACK_NOT_FOUND && !value.data;
}

holdback_builder_t *new_builder(void) {
    holdback_builder_t *builder;
    OK(holdback_builder_new("journal", &builder));
    OK(holdback_builder_set_journal_size(builder, 8 << 20));
    OK(holdback_builder_set_max_delay(builder, 3600 * 1000));
    return builder;
}

holdback_cache_t *open_on(holdback_builder_t *builder, holdback_store_t *store) {
    holdback_cache_t *cache;
    OK(holdback_builder_open(builder, store, &cache));
    return cache;
}

holdback_store_t *sqlite_store(void) {
    holdback_store_t *store;
    OK(holdback_store_open("sqlite:store.db", NULL, &store));
    return store;
}

holdback_cache_t *open_cache(void) {
    return open_on(new_builder(), sqlite_store());
}

holdback_stats_t stats_of(holdback_cache_t *cache) {
    holdback_stats_t stats = {.size = sizeof stats};
    OK(holdback_cache_stats(cache, &stats));
    return stats;
}

void finish(holdback_cache_t *cache) {
    holdback_closed_t closed = {.size = sizeof closed};
    OK(holdback_cache_close(cache, PATIENCE_MS, &closed));
    CHECK(closed.pending_writes == 0 && closed.dead_letters == 0);
    holdback_cache_free(cache);
}

int main(int argc, char **argv) {
    size_t passed = 0;
    for (size_t i = 0; i < test_count; i++) {
        if (argc > 1 && !strstr(tests[i].name, argv[1]))
            continue;
        fprintf(stderr, "test %s\n", tests[i].name);
        CHECK(mkdir(tests[i].name, 0700) == 0 && chdir(tests[i].name) == 0);
        alarm(300);
        tests[i].run();
        CHECK(chdir("..") == 0);
        passed++;
    }
    CHECK(passed > 0);
    fprintf(stderr, "%zu tests passed\n", passed);
}
