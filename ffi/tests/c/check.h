// What the tests share. Each runs in an empty folder of its own, and the first failure ends the program.
#ifndef CHECK_H
#define CHECK_H

#include <holdback.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define PATIENCE_MS 60000

#define TEST(name)                                                      \
    static void name(void);                                             \
    __attribute__((constructor)) static void register_##name(void) {    \
        add_test(#name, name);                                          \
    }                                                                   \
    static void name(void)

#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))
#define EXPECT(status, call) expect(__FILE__, __LINE__, #call, status, call)
#define OK(call) EXPECT(HOLDBACK_OK, call)
#define FAILS(status, words, call) (EXPECT(status, call), CHECK(strstr(holdback_error_message(), words)))

// A string as two arguments, a buffer and its length.
#define TEXT(text) (text), strlen(text)
#define ADD(count) HOLDBACK_SIZED(holdback_merge_t, .name = "add", .amount = (count))
#define WRITE(what, name, ...) \
    HOLDBACK_SIZED(holdback_write_t, .kind = HOLDBACK_WRITE_##what, .key = (name), .key_len = strlen(name), __VA_ARGS__)

void add_test(const char *name, void (*run)(void));
void fail(const char *file, int line, const char *what) __attribute__((noreturn));
void expect(const char *file, int line, const char *call, holdback_status_t wanted, holdback_status_t got);

bool equals(const void *data, size_t len, const char *text);
// Whether the value is `text`. It releases the value.
bool is(holdback_value_t *value, const char *text);
// Whether the key reads as `text`, or has no value if that is NULL.
bool holds(holdback_cache_t *cache, const char *key, const char *text);

// A builder of a small journal called "journal", which checkpoints only when it is told to.
holdback_builder_t *new_builder(void);
holdback_cache_t *open_on(holdback_builder_t *builder, holdback_store_t *store);
holdback_store_t *sqlite_store(void);
holdback_cache_t *open_cache(void);
holdback_stats_t stats_of(holdback_cache_t *cache);
// Closes and frees a cache, which must drain.
void finish(holdback_cache_t *cache);

#endif
